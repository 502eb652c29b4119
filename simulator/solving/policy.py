"""Noise policies: what one must satisfy, what it costs, and mixtures of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from simulator.arrays import Bools, Floats, Ints
from simulator.solving.limits import Limits

_STACK_ENTRIES = 200_000


@dataclass(frozen=True)
class Penalty:
    """Σ weight·max(0, std − allowed) in $/h, over some linear functions of the state."""

    functions: Floats  # (term, state)
    weight: float
    allowed: Floats | float = 0.0


@dataclass(frozen=True, eq=False)
class Policy:
    """How the DERs answer one standard deviation of each noise: the paper's ρσ, transposed."""

    space: "PolicySpace"
    output: Floats  # (noise, DER), MW
    std: Floats  # (row,), of each limit's left side
    margin: Floats  # (row,), z·std
    penalty: float  # $/h

    @property
    def state(self) -> Floats:
        """How the whole state answers, (noise, state). It is large, so it is not kept."""
        return self.space.states(self.output)

    @cached_property
    def responds(self) -> Bools:
        """(DER,): whether it takes more than a trace of some noise."""
        size = np.abs(self.output)
        return (size > 1e-4 * size.max(axis=1, keepdims=True)).any(axis=0)


@dataclass(frozen=True, eq=False)
class PolicySpace:
    """The policies that put noise σ on some lines, and the room that each limit keeps."""

    limits: Limits
    lines: Ints  # the nodes that the noisy lines feed
    sigma: Floats  # (noise,), MW
    z: Floats  # (row,)
    penalty: Penalty | None = None
    published: bool = False

    @property
    def stiff(self) -> bool:
        """Whether the penalty dwarfs the cost of generation."""
        return self.penalty is not None and self.penalty.weight > 10 * self.limits.cost_scale

    @property
    def stack_size(self) -> int:
        """How many policies' states fit in the cache together."""
        return max(_STACK_ENTRIES // (len(self.lines) * int(self.limits.matrix.shape[1])), 1)

    @cached_property
    def below(self) -> Floats:
        """(noise, DER): 1 where the DER lies below the noisy line."""
        return self.limits.feeder.below(self.lines, self.limits.ders)

    @cached_property
    def aside(self) -> Floats:
        """(noise, DER): 1 where the DER is neither below the line nor on its way to the root."""
        above = self.limits.feeder.below(self.limits.ders, self.lines).T
        return 1 - np.maximum(self.below, above)

    @cached_property
    def imbalance(self) -> Floats:
        """The change in the state from 1 MW that the substation makes and nobody uses.

        The published balance rule counts the DERs aside with the wrong sign, so its substation
        is out by twice their response.
        """
        limits = self.limits
        change = np.zeros(limits.matrix.shape[1])
        change[limits.flow_p.start] = 1
        change[limits.flow_q.start] = limits.tan_phi[0]
        return change

    def exact(self, outputs: Floats) -> Floats:
        """Solvers' answers, (..., noise, DER), scaled to give each line its σ to the last digit."""
        return outputs * (self.sigma / -(self.below * outputs).sum(axis=-1))[..., None]

    def states(self, outputs: Floats) -> Floats:
        """The state's response to the DERs', (..., noise, DER), under the balance rule."""
        states = self.limits.response(outputs)
        if self.published:
            states += 2 * (self.aside * outputs).sum(axis=-1, keepdims=True) * self.imbalance
        return states

    def policies(self, outputs: Floats) -> list[Policy]:
        """Complete each of these responses of the DERs, (policy, noise, DER)."""
        if len(outputs) > self.stack_size:
            return [
                policy
                for some in _parts(outputs, self.stack_size)
                for policy in self.policies(some)
            ]
        states = self.states(outputs)
        stds, penalties = self.limits.std(states), np.zeros(len(outputs))
        if self.penalty is not None:
            spread = np.linalg.norm(states @ self.penalty.functions.T, axis=1)
            penalties = self.penalty.weight * (spread - self.penalty.allowed).clip(0).sum(axis=1)
        each = zip(outputs, stds, self.z * stds, penalties.tolist(), strict=True)
        return [Policy(self, *fields) for fields in each]


@dataclass(frozen=True)
class Stack:
    """Mixtures that have as many steps, and as many policies, as one another."""

    steps: Ints  # (mixture, step)
    weights: Floats  # (mixture, step, policy)
    outputs: Floats  # (mixture, policy, noise, DER)
    stds: Floats  # (mixture, policy, row), or bounds on them

    def std(self, states: Floats) -> Floats:
        """The true std, (mixture, step, entry), of a part of the policies' states."""
        variance = np.zeros((*self.steps.shape, states.shape[-1]))
        for k, weight in enumerate(np.moveaxis(self.weights, -1, 0)):
            covariances = np.einsum("mne,mpne->mpe", states[:, k], states[:, k:])
            covariances[:, 1:] *= 2
            variance += (weight[..., None] * self.weights[..., k:]) @ covariances
        return np.sqrt(np.maximum(variance, 0))


@dataclass(frozen=True)
class Mixtures:
    """The weighted mean of a few policies that each step follows.

    A norm is convex, so a mixture's margins and penalty are at most the mean of its parts'.
    """

    parts: list[tuple[Policy, ...]]  # of each mixture
    index: Ints  # (step,): its mixture, or -1 if it has no plan
    weights: Floats  # (step, part), padded with zeros; rows sum to 1

    def response(self, step: int) -> Floats:
        """How the DERs answer each noise at one step, (noise, DER) in MW."""
        parts = self.parts[self.index[step]]
        return np.tensordot(self.weights[step, : len(parts)], [part.output for part in parts], 1)

    @cached_property
    def stacks(self) -> list[Stack]:
        """A mixture that one step alone follows counts as one policy."""
        planned = np.flatnonzero(self.index >= 0)
        order = planned[np.argsort(self.index[planned], kind="stable")]
        used, starts, counts = np.unique(self.index[order], return_index=True, return_counts=True)
        widths = np.array([len(self.parts[mixture]) for mixture in used])
        stacks = []
        for count, width in sorted(set(zip(counts.tolist(), widths.tolist(), strict=True))):
            alike = np.flatnonzero((counts == count) & (widths == width))
            for some in _parts(alike, max(self.parts[0][0].space.stack_size // width, 1)):
                steps, parts = (
                    order[starts[some, None] + np.arange(count)],
                    [self.parts[k] for k in used[some]],
                )
                weights = self.weights[steps, :width]
                outputs = np.array([[policy.output for policy in part] for part in parts])
                stds = np.array([[policy.std for policy in part] for part in parts])
                if count == 1:
                    outputs, stds = np.einsum("msp,mpnd->msnd", weights, outputs), weights @ stds
                    weights = np.ones((len(some), 1, 1))
                stacks.append(Stack(steps, weights, outputs, stds))
        return stacks

    def respond(self, normals: Floats, steps: Ints) -> Floats:
        """The change in DER output at some steps, given every step's normals, (step, noise)."""
        wanted = np.zeros(len(self.index), dtype=bool)
        wanted[steps] = True
        change = np.zeros((len(wanted), self.parts[0][0].output.shape[1]))
        for stack in self.stacks:
            if len(some := np.flatnonzero(wanted[stack.steps].any(axis=0))):
                at = stack.steps[:, some]
                each = normals[at][:, None] @ stack.outputs
                change[at] = np.einsum("msp,mpsd->msd", stack.weights[:, some], each)
        return change[steps]


def _parts(array: NDArray[Any], size: int) -> list[NDArray[Any]]:
    return [array[first : first + size] for first in range(0, len(array), size)]


def cost_function(limits: Limits, price: float | None = None) -> Floats:
    """The cost of generation, $/h, as a linear function of the state, at a substation's price."""
    function = np.zeros(limits.matrix.shape[1])
    function[: len(limits.ders)] = limits.der_cost
    function[limits.flow_p.start] = limits.feeder.cost[0] if price is None else price
    return function


def flow_functions(limits: Limits) -> Floats:
    """Each node's own active flow as a linear function of the state, (node − 1, state)."""
    return np.eye(len(limits.feeder.nodes) - 1, limits.matrix.shape[1], limits.flow_p.start + 1)


def tail_factor(tail: float) -> float:
    """φ(Φ⁻¹(1 − ϱ))/ϱ: how many standard deviations a Gaussian's CVaR lies above its mean."""
    return float(np.exp(-(ndtri(tail) ** 2) / 2) / np.sqrt(2 * np.pi) / tail)
