"""The paper's setting on any feeder, and many draws of one plan."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from simulator.arrays import Floats
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Mechanism, Release
from simulator.mechanisms.chance_constrained import ChanceConstrained
from simulator.mechanisms.sampling import keyed_normals
from simulator.scenario.study import Study, load_study

SEED = 0
_BLOCK = 5_000


def study(feeder: Feeder, privacy: dict[str, Any], **sections: Any) -> Study:
    """`privacy` holds the β, and whatever else differs from the paper's ε and δ."""
    terms = {"epsilon": 1.0, "delta": 1 / 14, "calibration": "classical"} | privacy
    return load_study({"seed": SEED, "feeder": {"source": feeder}, "privacy": terms, **sections})


def nominal(feeder: Feeder, copies: int = 1) -> tuple[Floats, Floats]:
    return np.tile(feeder.net_load_p, (copies, 1)), np.tile(feeder.load_q, (copies, 1))


def first_draws(mechanism: Mechanism, load_p: Floats, load_q: Floats) -> Release:
    """One draw at each of these loads, kept whether or not it is feasible."""
    steps, nodes = load_p.shape
    normals = keyed_normals(SEED, 0, steps, nodes)
    return mechanism.release(load_p, load_q, normals, np.ones(steps, dtype=int))


@dataclass(frozen=True, eq=False)
class Plan:
    """A chance-constrained plan at one load, as a distribution over the state of `Limits`."""

    mechanism: ChanceConstrained
    mean: Floats  # (1, state)
    response: Floats  # (noise, state), as the plan's own balance rule has it
    physical: Floats  # the same, with a substation that makes up what the DERs leave

    @classmethod
    def of(cls, mechanism: Mechanism, load_p: Floats, load_q: Floats) -> "Plan":
        assert isinstance(mechanism, ChanceConstrained)
        output, policy = mechanism.require_plan(load_p, load_q)
        mean = mechanism.limits.state(output, np.hstack([load_p, load_q]))
        return cls(mechanism, mean, policy.state, mechanism.limits.response(policy.output))

    def states(self, draws: int, physical: bool = False) -> Iterator[Floats]:
        """Blocks of drawn states, (draw, state)."""
        nodes, lines = len(self.mechanism.limits.feeder.nodes), self.mechanism.space.lines
        for first in range(0, draws, _BLOCK):
            normals = keyed_normals(SEED, first, min(first + _BLOCK, draws), nodes)(0)
            yield self.mean + normals[:, lines] @ (self.physical if physical else self.response)

    def violations(self, draws: int, physical: bool = False) -> Floats:
        """Each draw's worst breach of a limit in MW, or zero."""
        limits = self.mechanism.limits
        return np.concatenate([limits.violation(state) for state in self.states(draws, physical)])
