"""A three-phase circuit's power flow, and its tangent at nominal load."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from simulator.arrays import Floats
from simulator.grid.feeder import Feeder
from simulator.grid.load_curves import power_factors
from simulator.grid.model import GridState
from simulator.grid.network import Network, Phasors, across
from simulator.grid.subtrees import subtree_operator

_DENSE_ENTRIES = 4_000_000  # up to here, a product with the whole tangent beats sparse solves
_SOLVED_TOGETHER = 32  # more right-hand sides than this fall out of the cache
_TOLERANCE, _ITERATIONS = 1e-8, 100  # per unit
_ROUNDING = 1e-4  # per unit: the most by which rounding may shake an ungrounded part


class Equations:
    """Kirchhoff's current law at each wire, in kV, kA and MVA, as changes from nominal load.

    A complex vector is held as its real parts and then its imaginary parts. The outputs are
    [flow_p | flow_q | squared voltage], and the inputs [drawn_p | drawn_q].
    """

    def __init__(self, network: Network) -> None:
        self.voltage, self.drawn, self.kv = network.voltage, network.drawn, network.point_kv
        self.curve, self.leg_kv = network.leg_curve, network.leg_kv
        self.wire, self.current = network.branch_wire, network.branch_current
        self.supplies = network.supplies
        wires, nodes, legs = len(self.voltage), len(self.drawn), len(self.curve)
        self.legs, self.points = across(network.leg_ends, wires), across(network.point_ends, wires)
        self.admittance = sparse.csr_array(
            (network.admittance, tuple(network.admittance_at.T)), (wires, wires)
        )
        self.transfer = sparse.csr_array(
            (network.transfer, tuple(network.transfer_at.T)), (len(self.wire), wires)
        )
        self.owner = sparse.csr_array(
            (np.ones(legs), (np.arange(legs), network.leg_node)), (legs, nodes)
        )
        self.share = _scaled(1 / np.bincount(network.leg_node)[network.leg_node], self.owner)

        # A leg's current is conj(s/w), where its power s depends on the size of its voltage w.
        w = self.legs @ self.voltage
        power = self._leg_power(w, self.drawn)
        slope = (self._leg_power(w * (1 + 1e-7), self.drawn) - power) / 2e-7
        self.leg_current = np.conj(power / w)
        direct = self.legs.T @ _scaled(np.conj(slope) / np.abs(w) ** 2, self.legs)
        mirrored = self.legs.T @ _scaled(np.conj((slope - power) / w**2), self.legs)
        jacobian = _real(self.admittance + direct, mirrored)
        self.factors = splu(jacobian.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        per_p, per_q = power_factors(self.curve, np.abs(w) / self.leg_kv)
        per_draw = [-self.legs.T @ _scaled(f / np.conj(w), self.share) for f in (per_p, per_q / 1j)]
        injected = sparse.hstack(per_draw)
        self.inputs = sparse.vstack([injected.real, injected.imag]).tocsr()

        at = sparse.eye_array(wires, format="csr")[self.wire]
        flow = _real(
            _scaled(np.conj(self.current), at), _scaled(at @ self.voltage, self.transfer.conj())
        )
        rise = _scaled(2 * np.conj(self.points @ self.voltage) / self.kv**2, self.points)
        count = len(self.wire)
        total = sparse.csr_array(np.eye(nodes, 1)) @ sparse.csr_array(1.0 * self.supplies[None])
        spread = sparse.vstack([total, sparse.eye_array(count)])
        self.outputs = sparse.vstack(
            [spread @ flow[:count], spread @ flow[count:], sparse.hstack([rise.real, -rise.imag])]
        ).tocsr()
        self.flows = nodes + count
        self.own = np.r_[:nodes, self.flows : self.flows + nodes]  # the outputs that are inputs

        self.dense: Floats | None = None
        if 2 * nodes * self.outputs.shape[0] <= _DENSE_ENTRIES:
            self.dense = self.forward(np.eye(2 * nodes))
        flow_at, size = self.measure(self.voltage[None], self.drawn[None])
        flow_at[0, 1:nodes] = self.drawn[1:]
        self.unloaded = np.r_[flow_at[0].real, flow_at[0].imag, size[0] ** 2]
        self.unloaded -= self.forward(np.r_[self.drawn.real, self.drawn.imag][None])[0]
        self.per_supply = self.backward(np.eye(1, len(self.unloaded)))[0]
        self.reach = _reach(network)

    def forward(self, change: Floats) -> Floats:
        """The change in the outputs, (case, output), for changes in the inputs."""
        if self.dense is not None:
            return change @ self.dense
        result = self._through(self.inputs, "N", self.outputs, change)
        result[:, self.own] += change
        return result

    def backward(self, weights: Floats) -> Floats:
        """The gradient, (case, input), of weighted sums of the outputs."""
        if self.dense is not None:
            return weights @ self.dense.T
        return self._through(self.outputs.T, "T", self.inputs.T, weights) + weights[:, self.own]

    def solve(self, drawn: Phasors) -> Phasors:
        """The AC voltages, (step, wire), by Newton's method with the nominal Jacobian, or NaN."""
        wires = len(self.voltage)
        change = np.zeros((len(drawn), wires), dtype=complex)
        pending, last = np.arange(len(drawn)), np.full(len(drawn), np.inf)
        for _ in range(_ITERATIONS):
            w = (self.voltage + change[pending]) @ self.legs.T
            more = np.conj(self._leg_power(w, drawn[pending]) / w) - self.leg_current
            excess = change[pending] @ self.admittance.T + more @ self.legs
            step = self.factors.solve(np.hstack([excess.real, excess.imag]).T).T
            step = step[:, :wires] + 1j * step[:, wires:]
            change[pending] -= step
            size = (np.abs(step) / self.kv[:wires]).max(axis=1)
            stalled = (size < _ROUNDING) & (size >= last[pending])
            last[pending] = size
            pending = pending[(size > _TOLERANCE) & ~stalled]
            if not len(pending):
                break
        change[pending] = np.nan
        return self.voltage + change

    def measure(self, voltage: Phasors, drawn: Phasors) -> tuple[Phasors, Floats]:
        """The true flows, (step, flow), and per-unit voltages, (step, point), of AC solutions."""
        current = self.current + (voltage - self.voltage) @ self.transfer.T
        branch = voltage[:, self.wire] * np.conj(current)
        own = self._leg_power(voltage @ self.legs.T, drawn) @ self.owner
        own[:, 0] = branch[:, self.supplies].sum(axis=1) + drawn[:, 0]
        return np.hstack([own, branch]), np.abs(voltage @ self.points.T) / self.kv

    def _leg_power(self, w: Phasors, drawn: Phasors) -> Phasors:
        per_p, per_q = power_factors(self.curve, np.abs(w) / self.leg_kv)
        rated = drawn @ self.share.T
        return rated.real * per_p + 1j * rated.imag * per_q

    def _through(
        self, first: sparse.sparray, transposed: str, last: sparse.sparray, cases: Floats
    ) -> Floats:
        result = np.empty((len(cases), last.shape[0]))
        for start in range(0, len(cases), _SOLVED_TOGETHER):
            some = slice(start, start + _SOLVED_TOGETHER)
            result[some] = (last @ self.factors.solve(first @ cases[some].T, transposed)).T
        return result


def _reach(network: Network) -> Floats:
    """Twice the per-unit impedance from the source, going by each link's largest admittance."""
    bus, kv = network.point_bus[network.admittance_at], network.point_kv[network.admittance_at]
    feeding = network.bus_parent[bus[:, 0]] == bus[:, 1]
    largest = np.zeros(len(network.buses))
    np.maximum.at(largest, bus[feeding, 0], (np.abs(network.admittance) * kv.prod(axis=1))[feeding])
    at_source = network.supplies[network.transfer_at[:, 0]]
    largest[0] = np.abs(network.transfer[at_source]).max() * network.point_kv[0] ** 2
    impedance = 1 / np.where(largest > 1e-9, largest, np.inf)
    return 2 * (subtree_operator(network.bus_parent).T @ impedance)[network.point_bus]


def _scaled(rows: Phasors | Floats, matrix: sparse.sparray) -> sparse.csr_array:
    return sparse.diags_array(rows) @ matrix


def _real(direct: sparse.sparray, mirrored: sparse.sparray) -> sparse.csr_array:
    """The map x → direct·x + mirrored·conj(x), on real and imaginary parts."""
    plus, minus = direct + mirrored, direct - mirrored
    return sparse.block_array([[plus.real, -minus.imag], [plus.imag, minus.real]], format="csr")


# Kept beside each network, not in it, since factors can be neither pickled nor copied.
_EQUATIONS: WeakKeyDictionary[Network, Equations] = WeakKeyDictionary()


def equations(network: Network) -> Equations:
    if network not in _EQUATIONS:
        _EQUATIONS[network] = Equations(network)
    return _EQUATIONS[network]


class ThreePhase:
    """The tangent as a `GridModel`. A customer's own flow is its draw, at its rated voltage."""

    def __init__(self, feeder: Feeder, network: Network) -> None:
        self.feeder, self._equations = feeder, equations(network)
        self.reach = self._equations.reach

    def response(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        return self._split(self._equations.forward(np.hstack([drawn_p, drawn_q])))

    def state(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        outputs = self._equations.forward(np.hstack([drawn_p, drawn_q]))
        outputs += self._equations.unloaded
        return self._split(outputs)

    def gradient(self, weights: GridState) -> tuple[Floats, Floats]:
        stacked = np.hstack([weights.flow_p, weights.flow_q, weights.squared_voltage])
        per_p, per_q = np.hsplit(self._equations.backward(stacked), 2)
        return per_p, per_q

    def supply(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        per_p, per_q = np.split(self._equations.per_supply, 2)
        return drawn_p @ per_p + drawn_q @ per_q + self._equations.unloaded[0]

    def _split(self, outputs: Floats) -> GridState:
        flows = self._equations.flows
        return GridState(*np.hsplit(outputs, [flows, 2 * flows]))
