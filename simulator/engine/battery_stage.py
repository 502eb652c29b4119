"""Behind the meters: where loads become the draws that the grid sees."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simulator.arrays import Floats, Ints
from simulator.batteries.physics import Batteries, Cause, Flow, hold_reactive
from simulator.batteries.rule import Fleet, State
from simulator.grid.feeder import Feeder
from simulator.mechanisms.sampling import keyed_normals
from simulator.scenario.study import Study

Series = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class _Batch:
    fleet: Fleet
    first: int
    load: Floats
    state: State  # after its last step


class BatteryStage:
    """Works batches out ahead of the clock. Its state moves on only when told what was used."""

    def __init__(self, study: Study, fleet: Fleet) -> None:
        self.study, self.fleet, self.state = study, fleet, fleet.start()
        nodes = study.customers.nodes
        in_a_row = nodes[-1] - nodes[0] == len(nodes) - 1
        self._homes: Any = slice(nodes[0], nodes[-1] + 1) if in_a_row else nodes
        self._others = np.setdiff1d(np.arange(len(study.feeder.nodes)), nodes)

    def ahead(self, outages: frozenset[int], first: int, load_p: Floats, load_q: Floats) -> Series:
        """The batteries' series and the ledger, with the draws for the dispatch among them."""
        homes, out = self._homes, np.isin(self.study.customers.nodes, list(outages))
        fleet, load = self.fleet.without(out), load_p[:, homes]
        flow, state = self._advance(fleet, first, load)
        self._batch = _Batch(fleet, first, load, state)

        exposed = flow.exposed
        reactive = reactive_draw(self.study, self.study.owners, fleet.batteries, flow, load_q)
        exposed[:, out] = Cause.OUTAGE
        return self._ledger(first, exposed) | {
            "truth/draw_p": self._by_node(flow.draw, load_p[:, self._others]),
            "truth/draw_q": self._by_node(reactive, load_q[:, self._others]),
            "truth/charge": self._by_node(flow.charge, 0.0),
            "truth/battery_p": self._by_node(flow.power, 0.0),
            "ledger/stored_energy": flow.charge.sum(axis=1),
        }

    def commit(self, steps: int) -> None:
        """The first `steps` of the last batch have happened, and the rest never will."""
        batch = self._batch
        whole = steps == len(batch.load)
        self.state = (
            batch.state if whole else self._advance(batch.fleet, batch.first, batch.load[:steps])[1]
        )

    def _advance(self, fleet: Fleet, first: int, load: Floats) -> tuple[Flow, State]:
        study = self.study

        def normals() -> Floats:
            keyed = keyed_normals(study.seed, first, first + len(load), len(study.feeder.nodes))
            return keyed(0)[:, self._homes]

        with study.blamed():
            return fleet.advance(self.state, first, load, normals)

    def _by_node(self, homes: Floats, others: Floats | float) -> Floats:
        values = np.empty((len(homes), len(self.study.feeder.nodes)))
        values[:, self._homes], values[:, self._others] = homes, others
        return values

    def _ledger(self, first: int, exposed: NDArray[np.int8]) -> Series:
        """Noise is charged for the whole run at its first step. An exposed step voids that.

        Other rules have no ε, so each of their steps costs an infinite μ².
        """

        def always(values: Any) -> Any:
            return np.broadcast_to(values, exposed.shape)

        def once(values: Any) -> Any:
            if first or not noise:
                return always(0.0)
            column = np.zeros(exposed.shape)
            column[0] = values
            return column

        noise, terms = self.fleet.noise, self.study.customers.calibrations
        mu_squared = once([t.mu**2 for t in terms]) if noise else always(np.inf)
        if noise and exposed.any():
            mu_squared = np.where(exposed, np.inf, mu_squared)
        return {
            "ledger/mu_squared": mu_squared,
            "ledger/delta_floor": once([t.floor for t in terms]),
            "ledger/unplanned_neighbour": always(False),
            "ledger/draws": once(1).astype(np.int16) if noise and not first else always(0),
            "ledger/epsilon_linear": once([t.epsilon for t in terms]),
            "ledger/delta_linear": once([t.delta for t in terms]),
            "ledger/beta": always(0.0),
            "ledger/sigma": always(noise.sigma / self.study.axis.step_hours if noise else 0.0),
            "ledger/exposed": exposed,
        }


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
