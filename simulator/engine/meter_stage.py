"""The meter rule: where loads become the draws that the grid is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simulator.arrays import Floats, Ints
from simulator.batteries.physics import Batteries, Cause, Flow, hold_reactive
from simulator.batteries.rule import Fleet, RuleNormals, State
from simulator.engine.ledger_stage import Permit, Spending
from simulator.grid.feeder import Feeder
from simulator.mechanisms.sampling import keyed_normals
from simulator.scenario.batch import Batch
from simulator.scenario.study import Study


@dataclass(frozen=True)
class Homes:
    """What the batteries did."""

    charge: Floats  # (step, node), MWh at the end of the step
    battery_p: Floats  # (step, node), MW into the battery
    spill_p: Floats  # (step, node), MW thrown away
    exposed: NDArray[np.int8]  # (step, customer): a Cause, or 0
    stored_energy: Floats  # (step,), MWh in all batteries


@dataclass(frozen=True)
class Metered:
    """With no meter rule the draws are the loads, and the rest is None."""

    draw_p: Floats  # (step, node), MW
    draw_q: Floats  # (step, node), Mvar
    homes: Homes | None = None
    spending: Spending | None = None


@dataclass(frozen=True)
class _Pending:
    fleet: Fleet
    batch: Batch
    state: State  # after the batch's last step


class MeterStage:
    """Works batches out ahead of the clock. Its state moves on only when told what was used."""

    def __init__(self, study: Study) -> None:
        self.study, nodes = study, study.owners
        self.state: State = study.fleet.start() if study.fleet else {}
        self._pending: _Pending | None = None
        in_a_row = len(nodes) and nodes[-1] - nodes[0] == len(nodes) - 1
        self._homes: Any = slice(nodes[0], nodes[-1] + 1) if in_a_row else nodes
        self._others = np.setdiff1d(np.arange(len(study.feeder.nodes)), nodes)

    def ahead(self, outages: frozenset[int], batch: Batch, permit: Permit) -> Metered:
        study = self.study
        if study.fleet is None:
            return Metered(batch.load_p, batch.load_q)
        out = np.isin(study.owners, list(outages))
        fleet = study.fleet.without(out)
        flow, state = self._advance(fleet, batch)
        self._pending = _Pending(fleet, batch, state)

        draw_q = reactive_draw(study, study.owners, fleet.batteries, flow, batch.load_q)
        flow.exposed[:, out], draw_q[:, out] = Cause.OUTAGE, batch.load_q[:, study.owners[out]]
        no_spill = np.broadcast_to(0.0, batch.load_p.shape)
        homes = Homes(
            charge=self._by_node(flow.charge, 0.0),
            battery_p=self._by_node(flow.power, 0.0),
            spill_p=no_spill if flow.spill is None else self._by_node(flow.spill, 0.0),
            exposed=flow.exposed,
            stored_energy=flow.charge.sum(axis=1),
        )
        return Metered(
            self._by_node(flow.draw, batch.load_p[:, self._others]),
            self._by_node(draw_q, batch.load_q[:, self._others]),
            homes,
            self._spending(fleet, batch, flow.exposed, permit),
        )

    def commit(self, steps: int) -> None:
        """The first `steps` of the last batch have happened, and the rest never will."""
        if (pending := self._pending) is None:
            return
        batch = pending.batch
        if steps == len(batch):
            self.state = pending.state
        else:
            _, self.state = self._advance(
                pending.fleet, batch.part(batch.first, batch.first + steps)
            )

    def _advance(self, fleet: Fleet, batch: Batch) -> tuple[Flow, State]:
        normals = rule_normals(self.study, batch, self._homes)
        load, gross = batch.load_p[:, self._homes], batch.gross_p[:, self._homes]
        away = None if batch.away is None else batch.away[:, self._homes]
        return fleet.advance(self.state, batch.first, load, normals, gross=gross, away=away)

    def _by_node(self, homes: Floats, others: Floats | float) -> Floats:
        values = np.empty((len(homes), len(self.study.feeder.nodes)))
        values[:, self._homes], values[:, self._others] = homes, others
        return values

    def _spending(
        self, fleet: Fleet, batch: Batch, exposed: NDArray[np.int8], permit: Permit
    ) -> Spending:
        """An exposed step voids any ε. A rule with none leaves every step unprotected."""
        study = self.study
        if not study.kind.has_epsilon:
            return Spending()
        covered = exposed == 0 if exposed.any() else True
        if fleet.noise:  # its one sample, the whole run's noise, is charged at the first step
            samples = 0 if batch.first else (np.arange(len(batch)) == 0)[:, None].astype(int)
            sigma = fleet.noise.sigma / study.axis.step_hours
            return Spending(samples, covered, floor=1.0, sigma=sigma)
        protection = study.customers.protection(np.array(permit.beta))
        return Spending(
            samples=permit.paying.astype(int),
            protected=covered & permit.paying,
            beta=protection.beta[study.owners],
            sigma=protection.sigma[study.owners],
        )


def rule_normals(study: Study, batch: Batch, nodes: Ints | slice) -> RuleNormals:
    """The noise of the rule at these nodes, which is sampled only if it is asked for."""
    count = len(study.feeder.nodes)
    return lambda: keyed_normals(study.seed, batch.first, batch.stop, count)(0)[:, nodes]


def nominal_ratio(feeder: Feeder, nodes: Ints) -> Floats:
    """Mvar over MW at nominal load, or 0 where there is none."""
    return feeder.load_q[nodes] / np.where(feeder.load_p[nodes], feeder.load_p[nodes], np.inf)


def reactive_draw(
    study: Study, nodes: Ints, batteries: Batteries, flow: Flow, load_q: Floats
) -> Floats:
    """(step, home): a public function of the active draw. Marks where an inverter fails it."""
    feeder, rule = study.feeder, study.customers.reactive
    draw = rule.ratio[nodes] * flow.draw
    draw += rule.offset[nodes]
    if len(apart := np.flatnonzero(rule.metered[nodes])):
        at = nodes[apart]
        draw[:, apart], missed = hold_reactive(
            batteries.pick(apart), nominal_ratio(feeder, at) * flow.draw[:, apart], load_q[:, at]
        )
        causes = flow.exposed[:, apart]
        flow.exposed[:, apart] = np.where(missed & (causes == 0), Cause.REACTIVE, causes)
    return draw
