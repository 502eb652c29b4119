"""The dispatch: plan the DERs for what the meters draw, and work out what the grid shows."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.engine.ac_check import ac_series
from simulator.engine.conditions import Conditions
from simulator.engine.ledger_stage import Permit, Spending
from simulator.engine.meter_stage import Metered
from simulator.errors import InfeasibleError
from simulator.grid.feeder import Feeder
from simulator.grid.model import GridState
from simulator.mechanisms.base import (
    CannotProtectError,
    Mechanism,
    Normals,
    Protection,
    Release,
    Status,
)
from simulator.mechanisms.custom import counting_from
from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.options import build_mechanism
from simulator.mechanisms.sampling import generation_cost, keyed_normals
from simulator.public_series import PublicSeries
from simulator.scenario.batch import Batch
from simulator.scenario.study import Study
from simulator.solving.limits import Limits
from simulator.solving.memory import Memory, Packed

_STEPS_TO_EXPLAIN = 4
_THREAD_ENTRIES = 100_000  # steps times nodes, from where a second thread pays


@dataclass(frozen=True)
class Planners:
    """The feeder under one set of conditions, with its private and its non-private dispatch."""

    feeder: Feeder
    protection: Protection
    mechanism: Mechanism
    nonprivate: Deterministic
    cannot_protect: Bools  # (customer,): they want noise that no DER can carry just now


@dataclass(frozen=True)
class Dispatched:
    release: Release
    nonprivate: Release  # of the same loads, with no noise and no batteries
    state: GridState
    cost: Floats  # (step,), of the release, per hour
    taps_at_end: Ints | None  # (step,): regulators that have run out of taps, if there are any
    ac: dict[str, Floats]  # the run file's /ac, if it was asked for
    spending: Spending


class DispatchStage:
    def __init__(self, study: Study) -> None:
        self.study, self.options = study, study.scenario.mechanism
        self._starting = study.mechanism()
        self._memory: Memory | None = None
        # Many limits take long to set up, and then keep nothing from one call to the next.
        limits = self._starting.limits if self._starting.limits.are_many else Limits(study.feeder)
        self._nonprivate = Deterministic(limits, self.options)
        self._planners = lru_cache(maxsize=8)(self._build_planners)

    def planners(self, conditions: Conditions, beta: tuple[float, ...] | None = None) -> Planners:
        """`beta` replaces the conditions' own, where budgets have left customers out."""
        on_grid = replace(conditions, battery_outages=frozenset())
        return self._planners(on_grid, conditions.beta if beta is None else beta)

    def restore(self, memory: Packed) -> None:
        self._planners.cache_clear()
        self._memory = self._starting.carry_over(memory)

    def memory(self) -> Packed:
        return self._memory.pack() if self._memory else {}

    def normals(self, seed: int, first: int, stop: int) -> Normals:
        """The noise of these steps. An audit replaces it, to give each trial a seed of its own."""
        return keyed_normals(seed, first, stop, len(self.study.feeder.nodes))

    def ahead(
        self, planners: Planners, batch: Batch, metered: Metered, permit: Permit
    ) -> Dispatched:
        """The release follows from the draws alone. The loads get a dispatch of their own."""
        study, public = self.study, batch.public
        normals = self.normals(study.seed, batch.first, batch.stop)
        most_samples = np.full(len(batch), self.options.draw_limit)
        most_samples[0] = permit.samples_left[permit.paying].min(initial=most_samples[0])
        has_noise = not isinstance(planners.mechanism, Deterministic)
        plain: Callable[[], Release] = partial(
            planners.nonprivate.dispatch, batch.load_p, batch.load_q, public
        )
        with ThreadPoolExecutor(1) as thread, counting_from(batch.first):
            # Only long array operations free the interpreter. cvxpy and SuperLU stay on one thread.
            arrays_only = self.options.reuse and planners.feeder.network is None
            if has_noise and arrays_only and batch.load_p.size >= _THREAD_ENTRIES:
                plain = thread.submit(plain).result
            release = planners.mechanism.release(
                metered.draw_p, metered.draw_q, normals, most_samples, public
            )
        nonprivate = plain() if has_noise or metered.homes else release
        if has_noise:
            release.fall_back(nonprivate)
        failed = release.failed
        if planners.cannot_protect.any():
            release.status[~failed] = Status.CANNOT_PROTECT
        if permit.out_of_budget.any():
            release.status[~failed] = Status.BUDGET_SPENT

        feeder = planners.feeder
        grid = planners.nonprivate.limits.grid
        state = grid.settled(release.drawn_p, release.drawn_q)
        cost = generation_cost(feeder, release.output_p, state.flow_p[:, 0], public)
        ac = {}
        if study.scenario.run.ac:
            ac = ac_series(feeder, release.drawn_p, release.drawn_q, state)
        taps_at_end = None
        if feeder.network and feeder.network.regulators:
            taps_at_end = grid.taps_at_end(release.drawn_p, release.drawn_q)
        spending = metered.spending or self._spending(planners, batch, release, permit)
        return Dispatched(release, nonprivate, state, cost, taps_at_end, ac, spending)

    def _spending(
        self, planners: Planners, batch: Batch, release: Release, permit: Permit
    ) -> Spending:
        """A step that fell back on the non-private dispatch protects nobody."""
        nodes, planned = self.study.customers.nodes, ~release.failed
        unplanned = np.zeros(batch.load_p.shape, dtype=bool)
        if self.study.kind.dispatch.perturbs_lines:  # no other plan depends on the true loads
            unplanned[planned] = planners.mechanism.unplanned_neighbours(
                batch.load_p[planned], batch.load_q[planned], batch.public[planned]
            )
        protected = np.outer(planned, permit.paying)
        return Spending(
            samples=np.outer(release.draws, permit.paying),
            protected=protected,
            floor=release.floor[:, nodes],
            beta=planners.protection.beta[nodes],
            sigma=np.where(protected, planners.protection.sigma[nodes], 0.0),
            unplanned_neighbour=unplanned[:, nodes],
        )

    def explain(self, conditions: Conditions, batch: Batch, metered: Metered, status: Ints) -> str:
        """Why one of the earliest steps with these statuses had no plan, or "" if all had one."""
        on_lines = self.study.kind.dispatch.perturbs_lines
        suspects = (Status.NO_PLAN, Status.SHORT_NOISE if on_lines else Status.VIOLATED)
        for row in np.flatnonzero(np.isin(status, suspects))[:_STEPS_TO_EXPLAIN]:
            draw_p, draw_q = metered.draw_p[[row]], metered.draw_q[[row]]
            if why := self.obstacle(conditions, draw_p, draw_q, batch.public[[row]]):
                return f"at step {batch.first + row:,}, {why}"
        return ""

    def obstacle(
        self, conditions: Conditions, load_p: Floats, load_q: Floats, public: PublicSeries
    ) -> str:
        """Why this one load has no plan, or "" if it has."""
        try:
            self.planners(conditions).mechanism.require_plan(load_p, load_q, public)
        except InfeasibleError as error:
            return str(error)
        return ""

    def _build_planners(self, conditions: Conditions, beta: tuple[float, ...]) -> Planners:
        customers = self.study.customers
        feeder = conditions.apply(self.study.feeder)
        protection = customers.protection(np.array(beta))
        wanted = protection.protected[customers.nodes]
        as_at_start = conditions == Conditions(beta) and beta == tuple(customers.beta)
        mechanism = self._starting if as_at_start else None
        while mechanism is None:
            try:
                mechanism = build_mechanism(feeder, protection, self.options)
                mechanism.carry_over()
            except CannotProtectError as error:
                logging.getLogger("simulator").warning("after an event, %s", error)
                protection = protection.without(error.customers)
        cannot_protect = wanted & ~protection.protected[customers.nodes]
        nonprivate = self._nonprivate
        if conditions.outages or conditions.deratings:
            nonprivate = Deterministic(Limits(feeder), self.options)
        return Planners(feeder, protection, mechanism, nonprivate, cannot_protect)
