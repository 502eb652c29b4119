"""How much each home with a battery may import and export, from the feeder and public data alone.

The limits hold for any mix of draws within them. Each of the feeder's limits is shared among the
homes that can push on it, in proportion to their nominal loads, and a home gets its least share.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.grid.feeder import Feeder
from simulator.grid.model import GridState
from simulator.mechanisms.base import Reactive
from simulator.solving.limits import Limits, der_range

_ENTRIES = 2_000_000
_NEGLIGIBLE = 1e-9  # MW of a limit's room for each MW drawn
_SPARE = 0.999  # of each share is used, so that rounding breaks no limit
_AMPLE = 10.0  # times its nominal load: a home that may draw this much needs no help from DERs
_NEEDED, _FOR_IMPORTS = 2.0, 0.8  # imports of so many nominal loads may take this much of a limit
_DER_SHARES = (0.25, 0.5, 0.75, 1.0)  # of their range, tried where idle DERs leave too little room


@dataclass(frozen=True)
class DrawLimits:
    imports: Floats  # (home,), MW; infinite where the feeder sets no limit
    exports: Floats
    broken: list[str]  # the feeder's limits that no limit on these homes could keep


def draw_limits(feeder: Feeder, reactive: Reactive, homes: Ints, solar_peak: Floats) -> DrawLimits:
    """Limits within which the draws of `homes`, which are nodes, always have a feasible dispatch.

    Every other node is taken to use anything from nothing to its nominal load, and to generate
    anything up to its nominal output plus `solar_peak`, which is (node,) in MW.
    """
    limits, count = Limits(feeder), len(feeder.nodes)
    matrix = limits.matrix[:, limits.flow_p.start : limits.voltage.stop]
    rows = np.flatnonzero(abs(matrix).sum(axis=1))
    matrix = matrix[rows]
    nominal = np.divide(feeder.load_q, feeder.load_p, out=np.zeros(count), where=feeder.load_p != 0)
    ratio = np.where(reactive.metered, nominal, reactive.ratio)

    def values(state: GridState) -> Floats:
        return (matrix @ np.hstack([state.flow_p, state.flow_q, state.squared_voltage]).T).T

    def pushes(nodes: Ints) -> Iterator[tuple[slice, Floats]]:
        """How far a MW drawn at each node moves each row, a few nodes at a time."""
        most = max(_ENTRIES // max(matrix.shape), 1)
        for first in range(0, len(nodes), most):
            some = nodes[first : first + most]
            drawn = np.zeros((len(some), count))
            drawn[np.arange(len(some)), some] = 1.0
            push = values(limits.grid.response(drawn, drawn * ratio))
            yield slice(first, first + most), np.where(abs(push) > _NEGLIGIBLE, push, 0.0)

    def reach(nodes: Ints, imports: Floats, exports: Floats) -> Floats:
        """The most that these imports move each row, and the same for the exports, (2, row)."""
        total = np.zeros((2, len(rows)))
        for some, push in pushes(nodes):
            total += imports[some] @ np.maximum(push, 0), exports[some] @ np.maximum(-push, 0)
        return total

    loads = np.maximum(feeder.load_p, 0)
    generation = feeder.solar_p + solar_peak + loads - feeder.load_p
    others = np.setdiff1d(np.flatnonzero(loads + generation), homes)
    lower, upper = (np.where(feeder.has_der, end, 0.0) for end in der_range(feeder))
    idle, upper = np.clip(0.0, lower, upper), np.minimum(upper, 1e6 * limits.unit)
    outputs = np.array([idle, *(idle + share * (upper - idle) for share in _DER_SHARES)])
    fixed_q = np.where(reactive.metered, 0.0, reactive.offset)
    rooms = limits.bound[rows] - values(
        limits.grid.state(-outputs, fixed_q - outputs * feeder.tan_phi)
    )
    rooms -= reach(others, loads[others], generation[others]).sum(axis=0)

    weights = np.where(loads[homes] > 0, loads[homes], limits.unit)
    kept = rooms >= -limits.tolerance / 2
    usable = np.where(kept, _SPARE * np.maximum(rooms, 0), np.inf)
    import_shares, export_shares = _shares(usable, *reach(homes, weights, weights))
    # Of the DERs' outputs, take the one that keeps the most limits and then leaves the most room.
    least = import_shares.min(axis=1, initial=_AMPLE)
    best = max(range(len(outputs)), key=lambda k: (kept[k].sum(), least[k]))

    imports, exports = np.empty((2, len(homes)))
    for some, push in pushes(homes):
        imports[some] = np.where(push > 0, import_shares[best], np.inf).min(axis=1, initial=np.inf)
        exports[some] = np.where(push < 0, export_shares[best], np.inf).min(axis=1, initial=np.inf)
    return DrawLimits(
        imports * weights,
        exports * weights,
        limits.describe(rows[~kept[best]]),
    )


def _shares(room: Floats, by_imports: Floats, by_exports: Floats) -> tuple[Floats, Floats]:
    """The multiples of their nominal loads that homes may import, and export, for each row.

    On three phases, imports on one and exports on another push on the same row. Imports come first
    up to a point, since a battery that cannot import covers nothing.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = np.minimum(_NEEDED, _FOR_IMPORTS * room / by_imports)
        imports = np.where(by_imports > 0, np.maximum(room / (by_imports + by_exports), needed), 0)
        exports = np.where(np.isfinite(room), (room - imports * by_imports) / by_exports, np.inf)
    return np.where(by_imports > 0, imports, np.inf), np.where(by_exports > 0, exports, np.inf)
