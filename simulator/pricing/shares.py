"""Each customer's Aumann–Shapley share of the cost of privacy.

Let C(s) be the expected cost at nominal load when customer i's noise is scaled by sᵢ. Their share
is the integral of ∂C/∂sᵢ along s = (t, …, t), for t from 0 to 1. The path is cut into pieces, and
the slopes at the middle of each divide the rise in cost over it. A piece whose slopes do not
explain its rise has a kink or a jump, so it is halved. Should a solve fail, its part of the rise
stays unexplained.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from simulator.arrays import Floats
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Mechanism, Protection
from simulator.mechanisms.chance_constrained import ChanceConstrained
from simulator.mechanisms.masked import Masked
from simulator.mechanisms.options import MechanismOptions, build_mechanism
from simulator.mechanisms.sampling import sample_normals
from simulator.pricing.slopes import ConicDuals, der_worth, linear_optima
from simulator.progress import bar
from simulator.solving.conic import ConicSolver
from simulator.solving.policy import PolicySpace

_SCALED = ("beta", "sigma", "sigma_q")
_NARROWEST = 1 / 64  # a piece's width; beside a large penalty, less noise is lost in rounding
_UNEXPLAINED = 0.002  # of the cost of privacy: once the slopes miss less, no piece is halved


@dataclass(frozen=True)
class Shares:
    by_node: Floats  # $/h
    unexplained: float  # $/h that the slopes missed, which is divided in proportion to them


class _Costs:
    """C for any mechanism. Its slopes are differences, which take two plans for each customer."""

    pieces = 4, 8  # the fewest and the most

    def __init__(self, feeder: Feeder, protection: Protection, options: MechanismOptions) -> None:
        self.feeder, self.protection, self.options = feeder, protection, options
        self.ones = np.ones(len(feeder.nodes))

    def scaled(self, scale: Floats) -> Mechanism:
        noise = {name: getattr(self.protection, name) * scale for name in _SCALED}
        return build_mechanism(self.feeder, replace(self.protection, **noise), self.options)

    def cost(self, scale: Floats) -> float:
        return self.scaled(scale).moments(*self.feeder.nominal_loads).expected_cost

    def slopes(self, middle: float, width: float) -> Floats:
        """∂C/∂s, (node,), for a piece of the path. Differences across all of it see any jump."""
        slopes = 0 * self.ones
        reach = min(width / 2, 0.9 * middle)  # with no noise at all it is another program
        for node in np.flatnonzero(self.protection.protected).tolist():
            change = np.eye(1, len(slopes), node)[0] * reach
            slopes[node] = (self.cost(middle + change) - self.cost(middle - change)) / (2 * reach)
        return slopes


class _MaskingCosts(_Costs):
    """The noise moves the loads that are planned for, and the reserve narrows each DER's range."""

    pieces = 8, 24

    def slopes(self, middle: float, width: float) -> Floats:
        here, nearby = (self.scaled(t * self.ones) for t in (middle, middle * (1 - 1e-6)))
        assert isinstance(here, Masked) and isinstance(nearby, Masked)
        limits, normals = here.limits, sample_normals(len(self.ones))
        loads = (np.broadcast_to(load, normals(0).shape) for load in self.feeder.nominal_loads)
        inputs, price = limits.given(*here.mask(next(loads), next(loads), normals))
        optima = linear_optima(here.planner, inputs, price)
        per_load = optima.slopes().sum(axis=0)
        noise = (inputs - inputs.mean(axis=0))[:, : limits.sun.start]
        of_noise = (per_load * noise).mean(axis=0).reshape(2, -1).sum(axis=0)

        lower, upper = np.subtract(here.planner.within, nearby.planner.within) / 1e-6
        moved = np.where(optima.output < np.mean(here.planner.within, axis=0), lower, upper)
        loss = limits.der_cost - der_worth(limits, per_load)  # zero for a DER inside its range
        of_reserve = limits.at_nodes(loss * moved).mean(axis=0)
        return np.asarray(of_noise + of_reserve) / middle


class _PolicyCosts(_Costs):
    """The chance constraints keep their z, and each line's noise is scaled."""

    def __init__(self, mechanism: ChanceConstrained) -> None:
        super().__init__(mechanism.limits.feeder, mechanism.protection, mechanism.options)
        self.mechanism = mechanism
        self.inputs, self.price = mechanism.nominal[None], mechanism.limits.prices(1)
        if mechanism.space.penalty is None:
            self.pieces = 8, 24

    def _space(self, scale: Floats) -> PolicySpace:
        space, penalty = self.mechanism.space, self.mechanism.space.penalty
        if penalty is not None and np.ndim(penalty.allowed):
            penalty = replace(penalty, allowed=penalty.allowed * scale[1:])
        return replace(space, sigma=space.sigma * scale[space.lines], penalty=penalty)

    def cost(self, scale: Floats) -> float:
        limits, anchor, price = self.mechanism.limits, self.mechanism.anchor, self.price
        solver = ConicSolver(self._space(scale))
        found = solver.solve(self.inputs[0], price[0], anchor.rows, anchor.responding)
        if found.output is None:
            return np.nan
        losses = price * limits.grid.extra_supply(*limits.drawn(found.output[None], self.inputs))
        return float((limits.cost(found.output[None], self.inputs, price) + losses)[0])

    def slopes(self, middle: float, width: float) -> Floats:
        space, slopes = self.mechanism.space, 0 * self.ones
        if space.penalty is not None:  # the duals would count the penalty, which nobody pays
            return super().slopes(middle, width)
        solver = ConicDuals(self._space(middle * self.ones), self.mechanism.anchor)
        (found,) = solver.solve(self.inputs, self.price)
        if found.output is not None and found.cut is not None and found.cut.per_sigma is not None:
            slopes[space.lines] = found.cut.per_sigma * space.sigma
        return slopes


@dataclass(frozen=True)
class _Piece:
    start: float
    stop: float
    rises: Floats  # (node,): the slopes times the width, $/h
    missed: float  # the true rise in cost, less their sum


def cost_shares(
    mechanism: Mechanism,
    feeder: Feeder,
    protection: Protection,
    options: MechanismOptions,
    ends: tuple[float, float],
) -> Shares:
    """Share out the cost of privacy at nominal load.

    Parameters
    ----------
    mechanism : Mechanism
        The one that `feeder`, `protection` and `options` build. It must have a plan.
    ends : (float, float)
        The expected cost without privacy and with it, per hour.
    """
    protected = protection.protected
    if options.parts.dispatch.perturbs is None or not protected.any():
        return Shares(np.zeros(len(protected)), 0.0)
    if isinstance(mechanism, ChanceConstrained):
        costs: _Costs = _PolicyCosts(mechanism)
    else:
        kind = _MaskingCosts if isinstance(mechanism, Masked) else _Costs
        costs = kind(feeder, protection, options)

    @cache
    def cost_at(t: float) -> float:
        cost = np.nan if t in (0, 1) else costs.cost(t * costs.ones)
        return (1 - t) * ends[0] + t * ends[1] if np.isnan(cost) else cost

    def piece(start: float, stop: float) -> _Piece:
        rises = np.nan_to_num(costs.slopes((start + stop) / 2, stop - start)) * (stop - start)
        return _Piece(start, stop, rises, cost_at(stop) - cost_at(start) - rises.sum())

    fewest, most = costs.pieces
    allowed = max(_UNEXPLAINED * abs(ends[1] - ends[0]), 1e-7 * abs(ends[0]))
    pieces: list[_Piece] = []
    with bar("sharing the cost", 2 * most - fewest) as advance:
        for k in range(fewest):
            pieces.append(piece(k / fewest, (k + 1) / fewest))
            advance(len(pieces))
        while len(pieces) < most and sum(abs(one.missed) for one in pieces) > allowed:
            pieces.sort(key=lambda one: (one.stop - one.start > _NARROWEST, abs(one.missed)))
            worst = pieces.pop()
            middle = (worst.start + worst.stop) / 2
            pieces += piece(worst.start, middle), piece(middle, worst.stop)
            advance(2 * len(pieces) - fewest)

    by_node = np.zeros(len(protected))
    for one in pieces:
        flat = np.abs(one.rises).sum() <= 1e-3 * abs(one.missed)
        weights = protected.astype(float) if flat else np.abs(one.rises)
        by_node += one.rises + one.missed * weights / weights.sum()
    by_node[np.abs(by_node) < 1e-9 * max(map(abs, ends))] = 0  # rounding
    return Shares(by_node, sum(abs(one.missed) for one in pieces))
