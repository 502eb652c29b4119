"""Every limit of a feeder as one row of `matrix @ state <= bound`.

The inputs of a step are [load_p | load_q | sun | pins], and its state is [DER output | flow_p |
flow_q | squared voltage | sun | pins]. Each curtailable solar counts as a DER, after the others,
whose output runs from minus its sun to zero. A pin is a value at which a line's active flow is
held. Rows are scaled so that an excess of 1 takes about 1 MW to undo.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from simulator.arrays import Floats, Ints
from simulator.errors import InputError
from simulator.grid.feeder import Feeder
from simulator.grid.model import GridState
from simulator.grid.physics import grid_model
from simulator.public_series import PublicSeries
from simulator.solving.state_map import StateMap, box, is_tall

GENERATOR, VOLTAGE, FLOW, PIN = range(4)
FACETS = np.radians(np.arange(15, 360, 30))  # normals of the 12-gon inside a line's circle
APOTHEM = float(np.cos(np.radians(15)))

_DENSE_ENTRIES = 40_000
_KNOWN_ENTRIES = 20_000_000
_MAP_ENTRIES = 6_000_000
_SMALL_MAP = 150_000
_FEW_STEPS = 8


@dataclass(frozen=True)
class Rows:
    """Some limits in terms of the decision: `output @ DER output <= room - inputs @ step's`."""

    index: Ints
    output: Floats  # (row, DER)
    inputs: Floats  # (row, input)
    room: Floats

    def right_side(self, inputs: Floats) -> Floats:
        return self.room - inputs @ self.inputs.T

    def unalike(self, cosine: float = 0.9) -> Ints:
        """Drop each row that is nearly parallel to one before it, which will likely cover it.

        Voltage limits along one branch break together, and each has a term for every DER.
        """
        unit = self.output / np.maximum(np.linalg.norm(self.output, axis=1, keepdims=True), 1e-300)
        return self.index[~np.tril(unit @ unit.T > cosine, -1).any(axis=1)]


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
    """A feeder's limits and costs, as linear functions of the DERs' output and a step's inputs.

    Attributes
    ----------
    ders : ndarray, (DER,)
        The node of each DER. The positions `solar` are those of curtailable solar.
    lower, upper : ndarray, (DER,)
        Their range in MW when there is no sun. `lowest` gives each step's lower end.
    kind, node, bound : ndarray, (row,)
        Each limit's kind (GENERATOR, VOLTAGE, FLOW or PIN), its node, line or point, and its bound.
    unit, cost_scale : float
        Solvers count power in this many MW and prices in this many $/MWh, so that a street and a
        town are equally well scaled.
    """

    def __init__(self, feeder: Feeder, pinned: Ints | None = None) -> None:
        self.feeder = feeder
        self.grid = grid_model(feeder)
        self.pinned = np.zeros(0, dtype=int) if pinned is None else pinned
        loads = np.abs(feeder.load_p[feeder.load_p != 0])
        self.unit = float(loads.mean()) if len(loads) else 1.0
        self.cost_scale = float(np.abs(feeder.cost).max()) or 1.0
        self.tolerance = 1e-6 * self.unit  # a smaller excess is the solver's, not a violation

        sited, sunny = np.flatnonzero(feeder.has_der), np.array(feeder.curtailable, dtype=int)
        lower, upper = (end[sited] for end in der_range(feeder))
        if (lower > upper).any():
            node = feeder.nodes[sited[np.argmax(lower > upper)]]
            raise InputError(
                f"feeder {feeder.name}, DER at node {node!r}: no active output within its limits "
                "gives a reactive output, tanφ times it, within its reactive limits. Widen them."
            )
        self.ders, self.solar = np.r_[sited, sunny], slice(len(sited), len(sited) + len(sunny))
        zeros = np.zeros(len(sunny))
        self.lower = np.r_[np.maximum(lower, -1e6 * self.unit), zeros]
        self.upper = np.r_[np.minimum(upper, 1e6 * self.unit), zeros]
        self.tan_phi = np.r_[feeder.tan_phi[sited], zeros]
        self.der_cost = np.r_[feeder.cost[sited], zeros]
        self.sun = slice(2 * len(feeder.nodes), 2 * len(feeder.nodes) + len(sunny))  # of the inputs
        self.input_size = self.sun.stop + len(self.pinned)
        self._build()
        supply = np.eye(1, self.matrix.shape[1], self.flow_p.start)
        self.spared = -self.slopes(supply)[0][0]  # of the substation's MW, by a MW of each DER
        self._known_rows: dict[int, Floats] = {}

    def _build(self) -> None:
        feeder, grid = self.feeder, self.grid
        ders, flows, points = len(self.ders), len(feeder.flows), len(feeder.points)
        sunny = len(feeder.curtailable)
        p, q, u, sun, pins = np.cumsum([ders, flows, flows, points, sunny]).tolist()
        self.flow_p, self.flow_q, self.voltage = slice(p, q), slice(q, u), slice(u, sun)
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
        sited, solar = each[: self.solar.start], each[self.solar]
        for text, some, bound, terms in (
            ("the lower limit of the DER at {}", sited, -self.lower, [(sited, -1.0)]),
            ("the sun at {}", solar, -self.lower, [(solar, -1.0), (np.arange(sun, pins), -1.0)]),
            ("the upper limit of the DER at {}", each, self.upper, [(each, 1.0)]),
        ):
            add(GENERATOR, text, self.ders[some], bound[some], *terms)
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
            sides = (p + lines, np.cos(angle)), (q + lines, np.sin(angle))
            add(FLOW, "the rating of line {}", lines, APOTHEM * feeder.rating, *sides)
        for sign in (1.0, -1.0):
            held = (p + self.pinned, sign), (pins + np.arange(len(self.pinned)), -sign)
            add(PIN, "the perturbed flow of line {}", self.pinned, 0.0, *held)

        self.kind, self._group, self.node, self.bound, column, value, column_2, value_2 = (
            np.concatenate(parts) for parts in zip(*groups, strict=True)
        )
        self._columns, self._terms = np.array([column, column_2]), np.array([value, value_2])
        row = np.arange(len(self.bound))
        self.matrix = sparse.csr_array(
            (self._terms.ravel(), np.array([np.r_[row, row], self._columns.ravel()], np.int32)),
            shape=(len(row), pins + len(self.pinned)),
        )
        self.der_rows = row[: 2 * ders]  # every lower limit, and then every upper one
        small = np.prod(self.matrix.shape) <= _DENSE_ENTRIES
        self._matrix: Any = self.matrix.toarray() if small else self.matrix
        self._magnitude = abs(self._matrix)

    @cached_property
    def _idle(self) -> Floats:
        """The state with no output and no inputs."""
        nothing = np.zeros((1, len(self.feeder.nodes)))
        grid, given = self.grid.state(nothing, nothing), self.input_size - self.sun.start
        return np.asarray(_stack(np.zeros((1, len(self.ders))), grid, np.zeros((1, given)))[0])

    @cached_property
    def _map(self) -> StateMap | None:
        """The state's slopes, where a product with them is quicker than the grid's own equations.

        That is on a small feeder, and on a circuit with many more flows and voltages than loads.
        """
        size, ders = self.matrix.shape[1], len(self.ders)
        causes = ders + self.input_size
        if size * causes > (_MAP_ENTRIES if is_tall(size, causes) else _SMALL_MAP):
            return None
        output, inputs = np.hsplit(np.eye(causes), [ders])
        grid = self.grid.response(*self.drawn(output, inputs))
        slopes = _stack(output, grid, inputs[:, self.sun.start :]).T.copy()
        return StateMap(slopes, self._idle, np.sqrt((self.matrix**2).sum(axis=0)))

    @property
    def are_many(self) -> bool:
        """Whether there are far more limits than loads, as on a three-phase circuit."""
        return self._map is not None and is_tall(*self._map.slopes.shape)

    def given(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> tuple[Floats, Floats]:
        """Some steps' inputs, (step, input) without any pins, and their prices, (step,)."""
        sunny, steps = self.ders[self.solar], len(load_p)
        if public is None:
            return np.hstack([load_p, load_q, np.zeros((steps, len(sunny)))]), self.prices(steps)
        return np.hstack([load_p, load_q, public.solar_p[:, sunny].clip(0)]), public.price

    def prices(self, steps: int) -> Floats:
        """The feeder's own price at each of this many steps, $/MWh."""
        return np.full(steps, self.feeder.cost[0])

    def premium(self, price: Floats | float) -> Floats:
        """What a MWh of each DER costs over the substation's that it spares, (..., DER)."""
        return self.der_cost - np.multiply.outer(price, self.spared)

    def lowest(self, inputs: Floats, lower: Floats | None = None) -> Floats:
        """The lower end of each DER's range, (step, DER), once the sun is taken off `lower`."""
        lowest = np.tile(self.lower if lower is None else lower, (len(inputs), 1))
        lowest[:, self.solar] -= inputs[:, self.sun]
        return lowest

    def keeping(self, reserve_p: Floats, reserve_q: Floats) -> tuple[tuple[Floats, Floats], Ints]:
        """The DERs' range once they keep these reserves, (node,), and the nodes that cannot."""
        lower, upper = der_range(self.feeder, reserve_p, reserve_q)
        within, sited = (self.lower.copy(), self.upper.copy()), slice(self.solar.start)
        within[0][sited] = np.maximum(lower[self.ders], self.lower)[sited]
        within[1][sited] = np.minimum(upper[self.ders], self.upper)[sited]
        return within, np.flatnonzero((reserve_p > 0) & (lower > upper))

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
        """Spread the output of the DERs, solar aside, from (step, DER) over (step, node)."""
        spread = np.zeros((len(output), len(self.feeder.nodes)))
        spread[:, self.ders[: self.solar.start]] = output[:, : self.solar.start]
        return spread

    def curtailed(self, output: Floats) -> Floats:
        """The solar that is turned down, (step, node) in MW."""
        curtailed = np.zeros((len(output), len(self.feeder.nodes)))
        curtailed[:, self.ders[self.solar]] -= output[:, self.solar]
        return curtailed

    def drawn(self, output: Floats, inputs: Floats) -> tuple[Floats, Floats]:
        """The active and reactive power that each node draws from the grid, (step, node)."""
        nodes, made = len(self.feeder.nodes), self.at_nodes(output)
        drawn_p = inputs[:, :nodes] - made
        drawn_p[:, self.ders[self.solar]] -= output[:, self.solar]
        return drawn_p, inputs[:, nodes : 2 * nodes] - made * self.feeder.tan_phi

    def base_cost(self, inputs: Floats, price: Floats) -> Floats:
        """The cost, (step,) in $/h, if the substation supplied everything."""
        return price * self.grid.supply(*np.hsplit(inputs[:, : self.sun.start], 2))

    def added_cost(self, output: Floats, price: Floats) -> Floats:
        """What the DERs' output adds to the base cost, (step,) in $/h."""
        return output @ self.der_cost - price * (output @ self.spared)

    def cost(self, output: Floats, inputs: Floats, price: Floats) -> Floats:
        return self.base_cost(inputs, price) + self.added_cost(output, price)

    def gap_scale(self, cost: Floats) -> Floats:
        """What a gap is a share of: the cost of generation, or else 1% of a mean load's."""
        return np.maximum(np.abs(cost), self.unit * self.cost_scale / 100)

    def state(self, output: Floats, inputs: Floats) -> Floats:
        if self._map is None:
            grid = self.grid.state(*self.drawn(output, inputs))
            return _stack(output, grid, inputs[:, self.sun.start :])
        return self._map.at(np.concatenate([output, inputs], axis=1))

    def response(self, output: Floats) -> Floats:
        """The change in the state from a change in DER output, (..., case, DER)."""
        if self._map is not None:
            return output @ self._map.slopes[:, : len(self.ders)].T
        if output.ndim > 2:
            return np.array([self.response(cases) for cases in output])
        same = np.zeros((len(output), self.input_size))
        grid = self.grid.response(*self.drawn(output, same))
        return _stack(output, grid, same[:, self.sun.start :])

    def push(self, changes: Floats) -> Floats:
        """The most that any one of these changes of the inputs, (case, input), moves each row."""
        idle = np.zeros((len(changes), len(self.ders)))
        moves = self.values(self.state(idle, changes) - self._idle)
        return np.asarray(np.abs(moves, out=moves).max(axis=0))

    def tightened(self, margin: Floats) -> "Limits":
        """These limits, each nearer by its margin, and with no costs: any dispatch will do."""
        tight, (low, high) = copy.copy(self), margin[self.der_rows].reshape(2, -1)
        tight.bound, tight.der_cost = self.bound - margin, 0 * self.der_cost
        tight.lower = self.lower + low
        tight.upper = np.maximum(self.upper - high, tight.lower)
        return tight

    def values(self, state: Floats) -> Floats:
        """The left side of every row, (step, row)."""
        if isinstance(self._matrix, np.ndarray):
            return state @ self._matrix.T
        return (self._matrix @ state.T).T  # spares scipy two transposes of the matrix

    def std(self, response: Floats) -> Floats:
        """Each row's standard deviation, from the state's response, (..., noise, state)."""
        variance = np.einsum("...ns,...ns->...s", response, response)
        both = response[..., self.flow_p], response[..., self.flow_q]
        covariance = np.zeros_like(variance)  # a row with two noisy terms has a line's p and q
        covariance[..., self.flow_p] = np.einsum("...ns,...ns->...s", *both)
        (one, other), (first, second) = self._columns, self._terms
        total = first**2 * variance.take(one, -1) + second**2 * variance.take(other, -1)
        total += 2 * first * second * (self.kind == FLOW) * covariance.take(one, -1)
        return np.sqrt(np.maximum(total, 0))

    def of_rows(self, index: Ints, state: Floats) -> Floats:
        """The left side of some rows, (..., row)."""
        (one, other), (first, second) = self._columns[:, index], self._terms[:, index]
        return state.take(one, -1) * first + state.take(other, -1) * second

    def excess(self, state: Floats, margin: Floats | float = 0.0) -> tuple[Ints, Floats]:
        """The rows that may come within `margin` of their bound, and how far past it they are.

        Rows that the extremes of the batch keep clear of are never evaluated step by step.
        """
        rows = self._within_reach(*box(state), margin)
        return rows, self.of_rows(rows, state) - self.bound[rows]

    def excess_at(
        self, output: Floats, inputs: Floats, margin: Floats | float = 0.0
    ) -> tuple[Ints, Floats]:
        """The `excess` of these steps. Where few rows are in reach, no state is worked out."""
        if self._map is not None and len(output) > _FEW_STEPS:
            causes = np.concatenate([output, inputs], axis=1)
            rows = self._within_reach(*self._map.box_around(causes), margin)
            if len(rows) < 2 * self.matrix.shape[1]:
                excess = causes @ self._substituted(rows).T
                excess += self.of_rows(rows, self._idle) - self.bound[rows]
                return rows, excess
        return self.excess(self.state(output, inputs), margin)

    def _within_reach(self, centre: Floats, reach: Floats, margin: Floats | float) -> Ints:
        return np.flatnonzero(self._matrix @ centre + self._magnitude @ reach + margin > self.bound)

    def violation(self, state: Floats) -> Floats:
        """Each step's worst breach of a limit in MW, or zero."""
        return self._worst(self.excess(state)[1])

    def violation_at(self, output: Floats, inputs: Floats) -> Floats:
        """The same, from the DERs' output and the steps' inputs."""
        return self._worst(self.excess_at(output, inputs)[1])

    def _worst(self, excess: Floats) -> Floats:
        worst = excess.max(axis=1, initial=0.0)
        return np.where(worst > self.tolerance, worst, 0.0)

    def grid_violation(self, drawn_p: Floats, drawn_q: Floats) -> Floats:
        """The same, for the lines, voltages and substation alone."""
        idle = np.tile(self.lower, (len(drawn_p), 1))
        dark = np.zeros((len(drawn_p), self.input_size - self.sun.start))
        return self.violation(_stack(idle, self.grid.state(drawn_p, drawn_q), dark))

    def rows(self, index: Ints) -> Rows:
        """These rows with the grid's equations substituted in."""
        output, inputs = np.hsplit(self._substituted(index), [len(self.ders)])
        room = self.bound[index] - self.of_rows(index, self._idle)
        return Rows(index, output.copy(), inputs.copy(), room)

    def _substituted(self, index: Ints) -> Floats:
        """The slopes of some rows, (row, DER and input)."""
        if self._map is not None:
            (one, other), (first, second) = self._columns[:, index], self._terms[:, index, None]
            return self._map.slopes[one] * first + self._map.slopes[other] * second
        known, size = self._known_rows, len(self.ders) + self.input_size
        if len(known) * size > _KNOWN_ENTRIES:
            known.clear()
        if new := [row for row in index.tolist() if row not in known]:
            known.update(zip(new, np.hstack(self.slopes(self.matrix[new].toarray())), strict=True))
        return np.array([known[row] for row in index.tolist()]).reshape(len(index), size)

    def slopes(self, functions: Floats) -> tuple[Floats, Floats]:
        """Linear functions of the state, (function, state), by DER output and by input."""
        parts = (functions[:, part] for part in (self.flow_p, self.flow_q, self.voltage))
        per_p, per_q = self.grid.gradient(GridState(*parts))
        drawn = per_p[:, self.ders] + per_q[:, self.ders] * self.tan_phi
        inputs = np.hstack([per_p, per_q, functions[:, self.voltage.stop :]])
        return functions[:, : len(self.ders)] - drawn, inputs

    def worst_rows(self, excess: Floats, known: Ints) -> Ints:
        """The few broken rows, outside `known`, that are most worth adding to a program."""
        broken = np.setdiff1d(np.flatnonzero(excess > self.tolerance / 10), known)
        broken = broken[np.argsort(-excess[broken], kind="stable")]
        _, first = np.unique(4 * self.node[broken] + self.kind[broken], return_index=True)
        return broken[np.sort(first)][: 8 + min(len(self.feeder.nodes) // 20, 2 * len(known))]


def _stack(output: Floats, grid: GridState, given: Floats) -> Floats:
    return np.concatenate([output, grid.flow_p, grid.flow_q, grid.squared_voltage, given], axis=1)
