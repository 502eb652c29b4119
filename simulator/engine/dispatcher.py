"""Plan, draw and account for steps ahead of the clock, while the conditions stay the same."""

import logging
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.engine.ac_check import ac_series
from simulator.engine.battery_stage import BatteryStage, Series
from simulator.engine.conditions import Conditions
from simulator.errors import InfeasibleError, listing
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import (
    CannotProtectError,
    Mechanism,
    Normals,
    Protection,
    Release,
    Status,
)
from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.options import build_mechanism
from simulator.mechanisms.sampling import generation_cost, keyed_normals
from simulator.privacy.budget import BudgetFilter
from simulator.scenario.study import Study
from simulator.solving.limits import Limits
from simulator.solving.memory import Memory, Packed

_BATTERIES = "batteries/"  # before the names of their state in a checkpoint's memory


class BudgetSpentError(Exception):
    """A budget allows no further draw, and the scenario says to stop."""


@dataclass(frozen=True)
class Regime:
    feeder: Feeder
    protection: Protection
    mechanism: Mechanism
    nonprivate: Deterministic
    stranded: Bools  # (customer,): they want noise that no DER can carry just now


class Dispatcher:
    def __init__(self, study: Study, starting: Mechanism) -> None:
        self.study, self.options, self._starting = study, study.scenario.mechanism, starting
        terms = study.customers.calibrations
        self.private = self.options.traits.der_noise
        self.budgets = BudgetFilter([t.allowances if self.private else () for t in terms])
        self.price = np.array([[t.mu**2, t.floor] for t in terms]).reshape(-1, 2)
        self._linear = np.array([[t.epsilon, t.delta] for t in terms]).reshape(-1, 2)
        self._memory: Memory | None = None
        self._batteries = BatteryStage(study, study.fleet) if study.fleet else None
        self.regime = lru_cache(maxsize=8)(self._build_regime)

    def begin_stretch(self, packed: Packed) -> None:
        """Forget everything but what a checkpoint holds, so that resuming changes nothing."""
        self.regime.cache_clear()
        own = {name: array for name, array in packed.items() if not name.startswith(_BATTERIES)}
        self._memory = self._starting.carry_over(own)
        if self._batteries and packed:
            names = (name for name in packed if name not in own)
            self._batteries.state = {name.removeprefix(_BATTERIES): packed[name] for name in names}

    def end_stretch(self) -> Packed:
        state = self._batteries.state if self._batteries else {}
        packed = {_BATTERIES + name: array for name, array in state.items()}
        return packed | (self._memory.pack() if self._memory else {})

    def ahead(self, conditions: Conditions, first: int, load_p: Floats, load_q: Floats) -> Series:
        """The run file's series from step `first`, for as many of these loads as budgets allow.

        At least one step is returned. Nothing is charged, and no battery moves, until `commit`.
        """
        if self._batteries is None:
            return self._dispatch(conditions, first, load_p, load_q)
        homes = self._batteries.ahead(conditions.battery_outages, first, load_p, load_q)
        # The grid is given the draws and nothing else. The loads get a dispatch of their own.
        conditions = replace(conditions, battery_outages=frozenset())
        regime = self.regime(conditions, conditions.beta)
        draw_p, draw_q = homes["truth/draw_p"], homes["truth/draw_q"]
        release = regime.mechanism.release(
            draw_p, draw_q, self._normals(first, len(draw_p)), np.ones(len(draw_p), dtype=int)
        )
        plain = regime.nonprivate.dispatch(load_p, load_q)
        return self._grid_series(regime, load_p, load_q, release, plain) | homes

    def commit(self, used: Series) -> None:
        """These steps, the first of the last batch, have happened."""
        self.charge(used["ledger/draws"])
        if self._batteries:
            self._batteries.commit(len(used["ledger/draws"]))

    def _normals(self, first: int, steps: int) -> Normals:
        return keyed_normals(self.study.seed, first, first + steps, len(self.study.feeder.nodes))

    def _dispatch(
        self, conditions: Conditions, first: int, load_p: Floats, load_q: Floats
    ) -> Series:
        study, beta = self.study, np.array(conditions.beta)
        left = self.budgets.draws_left(self.price, np.zeros((1, *self.price.shape)))[0]
        broke = (beta > 0) & (left == 0)
        if broke.any() and study.scenario.privacy and study.scenario.privacy.on_exhausted == "stop":
            names = listing(np.array(study.customer_names)[broke])
            raise BudgetSpentError(f"the privacy budget of {names} allows no further draw")
        regime = self.regime(conditions, tuple(beta * ~broke))
        active = regime.protection.protected[study.customers.nodes] & self.private

        steps = self._affordable(np.ones(len(load_p), dtype=int), active, broke)
        load_p, load_q = load_p[:steps], load_q[:steps]
        limit = np.full(steps, self.options.draw_limit)
        limit[0] = left[active].min(initial=limit[0])
        release = regime.mechanism.release(load_p, load_q, self._normals(first, steps), limit)
        plain = regime.nonprivate.dispatch(load_p, load_q) if active.any() else release

        release.fall_back(plain)
        failed = release.failed
        for status, customers in (
            (Status.CANNOT_PROTECT, regime.stranded),
            (Status.BUDGET_SPENT, broke),
        ):
            release.status[~failed & customers.any()] = status
        series = self._grid_series(regime, load_p, load_q, release, plain)
        unplanned = np.zeros(load_p.shape, dtype=bool)
        if self.options.traits.perturbs_flows:  # no other plan depends on the true loads
            ready = ~failed
            unplanned[ready] = regime.mechanism.unplanned_neighbours(load_p[ready], load_q[ready])
        series |= self._ledger_series(regime, release, active, failed, unplanned)
        steps = self._affordable(release.draws, active, broke)
        return {path: values[:steps] for path, values in series.items()}

    def charge(self, draws: Ints) -> None:
        """Count the draws, (step, customer), of steps that have happened against the budgets."""
        if self.budgets.binding:
            self.budgets.charge(draws[:, :, None] * self.price)

    def explain(self, conditions: Conditions, first: int, used: Series) -> str:
        """Why one of the earliest of these steps had no plan, or "" if all had one."""
        status, source = used["steps/status"], "draw" if self._batteries else "load"
        load_p, load_q = used[f"truth/{source}_p"], used[f"truth/{source}_q"]
        short = Status.SHORT_NOISE if self.options.traits.perturbs_flows else Status.VIOLATED
        for row in np.flatnonzero(np.isin(status, (Status.NO_PLAN, short)))[:4]:
            if why := self.obstacle(conditions, load_p[row, None], load_q[row, None]):
                return f"at step {first + row:,}, {why}"
        return ""

    def obstacle(self, conditions: Conditions, load_p: Floats, load_q: Floats) -> str:
        """Why this one load has no plan, or "" if it has."""
        try:
            self.regime(conditions, conditions.beta).mechanism.require_plan(load_p, load_q)
        except InfeasibleError as error:
            return str(error)
        return ""

    def _affordable(self, draws: Ints, active: Bools, broke: Bools) -> int:
        """How many steps pass before a budget refuses a draw, or allows one again."""
        if not self.budgets.binding:
            return len(draws)
        left = self.budgets.draws_left(self.price, np.outer(draws, active)[:, :, None] * self.price)
        changed: Any = (left[:, active] < np.maximum(draws, 1)[:, None]).any(axis=1)
        changed |= left[:, broke].any(axis=1)
        changed[0] = False  # the first step was drawn within its own limit
        return int(changed.argmax()) or len(draws)

    def _build_regime(self, conditions: Conditions, beta: tuple[float, ...]) -> Regime:
        study, customers = self.study, self.study.customers
        feeder, protection = conditions.apply(study.feeder), customers.protection(np.array(beta))
        wanted = protection.protected[customers.nodes]
        unchanged = conditions == Conditions(beta) and beta == tuple(customers.beta)
        mechanism = self._starting if unchanged else None
        while mechanism is None:
            try:
                mechanism = build_mechanism(feeder, protection, self.options)
            except CannotProtectError as error:
                logging.getLogger("simulator").warning("after an event, %s", error)
                protection = protection.without(error.customers)
        if not unchanged:
            mechanism.carry_over()
        stranded = wanted & ~protection.protected[customers.nodes]
        nonprivate = Deterministic(Limits(feeder), self.options)
        return Regime(feeder, protection, mechanism, nonprivate, stranded)

    def _grid_series(
        self, regime: Regime, load_p: Floats, load_q: Floats, release: Release, plain: Release
    ) -> Series:
        state = regime.nonprivate.limits.grid.state(release.drawn_p, release.drawn_q)
        generation_p, generation_q = release.output_p.copy(), release.output_q.copy()
        generation_p[:, 0], generation_q[:, 0] = state.flow_p[:, 0], state.flow_q[:, 0]
        series: Series = {
            "observed/flow_p": state.flow_p[:, 1:],
            "observed/flow_q": state.flow_q[:, 1:],
            "observed/voltage": state.voltage,
            "truth/load_p": load_p,
            "truth/load_q": load_q,
            "truth/generation_p": generation_p,
            "truth/generation_q": generation_q,
            "truth/plan/output_p": release.planned_p,
            "truth/plan/nonprivate_output_p": plain.planned_p,
            "steps/status": release.status,
            "steps/draws": release.draws,
            "steps/expected_cost": release.expected_cost,
            "steps/cost": generation_cost(regime.feeder, release.output_p, state.flow_p[:, 0]),
            "steps/nonprivate_cost": plain.expected_cost,
            "steps/gap": release.gap,
            "steps/violation": release.violation,
        }
        series |= {f"truth/plan/{name}": values for name, values in release.details.items()}
        if self.study.scenario.run.ac:
            series |= ac_series(regime.feeder, release.drawn_p, release.drawn_q, state)
        return series

    def _ledger_series(
        self, regime: Regime, release: Release, active: Bools, failed: Bools, unplanned: Bools
    ) -> Series:
        """A step that fell back, or gave a customer no noise, costs them an infinite μ².

        One whose neighbour would fall back tells the two apart for sure, so its floor is 1.
        """
        nodes, draws = self.study.customers.nodes, np.outer(release.draws, active)
        protected = np.outer(~failed, active)
        floor = np.minimum(release.floor[:, nodes], self.price[:, 1])
        return {
            "ledger/mu_squared": np.where(protected, draws * self.price[:, 0], np.inf),
            "ledger/delta_floor": np.where(unplanned[:, nodes], 1.0, floor * (draws > 0)),
            "ledger/unplanned_neighbour": unplanned[:, nodes],
            "ledger/draws": draws,
            "ledger/epsilon_linear": draws * self._linear[:, 0],
            "ledger/delta_linear": draws * self._linear[:, 1],
            "ledger/beta": np.broadcast_to(regime.protection.beta[nodes], draws.shape),
            "ledger/sigma": protected * regime.protection.sigma[nodes],
        }
