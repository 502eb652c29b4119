"""The ledger: ask the budgets before any noise is released, and write down what it cost."""

from dataclasses import dataclass, replace

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import listing
from simulator.mechanisms.kinds import EACH_STEP
from simulator.privacy.budget import BudgetFilter
from simulator.scenario.study import Study


class BudgetSpentError(Exception):
    """A budget allows no further noise, and the scenario says to stop."""


@dataclass(frozen=True)
class Permit:
    """What the budgets allow as a batch begins. Each array is (customer,)."""

    beta: tuple[float, ...]  # MW, and zero for those who are out of budget
    paying: Bools  # each sample of noise is charged to them
    out_of_budget: Bools
    samples_left: Ints

    def without(self, customers: Bools) -> "Permit":
        return replace(self, paying=self.paying & ~customers)


@dataclass(frozen=True)
class Spending:
    """What a meter rule or a dispatch mechanism reports. Each broadcasts to (step, customer)."""

    samples: Ints | int = 0  # of noise, each of which costs the customer's μ²
    protected: Bools | bool = False  # any other step costs an infinite μ²
    floor: Floats | float = 0.0  # the chance that the noise fails, if the part has a bound for it
    beta: Floats | float = 0.0  # MW
    sigma: Floats | float = 0.0  # MW
    unplanned_neighbour: Bools | bool = False  # a load that is β away may have no private plan


@dataclass(frozen=True)
class LedgerEntries:
    """The run file's /ledger, (step, customer). docs/run-file.md says what each means."""

    mu_squared: Floats
    delta_floor: Floats
    unplanned_neighbour: Bools
    draws: Ints
    epsilon_linear: Floats
    delta_linear: Floats
    beta: Floats
    sigma: Floats


class LedgerStage:
    def __init__(self, study: Study) -> None:
        self.study, terms = study, study.customers.calibrations
        self._each_step = study.kind.hides == EACH_STEP
        self._budgets = BudgetFilter([t.allowances if self._each_step else () for t in terms])
        # What one sample costs. A rule with no ε has infinite terms, and takes no samples.
        costs = np.array([[t.mu**2, t.floor, t.epsilon, t.delta] for t in terms]).reshape(-1, 4)
        costs[np.isinf(costs)] = 0
        self._mu_squared, self._floor, self._epsilon, self._delta = costs.T
        self._spend = costs[:, :2]

    def permit(self, beta: tuple[float, ...]) -> Permit:
        """Who may have noise at the next step, of those with a β."""
        wanted = np.array(beta) > 0
        left = self._budgets.draws_left(self._spend, np.zeros((1, *self._spend.shape)))[0]
        out_of_budget = wanted & (left == 0)
        privacy = self.study.scenario.privacy
        if out_of_budget.any() and privacy and privacy.on_exhausted == "stop":
            names = listing(np.array(self.study.customer_names)[out_of_budget])
            raise BudgetSpentError(
                f"the privacy budget of {names} allows no further sample of noise"
            )
        paying = wanted & ~out_of_budget & self._each_step
        return Permit(tuple(np.where(out_of_budget, 0.0, beta)), paying, out_of_budget, left)

    def affordable(self, permit: Permit, samples: Ints) -> int:
        """How many steps, of so many samples each, pass before a budget refuses or recovers."""
        if not self._budgets.binding:
            return len(samples)
        spends = np.outer(samples, permit.paying)[:, :, None] * self._spend
        left = self._budgets.draws_left(self._spend, spends)
        refused = (left[:, permit.paying] < np.maximum(samples, 1)[:, None]).any(axis=1)
        changed = np.asarray(refused | left[:, permit.out_of_budget].any(axis=1))
        changed[0] = False  # the first step was sampled within its own limit
        return int(changed.argmax()) or len(samples)

    def charge(self, samples: Ints) -> None:
        """Count the samples, (step, customer), of steps that have happened against the budgets."""
        if self._budgets.binding:
            self._budgets.charge(samples[:, :, None] * self._spend)

    def entries(self, spending: Spending, steps: int) -> LedgerEntries:
        """A step whose neighbour has no plan tells the two apart for sure, so its floor is 1."""
        samples = np.asarray(spending.samples)
        floor = np.where(samples > 0, np.minimum(spending.floor, self._floor), 0.0)
        columns = (
            np.where(spending.protected, samples * self._mu_squared, np.inf),
            np.where(spending.unplanned_neighbour, 1.0, floor),
            spending.unplanned_neighbour,
            samples,
            samples * self._epsilon,
            samples * self._delta,
            spending.beta,
            spending.sigma,
        )
        shape = steps, len(self._floor)
        return LedgerEntries(*(np.broadcast_to(column, shape) for column in columns))
