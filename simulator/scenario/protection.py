"""From the `[privacy]` section to each customer's β, noise, reserve and budgets."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import InputError, listing
from simulator.grid.feeder import Feeder
from simulator.loads.axis import TimeAxis, span_steps
from simulator.mechanisms.base import Protection, Reactive
from simulator.mechanisms.kinds import CUSTOM, EACH_STEP, Perturbs
from simulator.privacy.budget import Budget
from simulator.privacy.calibration import (
    Calibration,
    Promise,
    calibrate,
    calibrate_masked,
    declare,
    reserve_for_limits,
)
from simulator.scenario.problems import Problems
from simulator.scenario.schema import Privacy, Scenario, Terms
from simulator.solving.limits import Limits


@dataclass(frozen=True, eq=False)
class Customers:
    """Those who have a column in the ledger. Each array is (customer,)."""

    nodes: Ints
    beta: Floats  # MW, until an event changes it
    beta_q_share: Floats  # Mvar of reactive β for each MW of β; 0 unless it is masked apart
    promises: tuple[Promise, ...]
    calibrations: tuple[Calibration, ...]
    reserve: Floats  # z
    reactive: Reactive

    def protection(self, beta: Floats | None = None) -> Protection:
        """The noise for these β, by default the scenario's."""
        beta = self.beta if beta is None else beta
        sigma = beta * [terms.sigma_per_beta for terms in self.calibrations]
        return Protection.at(
            self.nodes, beta, sigma, self.beta_q_share, self.reserve, self.reactive
        )


def plan_protection(
    scenario: Scenario,
    feeder: Feeder,
    axis: TimeAxis,
    reactive: Reactive,
    problems: Problems,
    owners: Ints | None = None,
) -> Customers:
    """Calibrate each customer's noise.

    If a battery rule declares what it spends, `owners` are the nodes with a battery, and only they
    are customers.
    """
    privacy, options, kind = scenario.privacy, scenario.mechanism, scenario.mechanism.parts
    masks = kind.dispatch.perturbs is Perturbs.LOADS
    has_beta = privacy is not None and (privacy.beta_fraction is not None or privacy.beta_mw)
    if options.mu is not None and privacy is None:
        problems.add(
            "mechanism.mu: a μ is for a change of β, so add [privacy] with epsilon, delta, and "
            "beta_mw or beta_fraction."
        )
    if privacy and not has_beta and (kind.dispatch.perturbs or kind.hides == EACH_STEP):
        problems.add(
            f"privacy: {scenario.mechanism.kind} hides a β in MW at each step, so give "
            '`beta_fraction` or `beta_mw`. `beta_kwh` goes with kind = "battery-noise".'
        )
    if privacy is None or not has_beta:
        nobody = np.zeros(0)
        return Customers(nobody.astype(int), nobody, nobody, (), (), nobody, reactive)
    nodes, beta = _betas(scenario, privacy, feeder, problems)
    if owners is not None:
        if names := listing(feeder.nodes[node] for node in np.setdiff1d(owners, nodes[beta > 0])):
            problems.add(f"privacy.beta_mw: {names} have a battery and no β. Give each one.")
        with_battery = np.isin(nodes, owners)
        nodes, beta = nodes[with_battery], beta[with_battery]
    masks_reactive = reactive.metered[nodes] & masks
    q_share = np.zeros(len(nodes))
    promises, calibrations = [], []
    for k, node in enumerate(nodes):
        name = feeder.nodes[node]
        if masks_reactive[k]:
            load_p, load_q = feeder.load_p[node], feeder.load_q[node]
            q_share[k] = abs(load_q / load_p) if load_p and load_q else 1.0
        if name in privacy.beta_mvar:
            if not (masks_reactive[k] and beta[k]):
                problems.add(
                    f"privacy.beta_mvar.{name}: it applies only to a masked customer whose "
                    'reactive load is "metered"; remove it.'
                )
            q_share[k] = privacy.beta_mvar[name] / (beta[k] or 1)
        own = privacy.per_customer.get(name)
        with problems.collect(f"privacy.per_customer.{name}" if own else "privacy"):
            promise = _promise(scenario, privacy, own or Terms(), axis)
            promises.append(promise)
            if options.kind == CUSTOM:
                stated = options.mu if isinstance(options.mu, float) else None
                calibrations.append(declare(promise, stated))
            elif masks:
                calibrations.append(calibrate_masked(promise, 2 if masks_reactive[k] else 1))
            else:
                calibrations.append(calibrate(promise, privacy.calibration == "classical"))
    budgeted = any(terms.allowances for terms in calibrations)
    if budgeted and kind.dispatch.perturbs is Perturbs.OUTPUT:
        problems.add(
            f"privacy: {scenario.mechanism.kind} has no bound on its δ floor, so it cannot keep "
            'to a budget. Use scope = "draw" with no cap, or another mechanism.'
        )
    problems.raise_any()

    reserve = np.array([terms.reserve for terms in calibrations])
    if budgeted and not masks and options.kind != CUSTOM:
        mu, floor = max(c.mu for c in calibrations), min(c.floor for c in calibrations)
        reserve[:] = reserve_for_limits(mu, floor, max(len(Limits(feeder).bound), 1))
    return Customers(nodes, beta, q_share, tuple(promises), tuple(calibrations), reserve, reactive)


def _betas(
    scenario: Scenario, privacy: Privacy, feeder: Feeder, problems: Problems
) -> tuple[Ints, Floats]:
    """The customers, among them any whom only a later event protects, and their β."""

    def find(names: Iterable[str], place: str) -> list[int]:
        found = []
        for name in names:
            with problems.collect():
                if (node := feeder.index(name, place)) == 0:
                    raise InputError(f"{place}: {name!r} is the substation; name a customer.")
                found.append(node)
        return found

    beta = np.maximum(feeder.load_p, 0) * (privacy.beta_fraction or 0)
    beta[0] = 0
    stated = find(privacy.beta_mw, "privacy.beta_mw")
    beta[stated] = [privacy.beta_mw[feeder.nodes[node]] for node in stated]
    changing = {e.node for e in scenario.events if e.kind == "beta" and e.node in feeder.lines}
    later = find(changing, "events")
    if privacy.customers is not None:
        chosen = find(privacy.customers, "privacy.customers")
        if unlisted := [feeder.nodes[node] for node in stated if node not in chosen]:
            problems.add(f"privacy.beta_mw: add {listing(unlisted)} to privacy.customers too.")
        if zero := [feeder.nodes[node] for node in chosen if not beta[node] and node not in later]:
            problems.add(
                f"privacy.customers: β is zero for {listing(zero)}, who would get no noise. "
                "Give each a β in privacy.beta_mw."
            )
        beta[np.setdiff1d(np.arange(len(beta)), chosen)] = 0
    nodes = np.union1d(np.flatnonzero(beta), later).astype(int)
    for key in ("per_customer", "beta_mvar"):
        for node in find(getattr(privacy, key), f"privacy.{key}"):
            if node not in nodes:
                problems.add(f"privacy.{key}: {feeder.nodes[node]!r} has no β; give it one.")
    for node in find(scenario.mechanism.noisy_lines or (), "mechanism.noisy_lines"):
        if node not in nodes:
            problems.add(f"mechanism.noisy_lines: {feeder.nodes[node]!r} has no β; give it one.")
    return nodes, beta[nodes]


def _promise(scenario: Scenario, common: Privacy, own: Terms, axis: TimeAxis) -> Promise:
    """A customer's own keys come before the section's. A window alone implies its scope."""
    scoped = own if own.scope or own.window else common
    scope = scoped.scope or ("window" if scoped.window else "draw")
    duration = scoped.window or (common.window if scope == "window" else None)
    if (scope == "window") != (duration is not None):
        raise InputError('`window`, such as "1d", goes with scope = "window", which needs it.')
    window = None if duration is None else span_steps(duration, axis.step_seconds)
    target = Budget(own.epsilon or common.epsilon, own.delta or common.delta, window)
    cap = None
    if stated := own.cap or common.cap:
        length = None if stated.window is None else span_steps(stated.window, axis.step_seconds)
        cap = Budget(stated.epsilon, stated.delta, length)
    steps = {"draw": None, "window": window, "run": axis.steps}[scope]
    limit = scenario.mechanism.draw_limit
    return Promise(target, steps, min(common.draws_per_step or limit, limit), cap)
