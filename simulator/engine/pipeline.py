"""The one path that every step takes: loads and public series, meter rule, dispatch, ledger.

A batch is worked out ahead of the clock. Nothing is charged, and no battery moves, until `commit`
says how many of its steps have happened.
"""

from dataclasses import dataclass

import numpy as np

from simulator.engine.conditions import Conditions
from simulator.engine.dispatch_stage import Dispatched, DispatchStage, Planners
from simulator.engine.ledger_stage import LedgerEntries, LedgerStage
from simulator.engine.meter_stage import Metered, MeterStage
from simulator.mechanisms.base import Status
from simulator.pricing.nodal import NodalPrices, nodal_prices
from simulator.scenario.batch import Batch
from simulator.scenario.study import Study
from simulator.solving.memory import Packed

_BATTERIES = "batteries/"  # before the names of the meter rule's state in a checkpoint


@dataclass(frozen=True)
class Results:
    """What each stage made of a batch. Only its first `steps` steps are within the budgets."""

    batch: Batch
    metered: Metered
    dispatched: Dispatched
    ledger: LedgerEntries
    prices: NodalPrices | None  # if the scenario asks for them
    steps: int


class Pipeline:
    def __init__(self, study: Study) -> None:
        self.study = study
        self.meters = MeterStage(study)
        self.dispatch = DispatchStage(study)
        self.ledger = LedgerStage(study)

    def ahead(self, conditions: Conditions, batch: Batch) -> Results:
        """Work out as many of these steps as the budgets allow, and at least one.

        Raises BudgetSpentError if a budget allows none and the scenario says to stop.
        """
        permit = self.ledger.permit(conditions.beta)
        planners = self.dispatch.planners(conditions, permit.beta)
        permit = permit.without(planners.cannot_protect)
        one_sample_each = np.ones(len(batch), dtype=int)
        stop = batch.first + self.ledger.affordable(permit, one_sample_each)
        batch = batch.part(batch.first, stop)

        with self.study.named_in_errors():
            metered = self.meters.ahead(conditions.battery_outages, batch, permit)
            dispatched = self.dispatch.ahead(planners, batch, metered, permit)
        entries = self.ledger.entries(dispatched.spending, len(batch))
        steps = self.ledger.affordable(permit, entries.draws.max(axis=1, initial=0))
        prices = None
        if self.study.scenario.run.prices:
            prices = self._prices(planners, batch, metered, dispatched)
        return Results(batch, metered, dispatched, entries, prices, steps)

    def _prices(
        self, planners: Planners, batch: Batch, metered: Metered, dispatched: Dispatched
    ) -> NodalPrices:
        """They follow from the draws, as the release does, and never from the loads behind them."""
        return nodal_prices(
            planners.mechanism,
            planners.nonprivate,
            metered.draw_p,
            metered.draw_q,
            self.dispatch.normals(self.study.seed, batch.first, batch.stop),
            batch.public,
            wanted=dispatched.release.status != Status.NO_PLAN,
        )

    def commit(self, results: Results, steps: int) -> None:
        """The first `steps` of these results have happened, and the rest never will."""
        self.ledger.charge(results.ledger.draws[:steps])
        self.meters.commit(steps)

    def restore(self, memory: Packed) -> None:
        """Forget everything but what a checkpoint holds, so that resuming changes nothing."""
        batteries = {
            name.removeprefix(_BATTERIES): array
            for name, array in memory.items()
            if name.startswith(_BATTERIES)
        }
        if batteries:
            self.meters.state = batteries
        self.dispatch.restore({k: v for k, v in memory.items() if not k.startswith(_BATTERIES)})

    def memory(self) -> Packed:
        """What a checkpoint must hold for `restore`."""
        batteries = {_BATTERIES + name: array for name, array in self.meters.state.items()}
        return batteries | self.dispatch.memory()
