"""One run as a report looks at it: whom it follows, through whose eyes, and what was spent."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from simulator.adversary.observers import OBSERVERS, resolve_observer
from simulator.errors import DpopfError, InputError
from simulator.findings.statement import privacy_statement, weakness
from simulator.findings.summary import summarise
from simulator.privacy.ledger import Spent
from simulator.store.accounts import promised_mu, spending
from simulator.store.reader import Run

if TYPE_CHECKING:
    from simulator.adversary import AttackResult

# The observer whom the paper's claim covers, and the strongest one.
DEFAULT_OBSERVERS = ("own-flow", "everything")
MOST_ATTACKED_STEPS = 150_000  # an attack holds its readings in memory

# Shares of changes of β that the best test spots, at 1% false alarms.
WEAK, EMPTY = 0.1, 0.5

Figures = dict[str, Any]  # of `Spent.statement`


class NothingToShowError(InputError):
    """The run has nothing for this plot. The page says so in the plot's place."""


class Subject:
    """Each part is computed once, when it is first asked for."""

    def __init__(
        self,
        run: Run,
        customer: str | None = None,
        observers: Sequence[str] = DEFAULT_OBSERVERS,
        start: int = 0,
    ) -> None:
        self.run, self.observers, self.start = run, tuple(observers), start
        self.kind: str = run.settings["mechanism"]["kind"]
        self.protected = run.customers if self.kind != "deterministic" else ()
        if customer is not None and run.feeder.index(customer, f"{run.path}: customer") == 0:
            raise InputError(f"{run.path}: {customer!r} is the substation; name a customer.")
        self.chosen = customer
        for spec in self.observers:
            resolve_observer(spec, run.feeder, run.nodes[-1])
        self._promised = promised_mu(run)
        self._spent: dict[int | None, dict[str, Spent]] = {}
        self._attacks: dict[str, AttackResult | str] = {}

    @cached_property
    def summary(self) -> dict[str, Any]:
        return summarise(self.run)

    @cached_property
    def statement(self) -> dict[str, Any]:
        """The privacy statement, for the named observers and for any others that were chosen."""
        statement: dict[str, Any] = self.summary["privacy"]
        if others := [spec for spec in self.observers if spec not in OBSERVERS]:
            for name, entry in privacy_statement(self.run, observers=others)["customers"].items():
                statement["customers"][name]["observers"] |= entry["observers"]
        return statement

    @cached_property
    def bare(self) -> list[str]:
        """The customers who get no noise."""
        idle = [name for name in self.run.customers if not self.protected]
        return [*idle, *self.statement["unprotected"]]

    @cached_property
    def customer(self) -> str:
        """The chosen one, or the worst protected. Ties go to a branch's end, then to size."""
        if self.chosen is not None:
            return self.chosen
        feeder, parents = self.run.feeder, set(self.run.feeder.parent.tolist())

        def interest(name: str) -> tuple[Any, ...]:
            node = feeder.index(name, "customer")
            worst = weakness(self.figures(name)) if self.protected else ()
            return *worst, feeder.load_p[node] > 0, node not in parents, feeder.load_p[node]

        return max(self.protected or feeder.lines, key=interest)

    @property
    def covered(self) -> str:
        """The observer whom the ledger's figures are about."""
        return "everything" if self.kind == "masked" else "own-flow"

    def figures(
        self,
        name: str,
        window: int | None = None,
        observer: str | None = None,
        delta: float | None = None,
    ) -> Figures:
        """A customer's guarantee over their worst `window` steps, or over the whole run."""
        if window not in self._spent:
            self._spent[window] = spending(self.run, window)
        return self.judge(self._spent[window][name], name, observer, delta)

    def judge(
        self, spent: Spent, name: str, observer: str | None = None, delta: float | None = None
    ) -> Figures:
        """What this spending guarantees against an observer. A measurement can only worsen it."""
        verdict = self.statement["customers"][name]["observers"][observer or self.covered]
        promised = self._promised[name]
        if verdict["protected"] and promised:
            squared = spent.protected_mu_squared * max(1.0, verdict["mu"] / promised) ** 2
        else:
            squared = math.inf
        worsened = replace(spent, protected_mu_squared=squared)
        refuted = self.statement["customers"][name]["claim_refuted"]
        figures = worsened.statement(self.statement["delta"] if delta is None else delta, refuted)
        return figures | {"claim_refuted": refuted}

    def worst(
        self,
        window: int | None = None,
        observer: str | None = None,
        delta: float | None = None,
        among: Sequence[str] | None = None,
    ) -> tuple[str, Figures]:
        """The customer with the weakest guarantee, and its figures. A tie goes to `customer`."""
        found = ((n, self.figures(n, window, observer, delta)) for n in among or self.protected)
        return max(found, key=lambda item: (weakness(item[1]), item[0] == self.customer))

    def budget_spent(self, budget: dict[str, Any]) -> tuple[str, Figures]:
        """The customer who spent most of one of the summary's budgets, and their figures."""
        window, delta = budget["window"], budget["delta"]
        found = ((name, self.figures(name, window, delta=delta)) for name in budget["customers"])
        return max(found, key=lambda item: item[1]["epsilon_within_delta"])

    def attack(self, observer: str) -> "AttackResult":
        """All attacks on the customer. One that cannot be made does not stop the report."""
        from simulator.adversary import attack

        self.require("truth/load_p")
        if observer not in self._attacks:
            run = self.run if self.run.steps <= MOST_ATTACKED_STEPS else _Beginning(self.run)
            try:
                self._attacks[observer] = attack(run, observer, self.customer)
            except DpopfError as error:
                self._attacks[observer] = str(error).replace(str(run.path), run.path.name)
        if isinstance(result := self._attacks[observer], str):
            raise NothingToShowError(f"no attack could be made: {result}")
        return result

    def require(self, *paths: str) -> None:
        if not self.run.steps:
            raise NothingToShowError("the run has no steps.")
        if not all(path in self.run for path in paths):
            raise NothingToShowError("the file has no /truth. Give the whole run file.")


class _Beginning(Run):
    """The first steps of a long run."""

    def __init__(self, run: Run) -> None:
        super().__init__(run.path, run.hdf5)
        self.steps = MOST_ATTACKED_STEPS
        self.axis = replace(self.axis, steps=self.steps)

    def array(
        self, name: str, first: int = 0, stop: int | None = None, columns: list[str] | None = None
    ) -> NDArray[Any]:
        stop = self.steps if stop is None else min(stop, self.steps)
        return super().array(name, first, stop, columns)


def grade(figures: Figures) -> str:
    """One of "holds", "weak", "empty" and "none"."""
    if not figures["guaranteed"]:
        return "none"
    rate = figures["detection_rate"]
    return "empty" if rate >= EMPTY else "weak" if rate >= WEAK else "holds"
