"""The AC power flow, in batches: by power-grid-model, or for three phases by OpenDSS."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from simulator.arrays import Bools, Floats, Ints
from simulator.errors import InputError, require
from simulator.grid.feeder import Feeder
from simulator.grid.lindistflow import LinDistFlow
from simulator.grid.network import Network, Phasors

_BATCH_CELLS = 500_000  # steps times nodes in one call, which bounds the memory
_TOLERANCE = 1e-9  # per-unit voltage
# A line whose impedance is below this share of the largest would spoil the admittance matrix.
_NEGLIGIBLE = 1e-7
# The first method factorises once and is quick. The second takes the steps close to collapse.
_METHODS = ("iterative_current", "newton_raphson")
# On 1 kV and 1 MVA, an ohm is one per unit.
_VOLTS, _WATTS = 1e3, 1e6
_STIFF_SOURCE_VA = 1e30


@dataclass(frozen=True, eq=False)
class AcState:
    """A step that has no solution is NaN throughout, and False in `converged`."""

    flow_p: Floats  # (step, line), MW at the sending end; line charging counts as a node's shunt
    flow_q: Floats  # Mvar
    voltage: Floats  # (step, point), per-unit magnitude
    substation_p: Floats  # (step,), MW supplied
    substation_q: Floats  # Mvar
    losses: Floats  # (step,), MW in lines, transformers and shunts
    converged: Bools  # (step,)


def ac_flow(feeder: Feeder, drawn_p: Floats, drawn_q: Floats) -> AcState:
    """Solve each step. `drawn_p` and `drawn_q` are load less DER output, (step, node).

    They are in MW and Mvar and leave out the feeder's shunts, which are constant admittances.
    """
    drawn_p, drawn_q = np.atleast_2d(drawn_p), np.atleast_2d(drawn_q)
    steps, count = len(drawn_p), len(feeder.nodes)
    if not drawn_p.shape == drawn_q.shape == (steps, count):
        raise InputError(
            f"ac_flow: drawn_p is {drawn_p.shape} and drawn_q is {drawn_q.shape}. "
            f"Both must be (step, node), with the {count} nodes of {feeder.name}."
        )
    if feeder.network:
        return _three_phase_flow(feeder.network, drawn_p + 1j * drawn_q)
    circuit = _refer_to_root(feeder)
    model = _model(circuit, feeder.root_voltage)
    upstream = np.maximum(feeder.parent, 0)
    flow_p, flow_q, magnitude = (np.empty((steps, count)) for _ in range(3))
    size = max(1, _BATCH_CELLS // count)
    for first in range(0, steps, size):
        batch = slice(first, first + size)
        with np.errstate(invalid="ignore", over="ignore"):
            power = drawn_p[batch] + 1j * drawn_q[batch]
            voltage = _voltages(model, power @ circuit.members)[:, circuit.bus]
            # Summing currents also gives the flow on lines that have no impedance.
            current = (np.conj(power / voltage) + circuit.shunt * voltage) @ circuit.subtree.T
            flow = voltage[:, upstream] * np.conj(current)
        flow_p[batch], flow_q[batch] = flow.real, flow.imag
        magnitude[batch] = np.abs(voltage) * circuit.ratio
    converged = ~np.isnan(magnitude[:, 0])
    return AcState(
        flow_p=flow_p[:, 1:],
        flow_q=flow_q[:, 1:],
        voltage=magnitude,
        substation_p=flow_p[:, 0],
        substation_q=flow_q[:, 0],
        losses=flow_p[:, 0] - np.where(converged[:, None], drawn_p, 0).sum(axis=1),
        converged=converged,
    )


def _three_phase_flow(network: Network, drawn: Phasors) -> AcState:
    """A run file holds no script for OpenDSS, so there the same equations are solved directly."""
    from simulator.grid.readers.opendss.replay import solve_in_opendss
    from simulator.grid.three_phase import tangent_of

    tangent, parts = tangent_of(network), []
    solve = partial(solve_in_opendss, network) if network.script else tangent.circuit.solve
    size = max(1, _BATCH_CELLS // len(network.points))
    for batch in np.split(drawn, range(size, len(drawn), size)):
        with np.errstate(all="ignore"):
            start = tangent.taps.nearest_positions(tangent.change(batch.real, batch.imag))
            solved, taps = solve(batch, start)
            parts.append(tangent.circuit.measure(solved, batch, taps))
    flow, voltage = map(np.vstack, zip(*parts, strict=True))
    converged = np.isfinite(voltage).all(axis=1)
    flow[~converged], voltage[~converged] = complex(np.nan, np.nan), np.nan
    used = flow[:, 1 : drawn.shape[1]].real.sum(axis=1) + drawn[:, 0].real
    return AcState(
        flow_p=flow[:, 1:].real,
        flow_q=flow[:, 1:].imag,
        voltage=voltage,
        substation_p=flow[:, 0].real,
        substation_q=flow[:, 0].imag,
        losses=flow[:, 0].real - used,
        converged=converged,
    )


@dataclass(frozen=True)
class _Circuit:
    """The feeder with no taps, in which nodes joined without impedance share a bus."""

    ratio: Floats  # (node,), the true voltage over the voltage in this circuit
    shunt: Phasors  # (node,), admittance
    bus: Ints  # (node,)
    members: sparse.csr_array  # (node, bus)
    subtree: Any  # (node, node)
    feeding_bus: Ints  # (bus - 1,), for each bus but the first
    impedance: Phasors  # (bus - 1,)


def _refer_to_root(feeder: Feeder) -> _Circuit:
    linear = LinDistFlow(feeder)
    impedance = np.r_[0, feeder.resistance + 1j * feeder.reactance] / linear.gain
    solid = np.abs(impedance) <= _NEGLIGIBLE * np.abs(impedance).max()
    count = len(feeder.nodes)
    head = np.where(solid, np.maximum(feeder.parent, 0), np.arange(count))
    for _ in range(count.bit_length()):
        head = head[head]
    heads, bus = np.unique(head, return_inverse=True)
    return _Circuit(
        ratio=np.sqrt(linear.gain),
        shunt=(feeder.shunt_p - 1j * feeder.shunt_q) * linear.gain,
        bus=bus,
        members=sparse.csr_array((np.ones(count), (np.arange(count), bus))),
        subtree=linear.subtree,
        feeding_bus=bus[feeder.parent[heads[1:]]],
        impedance=impedance[heads[1:]],
    )


def _library() -> Any:
    return require("power_grid_model", "ac", "The AC power flow")


def _model(circuit: _Circuit, root_voltage: float) -> Any:
    library = _library()
    count = len(circuit.impedance) + 1
    buses = np.arange(count)
    shunt = circuit.shunt @ circuit.members
    line = {"from_node": circuit.feeding_bus, "to_node": buses[1:], "from_status": 1}
    line |= {"to_status": 1, "r1": circuit.impedance.real, "x1": circuit.impedance.imag}
    load = {"node": buses, "status": 1, "type": library.LoadGenType.const_power}
    components: dict[str, tuple[int, dict[str, Any]]] = {
        "node": (count, {"u_rated": _VOLTS}),
        "line": (count - 1, {**line, "c1": 0, "tan1": 0}),
        "sym_load": (count, {**load, "p_specified": 0, "q_specified": 0}),
        "shunt": (count, {"node": buses, "status": 1, "g1": shunt.real, "b1": shunt.imag}),
        "source": (1, {"node": 0, "status": 1, "u_ref": root_voltage, "sk": _STIFF_SOURCE_VA}),
    }
    data = {}
    for block, (component, (size, fields)) in enumerate(components.items()):
        data[component] = library.initialize_array("input", component, size)
        for name, value in {"id": block * count + np.arange(size), **fields}.items():
            data[component][name] = value
    return library.PowerGridModel(data)


def _voltages(model: Any, power: Phasors) -> Phasors:
    """The voltage at each bus for each row of `power`, or NaN where there is no solution."""
    library = _library()
    voltage = np.full(power.shape, np.nan, dtype=complex)
    # power-grid-model would read a NaN as "unchanged".
    pending = np.flatnonzero(np.isfinite(power).all(axis=1))
    for method in _METHODS:
        if not len(pending):
            break
        loads = {
            "p_specified": np.ascontiguousarray(power[pending].real * _WATTS),
            "q_specified": np.ascontiguousarray(power[pending].imag * _WATTS),
        }
        nodes = model.calculate_power_flow(
            update_data={"sym_load": loads},
            calculation_method=library.CalculationMethod[method],
            error_tolerance=_TOLERANCE,
            max_iterations=40,
            output_component_types={"node": ["u_pu", "u_angle"]},
            continue_on_batch_error=True,
        )["node"]
        found = nodes["u_pu"] * np.exp(1j * nodes["u_angle"])
        solved = np.isfinite(found).all(axis=1)
        if model.batch_error is not None:
            solved[model.batch_error.failed_scenarios] = False
        voltage[pending[solved]] = found[solved]
        pending = pending[~solved]
    return voltage
