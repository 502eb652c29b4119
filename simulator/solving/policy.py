"""Noise policies: what one must satisfy, what it costs, and mixtures of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from simulator.arrays import Bools, Floats, Ints
from simulator.solving.limits import Limits


@dataclass(frozen=True)
class Penalty:
    """Σ weight·max(0, std − allowed) in $/h, over some linear functions of the state."""

    functions: Floats  # (term, state)
    weight: float
    allowed: Floats | float = 0.0


@dataclass(frozen=True, eq=False)
class Policy:
    """How the DERs answer one standard deviation of each noise: the paper's ρσ, transposed."""

    output: Floats  # (noise, DER), MW
    state: Floats  # (noise, state)
    std: Floats  # (row,), of each limit's left side
    margin: Floats  # (row,), z·std
    penalty: float  # $/h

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
        change[limits.flow_q.start] = limits.feeder.tan_phi[limits.ders[0]]
        return change

    def policy(self, output: Floats) -> Policy:
        """Complete a solver's answer, scaled so that each line gets its σ to the last digit."""
        output = output * (self.sigma / -(self.below * output).sum(axis=1))[:, None]
        state = self.limits.response(output)
        if self.published:
            state += np.outer(2 * (self.aside * output).sum(axis=1), self.imbalance)
        std = np.linalg.norm(self.limits.values(state), axis=0)
        penalty = 0.0
        if self.penalty is not None:
            spread = np.linalg.norm(state @ self.penalty.functions.T, axis=0)
            penalty = self.penalty.weight * np.maximum(spread - self.penalty.allowed, 0).sum()
        return Policy(output, state, std, self.z * std, float(penalty))


@dataclass(frozen=True)
class Mixture:
    """Steps that each follow their own weighted mean of the same policies.

    A norm is convex, so a mixture's margins and penalty are at most the mean of its parts'.
    """

    steps: Ints
    policies: tuple[Policy, ...]
    weights: Floats  # (step, policy); rows sum to 1

    def respond(self, normals: Floats, among: Ints) -> Floats:
        """The change in DER output for the steps at positions `among`, given their normals."""
        change = self.weights[among, :1] * (normals @ self.policies[0].output)
        for k, policy in enumerate(self.policies[1:], start=1):
            change += self.weights[among, k, None] * (normals @ policy.output)
        return change

    def std(self, part: slice) -> Floats:
        """The true standard deviation of a part of the state, (step, entry)."""
        parts = np.array([policy.state[:, part] for policy in self.policies])
        gram = np.einsum("jnk,lnk->jlk", parts, parts).reshape(len(parts) ** 2, -1)
        pairs = self.weights[:, :, None] * self.weights[:, None, :]
        return np.sqrt(np.maximum(pairs.reshape(len(pairs), -1) @ gram, 0))


def cost_function(limits: Limits) -> Floats:
    """The cost of generation, $/h, as a linear function of the state."""
    function = np.zeros(limits.matrix.shape[1])
    function[: len(limits.ders)] = limits.feeder.cost[limits.ders]
    function[limits.flow_p.start] = limits.feeder.cost[0]
    return function


def flow_functions(limits: Limits) -> Floats:
    """Each node's own active flow as a linear function of the state, (node − 1, state)."""
    return np.eye(len(limits.feeder.nodes) - 1, limits.matrix.shape[1], limits.flow_p.start + 1)


def tail_factor(tail: float) -> float:
    """φ(Φ⁻¹(1 − ϱ))/ϱ: how many standard deviations a Gaussian's CVaR lies above its mean."""
    return float(np.exp(-(ndtri(tail) ** 2) / 2) / np.sqrt(2 * np.pi) / tail)
