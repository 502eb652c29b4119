"""Loads and generators that respond to voltage, held at what they do in the file's power flow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError, listing
from simulator.grid.ac import ac_flow
from simulator.grid.readers.generators import Dispatchable
from simulator.grid.tree import RawFeeder, build_feeder, root_first

# From each node's voltage to the arrays of `RawFeeder.values` that it changes.
VoltageResponse = Callable[[Floats], dict[str, Floats]]

_TOLERANCE = 1e-8  # per-unit voltage; `ac_flow` solves to a tenth of this
_MOST_ITERATIONS = 60
_PROBE = 1e-3  # of the whole load: the reactive step that measures how voltages respond


@dataclass(frozen=True)
class VoltageHolder:
    """A generator that varies its reactive power to hold a voltage."""

    label: str
    node: int
    voltage: float  # per unit
    q_min: float  # Mvar; NaN or infinite for no limit
    q_max: float
    limited: bool = False  # by default, power flows pass over these limits


def freeze(
    raw: RawFeeder,
    units: Sequence[Dispatchable],
    holders: Sequence[VoltageHolder],
    response: VoltageResponse | None,
) -> tuple[RawFeeder, Floats]:
    """The network as it stands with `units` at their set-points, and each node's voltage.

    A holder's reactive power becomes a shunt, which no load pattern or `load_scale` multiplies.
    """
    voltage, held_q = _solve(raw, units, holders, response)
    values = {**raw.values, **(response(voltage) if response else {})}
    at = np.array([holder.node for holder in holders], dtype=int)
    values["shunt_q"] = values["shunt_q"] - np.bincount(at, held_q, len(voltage)) / voltage**2
    notes = list(raw.notes)
    held = list(zip(holders, held_q, strict=True))
    if outputs := listing(f"{holder.label} at {q:.4g} Mvar" for holder, q in held):
        notes.append(
            f"assumed: {outputs}, as in the file's own power flow: fixed active power and a fixed "
            "shunt, which hold no voltage at any other load or dispatch"
        )
    if names := listing(holder.label for holder, q in held if q < holder.q_min or q > holder.q_max):
        notes.append(f"ignored: the reactive limits of {names}, which that flow breaks")
    return replace(raw, values=values, notes=notes), voltage


def _solve(
    raw: RawFeeder,
    units: Sequence[Dispatchable],
    holders: Sequence[VoltageHolder],
    response: VoltageResponse | None,
) -> tuple[Floats, Floats]:
    """Each node's voltage and each holder's Mvar, by Newton's method around the AC power flow."""
    feeder, count = build_feeder(raw), len(raw.nodes)
    order = root_first(count, raw.sources[0])
    dispatched = np.zeros(count, dtype=complex)
    for unit in units:
        dispatched[unit.node] += unit.set_point
    at = np.array([holder.node for holder in holders], dtype=int)
    target = np.array([holder.voltage for holder in holders])
    low = np.array([holder.q_min if holder.limited else np.nan for holder in holders])
    high = np.array([holder.q_max if holder.limited else np.nan for holder in holders])
    probe = _PROBE * (np.abs(feeder.load_p).sum() + np.abs(feeder.solar_p).sum() or 1.0)
    # Row 0 is the flow itself, and each later row probes one holder.
    probes = np.zeros((1 + len(at), count))
    probes[1 + np.arange(len(at)), at] = probe

    voltage, held_q = np.ones(count), np.zeros(len(at))
    for _ in range(_MOST_ITERATIONS):
        held_q = np.fmin(np.fmax(held_q, low), high)
        values = {**raw.values, **(response(voltage) if response else {})}
        draw = values["load_p"] - values["solar_p"] + 1j * values["load_q"] - dispatched
        draw = (draw - 1j * (np.bincount(at, held_q, count) + probes))[:, order]
        state = ac_flow(feeder, draw.real, draw.imag)
        if not state.converged.all():
            break
        found = state.voltage[:, np.argsort(order)]
        moved, voltage = np.abs(found[0] - voltage).max(), found[0]
        shortfall = target - voltage[at]
        at_limit = np.where(shortfall > 0, held_q >= high, held_q <= low)
        free = np.flatnonzero(~at_limit)
        if max(moved, np.abs(shortfall[free]).max(initial=0.0)) < _TOLERANCE:
            return voltage, held_q
        slopes = (found[1 + free][:, at[free]] - voltage[at[free]]).T / probe
        held_q[free] += np.linalg.lstsq(slopes, shortfall[free], rcond=1e-9)[0]
    held = f" at the voltages that {listing(h.label for h in holders)} hold" if holders else ""
    raise InputError(
        f"{raw.where}: the power flow has no solution{held}, so there is no state to freeze. "
        "Check the loads and the voltage set-points."
    )
