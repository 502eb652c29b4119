"""The paper's setting on any feeder, and many samples of one plan."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from simulator.arrays import Floats
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Mechanism, Moments, Release
from simulator.mechanisms.chance_constrained import ChanceConstrained
from simulator.mechanisms.sampling import keyed_normals
from simulator.scenario.study import Study, load_study

SEED = 0
TENTH: dict[str, Any] = {"beta_fraction": 0.1}  # the paper's β
_AT_ONCE = 5_000  # samples


def study(feeder: Feeder, privacy: dict[str, Any], **sections: Any) -> Study:
    """`privacy` holds the β, and whatever else differs from the paper's ε and δ."""
    terms = {"epsilon": 1.0, "delta": 1 / 14, "calibration": "classical"} | privacy
    return load_study({"seed": SEED, "feeder": {"source": feeder}, "privacy": terms, **sections})


def moments(feeder: Feeder, **options: Any) -> Moments:
    """The mean and spread of a plan at nominal load. `options` are keys of `[mechanism]`."""
    return study(feeder, TENTH, mechanism=options).mechanism().moments(*nominal(feeder))


def nominal(feeder: Feeder, copies: int = 1) -> tuple[Floats, Floats]:
    return np.tile(feeder.net_load_p, (copies, 1)), np.tile(feeder.load_q, (copies, 1))


def first_samples(mechanism: Mechanism, load_p: Floats, load_q: Floats) -> Release:
    """One sample at each of these loads, kept whether or not it is feasible."""
    steps, nodes = load_p.shape
    normals = keyed_normals(SEED, 0, steps, nodes)
    return mechanism.release(load_p, load_q, normals, np.ones(steps, dtype=int))


@dataclass(frozen=True, eq=False)
class NoisyPlan:
    """A chance-constrained plan at one load, as a distribution over the state of `Limits`."""

    mechanism: ChanceConstrained
    mean: Floats  # (1, state)
    response: Floats  # (noise, state), as the plan's own balance rule has it
    physical: Floats  # the same, with a substation that makes up what the DERs leave

    @classmethod
    def of(cls, mechanism: Mechanism, load_p: Floats, load_q: Floats) -> "NoisyPlan":
        assert isinstance(mechanism, ChanceConstrained)
        output, policy = mechanism.require_plan(load_p, load_q)
        mean = mechanism.limits.state(output, np.hstack([load_p, load_q]))
        return cls(mechanism, mean, policy.state, mechanism.limits.response(policy.output))

    def states(self, samples: int, physical: bool = False) -> Iterator[Floats]:
        """Sampled states, (sample, state), some thousands at a time."""
        nodes, lines = len(self.mechanism.limits.feeder.nodes), self.mechanism.space.lines
        for first in range(0, samples, _AT_ONCE):
            normals = keyed_normals(SEED, first, min(first + _AT_ONCE, samples), nodes)(0)
            yield self.mean + normals[:, lines] @ (self.physical if physical else self.response)

    def violations(self, samples: int, physical: bool = False) -> Floats:
        """Each sample's worst breach of a limit in MW, or zero."""
        limits = self.mechanism.limits
        return np.concatenate([limits.violation(state) for state in self.states(samples, physical)])
