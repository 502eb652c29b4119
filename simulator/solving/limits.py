"""Every limit of a feeder as one row of `matrix @ state <= bound`.

The state of a step is [DER output | flow_p | flow_q | squared voltage | pins], and its inputs
are [load_p | load_q | pins]. A pin is a value at which a line's active flow is held. Rows are
scaled so that an excess of 1 takes about 1 MW to undo.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints
from simulator.errors import InputError
from simulator.grid.feeder import Feeder
from simulator.grid.model import GridState
from simulator.grid.physics import grid_model

GENERATOR, VOLTAGE, FLOW, PIN = range(4)
FACETS = np.radians(np.arange(15, 360, 30))  # normals of the 12-gon inside a line's circle
APOTHEM = float(np.cos(np.radians(15)))

_DENSE_ENTRIES = 40_000
_KNOWN_ENTRIES = 20_000_000
_SMALL_STATE = 150  # up to this many entries, the state is quickest as a matrix product
_SCREEN_STEPS = 16


@dataclass(frozen=True)
class Rows:
    """Some limits in terms of the decision: `output @ DER output <= room - inputs @ step's`."""

    index: Ints
    output: Floats  # (row, DER)
    inputs: Floats  # (row, input)
    room: Floats

    def right_side(self, inputs: Floats) -> Floats:
        return self.room - inputs @ self.inputs.T

    def unalike(self) -> Ints:
        """Drop each row that is nearly parallel to one before it, which will likely cover it.

        Voltage limits along one branch break together, and each has a term for every DER.
        """
        unit = self.output / np.maximum(np.linalg.norm(self.output, axis=1, keepdims=True), 1e-300)
        return self.index[~np.tril(unit @ unit.T > 0.9, -1).any(axis=1)]


def der_range(
    feeder: Feeder, reserve_p: Floats | float = 0.0, reserve_q: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """The active output, (node,), that keeps these reserves when reactive output is tanφ·p.

    Where there is none, the lower end is above the upper.
    """
    low_q, high_q = feeder.q_min + reserve_q, feeder.q_max - reserve_q
    tied = feeder.tan_phi != 0
    slope = np.where(tied, feeder.tan_phi, 1.0)
    one, other = np.where(slope > 0, low_q, high_q), np.where(slope > 0, high_q, low_q)
    free = np.where((low_q <= 0) & (high_q >= 0), np.inf, -np.inf)
    lower = np.maximum(feeder.p_min + reserve_p, np.where(tied, one / slope, -free))
    upper = np.minimum(feeder.p_max - reserve_p, np.where(tied, other / slope, free))
    with np.errstate(invalid="ignore"):
        rounding = (lower > upper) & (lower - upper < 1e-12 * np.abs(upper))  # of q/tanφ
    point = np.clip(upper, feeder.p_min, feeder.p_max)
    return np.where(rounding, point, lower), np.where(rounding, point, upper)


class Limits:
    def __init__(self, feeder: Feeder, pinned: Ints | None = None) -> None:
        self.feeder = feeder
        self.grid = grid_model(feeder)
        self.ders = np.flatnonzero(feeder.has_der)
        self.pinned = np.zeros(0, dtype=int) if pinned is None else pinned
        loads = np.abs(feeder.load_p[feeder.load_p != 0])
        # Solvers work in these units, so that a street and a town are equally well scaled.
        self.unit = float(loads.mean()) if len(loads) else 1.0
        self.price = float(np.abs(feeder.cost).max()) or 1.0
        self.tolerance = 1e-6 * self.unit  # a smaller excess is the solver's, not a violation
        first = np.eye(1, len(feeder.flows))
        supply = GridState(first, 0 * first, np.zeros((1, len(feeder.points))))
        per_p, per_q = self.grid.gradient(supply)
        spared = (per_p + per_q * feeder.tan_phi)[0]  # of the substation, by a MW of each DER
        self.premium = (feeder.cost - feeder.cost[0] * spared)[self.ders]  # $/MWh

        lower, upper = (end[self.ders] for end in der_range(feeder))
        if (lower > upper).any():
            node = feeder.nodes[self.ders[np.argmax(lower > upper)]]
            raise InputError(
                f"feeder {feeder.name}, DER at node {node!r}: no active output within its limits "
                "gives a reactive output, tanφ times it, within its reactive limits. Widen them."
            )
        self.lower = np.maximum(lower, -1e6 * self.unit)
        self.upper = np.minimum(upper, 1e6 * self.unit)
        self._build()
        self._known_rows: dict[int, tuple[Floats, Floats, float]] = {}
        self._affine: tuple[Floats, Floats, Floats] | None = None
        if (size := self.matrix.shape[1]) <= _SMALL_STATE:
            by_output, by_input = self.slopes(np.eye(size))
            idle = self.state(0 * by_output[:1], 0 * by_input[:1])
            self._affine = by_output.T.copy(), by_input.T.copy(), idle

    def _build(self) -> None:
        feeder, grid = self.feeder, self.grid
        ders, flows, points = len(self.ders), len(feeder.flows), len(feeder.points)
        p, q, u, pins = np.cumsum([ders, flows, flows, points]).tolist()
        self.flow_p, self.flow_q, self.voltage = slice(p, q), slice(q, u), slice(u, pins)
        self.own_flow = slice(p, p + len(feeder.nodes))
        root, lines = np.zeros(1, dtype=int), np.arange(1, flows)
        fed = np.flatnonzero(feeder.limited)
        per_u = 1 / np.maximum(grid.reach[fed], 1e-7 / self.unit)
        groups: list[list[Any]] = []

        def add(kind: int, text: str, node: Ints, bound: Any, *terms: tuple[Any, Any]) -> None:
            """Rows of at most two terms, each a (column, coefficient)."""
            first, second = (*terms, (0, 0.0))[:2]
            self._texts.append(text)
            parts = np.broadcast_arrays(kind, len(groups), node, bound, *first, *second)
            groups.append([part[np.isfinite(parts[3])] for part in parts])

        self._texts: list[str] = []
        each = np.arange(ders)
        add(GENERATOR, "the lower limit of the DER at {}", self.ders, -self.lower, (each, -1.0))
        add(GENERATOR, "the upper limit of the DER at {}", self.ders, self.upper, (each, 1.0))
        for name, at, low, high in (
            ("active", p, feeder.p_min, feeder.p_max),
            ("reactive", q, feeder.q_min, feeder.q_max),
        ):
            add(GENERATOR, f"the substation's lower {name} limit", root, -low[0], (at, -1.0))
            add(GENERATOR, f"the substation's upper {name} limit", root, high[0], (at, 1.0))
        low_u, high_u = np.maximum(feeder.v_min[fed], 0) ** 2, feeder.v_max[fed] ** 2
        add(VOLTAGE, "the lower voltage limit at {}", fed, -low_u * per_u, (u + fed, -per_u))
        add(VOLTAGE, "the upper voltage limit at {}", fed, high_u * per_u, (u + fed, per_u))
        for angle in FACETS:
            terms = (p + lines, np.cos(angle)), (q + lines, np.sin(angle))
            add(FLOW, "the rating of line {}", lines, APOTHEM * feeder.rating, *terms)
        for sign in (1.0, -1.0):
            held = (p + self.pinned, sign), (pins + np.arange(len(self.pinned)), -sign)
            add(PIN, "the perturbed flow of line {}", self.pinned, 0.0, *held)

        self.kind, self._group, self.node, self.bound, column, value, column_2, value_2 = (
            np.concatenate(parts) for parts in zip(*groups, strict=True)
        )
        row = np.arange(len(self.bound))
        self.matrix = sparse.csr_array(
            (np.r_[value, value_2], np.array([np.r_[row, row], np.r_[column, column_2]], np.int32)),
            shape=(len(row), pins + len(self.pinned)),
        )
        self.der_rows = row[: 2 * ders]
        small = np.prod(self.matrix.shape) <= _DENSE_ENTRIES
        self._matrix: Any = self.matrix.toarray() if small else self.matrix
        self._magnitude = abs(self._matrix)

    def describe(self, rows: Ints) -> list[str]:
        """The limits in words, each once."""
        return list(dict.fromkeys(map(self._name, rows.tolist())))

    def breaches(self, state: Floats) -> list[str]:
        """Each limit that one state breaks, the worst first, and by how much in its own unit."""
        excess = self.values(state[None])[0] - self.bound
        found: dict[str, str] = {}
        for row in np.argsort(-excess)[: int((excess > self.tolerance / 2).sum())].tolist():
            name, amount, unit = self._name(row), excess[row], "MW"
            if self.kind[row] == VOLTAGE:
                point, feeder = self.node[row], self.feeder
                voltage = np.sqrt(max(state[self.voltage][point], 0))
                amount = max(feeder.v_min[point] - voltage, voltage - feeder.v_max[point])
                unit = "pu"
            elif self.kind[row] == FLOW or "reactive" in self._texts[self._group[row]]:
                unit = "MVA" if self.kind[row] == FLOW else "Mvar"
            found.setdefault(name, f"{name} by {amount:.3g} {unit}")
        return list(found.values())

    def _name(self, row: int) -> str:
        names = self.feeder.points if self.kind[row] == VOLTAGE else self.feeder.flows
        return self._texts[self._group[row]].format(repr(names[self.node[row]]))

    def at_nodes(self, output: Floats) -> Floats:
        """Spread (step, DER) over (step, node)."""
        spread = np.zeros((len(output), len(self.feeder.nodes)))
        spread[:, self.ders] = output
        return spread

    def base_cost(self, inputs: Floats) -> Floats:
        """The cost, $/h, if the substation supplied everything."""
        nodes = len(self.feeder.nodes)
        supply = self.grid.supply(inputs[:, :nodes], inputs[:, nodes : 2 * nodes])
        return self.feeder.cost[0] * supply

    def cost(self, output: Floats, inputs: Floats) -> Floats:
        return self.base_cost(inputs) + output @ self.premium

    def state(self, output: Floats, inputs: Floats) -> Floats:
        if self._affine is not None:
            by_output, by_input, idle = self._affine
            state = inputs @ by_input
            state += output @ by_output
            state += idle
            return state
        nodes, made = len(self.feeder.nodes), self.at_nodes(output)
        drawn_q = inputs[:, nodes : 2 * nodes] - made * self.feeder.tan_phi
        grid = self.grid.state(inputs[:, :nodes] - made, drawn_q)
        return _stack(output, grid, inputs[:, 2 * nodes :])

    def response(self, output: Floats) -> Floats:
        """The change in the state from a change in DER output, (case, DER)."""
        made = self.at_nodes(output)
        grid = self.grid.response(-made, -made * self.feeder.tan_phi)
        return _stack(output, grid, np.zeros((len(output), len(self.pinned))))

    def push(self, changes: Floats) -> Floats:
        """The most that any one of these changes of load, (case, input), moves each row."""
        made = np.zeros((len(changes), len(self.ders)))
        change = self.grid.response(*np.hsplit(changes, 2))
        return np.asarray(np.abs(self.values(_stack(made, change, made[:, :0]))).max(axis=0))

    def tightened(self, margin: Floats) -> "Limits":
        """These limits, each nearer by its margin, and with no prices: any dispatch will do."""
        tight, (low, high) = copy.copy(self), margin[self.der_rows].reshape(2, -1)
        tight.bound, tight.premium, tight._known_rows = self.bound - margin, 0 * self.premium, {}
        tight.lower = self.lower + low
        tight.upper = np.maximum(self.upper - high, tight.lower)
        return tight

    def values(self, state: Floats) -> Floats:
        """The left side of every row, (step, row)."""
        if isinstance(self._matrix, np.ndarray):
            return state @ self._matrix.T
        return (self._matrix @ state.T).T  # spares scipy two transposes of the matrix

    def excess(self, state: Floats, margin: Floats | float = 0.0) -> tuple[Ints, Floats]:
        """The rows that may come within `margin` of their bound, and how far past it they are.

        Rows that the extremes of the batch keep clear of are never evaluated step by step.
        """
        if len(state) <= _SCREEN_STEPS:
            return np.arange(len(self.bound)), self.values(state) - self.bound
        high, low = state.max(axis=0), state.min(axis=0)
        reach = (self._matrix @ (high + low) + self._magnitude @ (high - low)) / 2
        rows = np.flatnonzero(reach + margin > self.bound)
        return rows, state @ self._matrix[rows].T - self.bound[rows]

    def violation(self, state: Floats) -> Floats:
        """Each step's worst breach of a limit in MW, or zero."""
        worst = self.excess(state)[1].max(axis=1, initial=0.0)
        return np.where(worst > self.tolerance, worst, 0.0)

    def grid_violation(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        """The same, for the lines, voltages and substation alone."""
        idle = np.tile(self.lower, (len(drawn_p), 1))
        return self.violation(_stack(idle, self.grid.state(drawn_p, drawn_q), drawn_p[:, :0]))

    def rows(self, index: Ints) -> Rows:
        """These rows with the grid's equations substituted in."""
        if len(self._known_rows) * self.matrix.shape[1] > _KNOWN_ENTRIES:
            self._known_rows = {}
        if new := [row for row in index.tolist() if row not in self._known_rows]:
            self._substitute(new)
        known = [self._known_rows[row] for row in index.tolist()]
        inputs = 2 * len(self.feeder.nodes) + len(self.pinned)
        return Rows(
            index,
            np.array([k[0] for k in known]).reshape(len(index), len(self.ders)),
            np.array([k[1] for k in known]).reshape(len(index), inputs),
            np.array([k[2] for k in known]),
        )

    def slopes(self, functions: Floats) -> tuple[Floats, Floats]:
        """Linear functions of the state, (function, state), by DER output and by input."""
        parts = (functions[:, part] for part in (self.flow_p, self.flow_q, self.voltage))
        per_p, per_q = self.grid.gradient(GridState(*parts))
        drawn = (per_p + per_q * self.feeder.tan_phi)[:, self.ders]
        inputs = np.hstack([per_p, per_q, functions[:, self.voltage.stop :]])
        return functions[:, : len(self.ders)] - drawn, inputs

    def _substitute(self, rows: list[int]) -> None:
        output, inputs = self.slopes(self.matrix[rows].toarray())
        idle = self.state(np.zeros((1, len(self.ders))), np.zeros((1, inputs.shape[1])))
        room = self.bound[rows] - self.matrix[rows] @ idle[0]
        self._known_rows.update(zip(rows, zip(output, inputs, room, strict=True), strict=True))

    def worst_rows(self, excess: Floats, known: Ints) -> Ints:
        """The few broken rows, outside `known`, that are most worth adding to a program."""
        broken = np.setdiff1d(np.flatnonzero(excess > self.tolerance / 10), known)
        broken = broken[np.argsort(-excess[broken], kind="stable")]
        _, first = np.unique(4 * self.node[broken] + self.kind[broken], return_index=True)
        return broken[np.sort(first)][: 8 + min(len(self.feeder.nodes) // 20, 2 * len(known))]


def _stack(output: Floats, grid: GridState, pins: Floats) -> Floats:
    return np.concatenate([output, grid.flow_p, grid.flow_q, grid.squared_voltage, pins], axis=1)
