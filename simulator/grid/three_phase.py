"""The linear model of a three-phase circuit: its tangent at nominal load."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from simulator.arrays import Bools, Floats, Ints
from simulator.grid.feeder import Feeder
from simulator.grid.kirchhoff import Kirchhoff, factorised, scaled
from simulator.grid.load_curves import active_factor, power_factors
from simulator.grid.model import GridState
from simulator.grid.network import Network, Phasors, selection, ties
from simulator.grid.regulators import LinearTaps
from simulator.grid.subtrees import subtree_operator

_DENSE_ENTRIES = 4_000_000  # up to here, a product with the whole tangent beats sparse solves
_SOLVED_TOGETHER = 32  # more right-hand sides than this fall out of the cache


class Tangent:
    """Changes in the outputs, [flow_p | flow_q | squared voltage], for changes in the inputs.

    The inputs are [drawn_p | drawn_q]. The *causes* are the inputs and then the offset of each
    tap, which is itself linear in the inputs. Complex vectors are held as real parts and then
    imaginary parts.
    """

    def __init__(self, network: Network) -> None:
        self.circuit = circuit = Kirchhoff(network)
        nodes = len(network.drawn)
        self.flows = nodes + len(network.branches)
        self.nominal = np.r_[network.drawn.real, network.drawn.imag]
        # Times a change in the inputs, this is -1 at no load.
        self.load_share = np.zeros(2 * nodes)
        self.load_share[1:nodes] = 1 / (np.abs(network.drawn.real).sum() or np.inf)

        # A leg's current is conj(s/w), where its power s depends on the size of its voltage w.
        w, legs = circuit.leg_voltage, circuit.legs
        power = circuit.leg_power(w, circuit.drawn)
        slope = (circuit.leg_power(w * (1 + 1e-7), circuit.drawn) - power) / 2e-7
        direct = legs.T @ scaled(np.conj(slope) / np.abs(w) ** 2, legs)
        mirrored = legs.T @ scaled(np.conj((slope - power) / w**2), legs)
        self.load_jacobian = _real_map(direct, mirrored)
        tied = circuit.admittance + ties(circuit.admittance)
        self.factors = factorised(_real_map(tied + direct, mirrored))
        per_p, per_q = power_factors(circuit.curve, np.abs(w) / circuit.leg_kv)
        per_draw = [legs.T @ scaled(f / np.conj(w), circuit.share) for f in (per_p, per_q / 1j)]
        per_offset = circuit.taps.current_per_offset(circuit.voltage)
        injected = -sparse.hstack([*per_draw, circuit.taps.at.T @ per_offset])
        self.injected = sparse.vstack([injected.real, injected.imag]).tocsr()  # kA for each cause
        self.per_voltage, self.per_cause = _outputs(circuit, per_offset)
        per_input, authority, sensed = self._sensed_slopes(per_offset)
        self.taps = LinearTaps(network.regulators, sensed, per_input, authority, self.load_share)

        self.dense: Floats | None = None
        if 2 * nodes * self.per_voltage.shape[0] <= _DENSE_ENTRIES:
            self.dense = self.forward(np.eye(2 * nodes))
        at_rest = np.zeros((1, len(network.regulators)))
        flow, size = circuit.measure(circuit.voltage[None], circuit.drawn[None], at_rest)
        flow[0, 1:nodes] = circuit.drawn[1:]
        self.unloaded = np.r_[flow[0].real, flow[0].imag, size[0] ** 2]
        self.unloaded -= self.forward(self.nominal[None])[0]
        self.per_supply = self.backward(np.eye(1, len(self.unloaded)))[0]
        self.reach = _reach(network)

    def _sensed_slopes(self, current_per_offset: sparse.csr_array) -> tuple[Floats, Floats, Floats]:
        """What each control senses: its relative rise for each input and offset, and its kV."""
        circuit, taps = self.circuit, self.circuit.taps
        per_voltage = taps.sensed_voltage + taps.sensed_current @ taps.admittance @ taps.at
        sensed = per_voltage @ circuit.voltage
        rise = scaled(1 / sensed, per_voltage)
        rows = sparse.hstack([rise.real, -rise.imag]).toarray()
        per_cause = self.factors.solve(rows.T, "T").T @ self.injected
        per_input, per_offset = np.hsplit(per_cause, [len(self.nominal)])
        compensated = scaled(1 / sensed, taps.sensed_current @ current_per_offset)
        return per_input, per_offset + compensated.real.toarray(), np.abs(sensed)

    def change(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        """The inputs, (step, input), less those of nominal load."""
        return np.hstack([drawn_p, drawn_q]) - self.nominal

    def causes(self, change: Floats) -> Floats:
        return np.hstack([change, change @ self.taps.offset_per_input.T])

    def forward(self, change: Floats) -> Floats:
        """The change in the outputs, (case, output), for changes in the inputs."""
        return self._effect(self.causes(change)) if self.dense is None else change @ self.dense

    def outputs(self, inputs: Floats) -> Floats:
        """The outputs themselves, (case, output)."""
        if self.dense is None:
            return self.forward(inputs) + self.unloaded
        return np.column_stack([inputs, np.ones(len(inputs))]) @ self._dense_and_unloaded

    @cached_property
    def _dense_and_unloaded(self) -> Floats:
        """One product is quicker than a product and then a sum over thousands of outputs."""
        assert self.dense is not None
        return np.vstack([self.dense, self.unloaded])

    def backward(self, weights: Floats) -> Floats:
        """The gradient, (case, input), of weighted sums of the outputs."""
        if self.dense is not None:
            used = np.flatnonzero(weights.any(axis=0))  # often a few sensors of thousands
            return weights[:, used] @ self.dense[:, used].T
        gradient = self._through(self.per_voltage.T, "T", self.injected.T, weights)
        per_input, per_offset = np.hsplit(gradient + weights @ self.per_cause, [len(self.nominal)])
        return per_input + per_offset @ self.taps.offset_per_input

    @cached_property
    def outputs_per_offset(self) -> Floats:
        count, inputs = self.taps.offset_per_input.shape
        return self._effect(np.eye(count, inputs + count, inputs))

    @cached_property
    def balance(self) -> "PowerBalance":
        return PowerBalance(self)

    def _effect(self, causes: Floats) -> Floats:
        through_voltages = self._through(self.injected, "N", self.per_voltage, causes)
        return through_voltages + causes @ self.per_cause.T

    def _through(
        self, first: sparse.sparray, transposed: str, last: sparse.sparray, cases: Floats
    ) -> Floats:
        result, solve = np.empty((len(cases), last.shape[0])), self.factors.solve
        for some in _groups(len(cases)):
            result[some] = (last @ solve(first @ cases[some].T, transposed)).T
        return result


class PowerBalance:
    """The supply as what the loads use plus what the network loses, at the tangent's voltages.

    A passive network loses power at any voltages, so these losses are never negative. The
    voltages are linear in the *terms*: the causes, the square of the change in total load, and 1.
    """

    def __init__(self, tangent: Tangent) -> None:
        self.circuit, self.factors = tangent.circuit, tangent.factors
        self.load_share = tangent.load_share
        circuit, taps = self.circuit, self.circuit.taps
        # At no load the tangent leaves the loads a current, which the squared term takes away.
        unloaded = self.factors.solve(tangent.injected @ tangent.causes(-tangent.nominal[None]).T)
        left_over = sparse.csr_array(tangent.load_jacobian @ unloaded)
        self.injected = sparse.hstack([tangent.injected, left_over], format="csr")
        # The source's own impedance lies before the place where its supply is measured.
        source = selection(circuit.wire[circuit.supplies], len(circuit.voltage)).T
        rest = circuit.admittance + source @ circuit.transfer[circuit.supplies]
        rest -= taps.at.T @ taps.admittance @ taps.at
        self.admittance = sparse.block_diag([rest, taps.admittance], format="csr")
        self.loss_form: Floats | None = None
        if tangent.dense is not None:
            voltage, self.size_per_term = self._voltages(np.eye(self.injected.shape[1] + 1))
            self.loss_form = (np.conj(voltage) @ (self.admittance @ voltage.T)).real

    def supply(self, drawn_p: Floats, causes: Floats) -> Floats:
        """(step,) in MW."""
        terms = self._terms(causes)
        if self.loss_form is None:
            losses, size = np.empty(len(terms)), np.empty((len(terms), len(self.circuit.curve)))
            for some in _groups(len(terms)):
                voltage, size[some] = self._voltages(terms[some])
                losses[some] = (np.conj(voltage) * (voltage @ self.admittance.T)).real.sum(axis=1)
        else:
            losses = ((terms @ self.loss_form) * terms).sum(axis=1)
            size = terms @ self.size_per_term
        factor = active_factor(self.circuit.curve, np.maximum(size, 0))
        return drawn_p[:, 0] + ((drawn_p @ self.circuit.share.T) * factor).sum(axis=1) + losses

    def slopes(self, drawn_p: Floats, causes: Floats) -> Floats:
        """The gradient of `supply`, (step, cause), where `drawn_p` moves with the first causes."""
        circuit, taps, inputs = self.circuit, self.circuit.taps, len(self.load_share)
        voltage, size = self._voltages(self._terms(causes))
        below, above = (active_factor(circuit.curve, size.clip(0) + h) for h in (-1e-7, 1e-7))
        per_size = (drawn_p @ circuit.share.T) * (above - below) / 2e-7
        # A complex weight w on a voltage stands for the real part of w times its change.
        weights = np.conj(voltage) @ self.admittance + np.conj(voltage @ self.admittance.T)
        on_wires, behind = np.hsplit(weights, [len(circuit.voltage)])
        along = np.abs(circuit.leg_voltage) / circuit.leg_voltage / circuit.leg_kv
        on_wires = on_wires + behind @ taps.at + (per_size * along) @ circuit.legs
        parts = np.hstack([on_wires.real, -on_wires.imag])
        per_term = (self.injected.T @ self.factors.solve(parts.T, "T")).T

        slopes, unloading = per_term[:, :-1], causes[:, :inputs] @ self.load_share
        slopes[:, :inputs] += np.outer(2 * unloading * per_term[:, -1], self.load_share)
        slopes[:, inputs:] += (behind * (taps.at @ circuit.voltage)).real @ taps.tapped_by
        slopes[:, : drawn_p.shape[1]] += (above + below) / 2 @ circuit.share
        slopes[:, 0] += 1
        return np.asarray(slopes)

    def _terms(self, causes: Floats) -> Floats:
        unloading = causes[:, : len(self.load_share)] @ self.load_share
        return np.column_stack([causes, unloading**2, np.ones(len(causes))])

    def _voltages(self, terms: Floats) -> tuple[Phasors, Floats]:
        """The kV of the wires and then behind the taps, and each leg's over its rated voltage."""
        circuit, taps = self.circuit, self.circuit.taps
        real, imaginary = np.hsplit(self.factors.solve(self.injected @ terms[:, :-1].T).T, 2)
        voltage = real + 1j * imaginary + terms[:, -1:] * circuit.voltage
        offset = terms[:, len(self.load_share) : -2] @ taps.tapped_by.T
        behind = voltage @ taps.at.T + offset * (taps.at @ circuit.voltage)
        w = circuit.leg_voltage
        size = ((voltage @ circuit.legs.T) * (np.abs(w) / w)).real / circuit.leg_kv
        return np.hstack([voltage, behind]), size


def _real_map(direct: sparse.sparray, mirrored: sparse.sparray) -> sparse.csr_array:
    """The map x → direct·x + mirrored·conj(x), on real parts and then imaginary parts."""
    plus, minus = direct + mirrored, direct - mirrored
    return sparse.block_array([[plus.real, -minus.imag], [plus.imag, minus.real]], format="csr")


def _groups(cases: int) -> list[slice]:
    return [slice(first, first + _SOLVED_TOGETHER) for first in range(0, cases, _SOLVED_TOGETHER)]


def _outputs(
    circuit: Kirchhoff, current_per_offset: sparse.csr_array
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """How the outputs change with the voltages, and with the causes at fixed voltages."""
    nodes, branches = len(circuit.drawn), len(circuit.wire)
    at = selection(circuit.wire, len(circuit.voltage))
    sending = at @ circuit.voltage
    flow = _real_map(scaled(np.conj(circuit.current), at), scaled(sending, circuit.transfer.conj()))
    rise = scaled(2 * np.conj(circuit.points @ circuit.voltage) / circuit.kv**2, circuit.points)
    total = selection(np.where(circuit.supplies, 0, -1), nodes).T
    to_flows = sparse.vstack([total, sparse.eye_array(branches)])
    squared = sparse.hstack([rise.real, -rise.imag])
    per_voltage = sparse.vstack([to_flows @ flow[:branches], to_flows @ flow[branches:], squared])

    own = selection(np.r_[:nodes, nodes + branches : 2 * nodes + branches], per_voltage.shape[0]).T
    tapped = to_flows @ scaled(sending, (circuit.taps.in_branch.T @ current_per_offset).conj())
    unmoved = sparse.csr_array((len(circuit.kv), tapped.shape[1]))
    per_cause = sparse.hstack([own, sparse.vstack([tapped.real, tapped.imag, unmoved])])
    return per_voltage.tocsr(), per_cause.tocsr()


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


# Kept beside each network, not in it, since factors can be neither pickled nor copied.
_TANGENTS: WeakKeyDictionary[Network, Tangent] = WeakKeyDictionary()


def tangent_of(network: Network) -> Tangent:
    if network not in _TANGENTS:
        _TANGENTS[network] = Tangent(network)
    return _TANGENTS[network]


class ThreePhase:
    """The tangent as a `GridModel`. A customer's own flow is its draw, at its rated voltage."""

    def __init__(self, feeder: Feeder, network: Network) -> None:
        self.feeder, self._tangent = feeder, tangent_of(network)
        self.reach = self._tangent.reach

    def response(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        return self._split(self._tangent.forward(np.hstack([drawn_p, drawn_q])))

    def state(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        return self._split(self._outputs(drawn_p, drawn_q))

    def gradient(self, weights: GridState) -> tuple[Floats, Floats]:
        stacked = np.hstack([weights.flow_p, weights.flow_q, weights.squared_voltage])
        per_p, per_q = np.hsplit(self._tangent.backward(stacked), 2)
        return per_p, per_q

    def supply(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        per_p, per_q = np.split(self._tangent.per_supply, 2)
        return drawn_p @ per_p + drawn_q @ per_q + self._tangent.unloaded[0]

    def settled(self, drawn_p: Floats, drawn_q: Floats) -> GridState:
        outputs = self._outputs(drawn_p, drawn_q)
        causes, correction, _ = self._settled_causes(drawn_p, drawn_q)
        if correction.any():
            outputs += correction @ self._tangent.outputs_per_offset
        outputs[:, 0] = self._tangent.balance.supply(drawn_p, causes)
        return self._split(outputs)

    def extra_supply(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        causes, _, _ = self._settled_causes(drawn_p, drawn_q)
        return self._tangent.balance.supply(drawn_p, causes) - self.supply(drawn_p, drawn_q)

    def extra_slopes(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        tangent = self._tangent
        causes, _, at_end = self._settled_causes(drawn_p, drawn_q)
        slopes = np.empty(causes.shape)
        for some in _groups(len(causes)):
            slopes[some] = tangent.balance.slopes(drawn_p[some], causes[some])
        per_input, per_offset = np.hsplit(slopes, [len(tangent.nominal)])
        for ended in np.unique(at_end, axis=0):
            steps = (at_end == ended).all(axis=1)
            per_input[steps] += per_offset[steps] @ tangent.taps.corrected_slopes(ended)
        return per_input - tangent.per_supply

    def taps_at_end(self, drawn_p: Floats, drawn_q: Floats) -> Ints:
        _, at_end = self._tangent.taps.correction(self._tangent.change(drawn_p, drawn_q))
        return np.count_nonzero(at_end, axis=1)

    def _settled_causes(self, drawn_p: Floats, drawn_q: Floats) -> tuple[Floats, Floats, Bools]:
        """The causes with every tap in its range, and then `LinearTaps.correction`."""
        change = self._tangent.change(drawn_p, drawn_q)
        correction, at_end = self._tangent.taps.correction(change)
        causes = self._tangent.causes(change)
        causes[:, change.shape[1] :] += correction
        return causes, correction, at_end

    def _outputs(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        return self._tangent.outputs(np.hstack([drawn_p, drawn_q]))

    def _split(self, outputs: Floats) -> GridState:
        flows = self._tangent.flows
        return GridState(*np.hsplit(outputs, [flows, 2 * flows]))
