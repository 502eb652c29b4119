"""The real mechanism, run on loads of the attacker's or the auditor's own choosing."""

from dataclasses import dataclass

import numpy as np

from simulator.adversary.observers import Observer
from simulator.adversary.sensing import read_state
from simulator.adversary.view import View
from simulator.arrays import Floats
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Mechanism, Normals, Protection, Release
from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.kinds import Perturbs
from simulator.mechanisms.options import MechanismOptions, build_mechanism
from simulator.solving.limits import Limits


@dataclass(frozen=True, eq=False)
class Replica:
    feeder: Feeder
    protection: Protection
    options: MechanismOptions
    mechanism: Mechanism
    nonprivate: Deterministic

    @classmethod
    def of(cls, view: View) -> "Replica":
        """Rebuilt from what is public."""
        options = MechanismOptions(**view.settings["mechanism"] | {"reuse": True})
        mechanism = build_mechanism(view.feeder, view.protection, options)
        nonprivate = Deterministic(Limits(view.feeder), options)
        return cls(view.feeder, view.protection, options, mechanism, nonprivate)

    def affordable(self, releases: int) -> int:
        """Fewer under output perturbation, where each draw is an LP and most are refused."""
        kind = self.options.parts
        if (
            kind.dispatch.perturbs is Perturbs.POLICY
            or not kind.dispatch.perturbs_lines
            or not self.protection.protected.any()
        ):
            return releases
        return max(releases // (3 * self.options.draw_limit), 100)

    def release(self, load_p: Floats, load_q: Floats, normals: Normals) -> Release:
        """With re-sampling, and with the non-private fallback drawn where a run would draw it."""
        limit = np.full(len(load_p), self.options.draw_limit)
        release = self.mechanism.release(load_p, load_q, normals, limit)
        if release.failed.any():
            release.fall_back(self.nonprivate.dispatch(load_p, load_q))
        return release

    def read(self, observer: Observer, release: Release, rng: np.random.Generator) -> Floats:
        """What the observer's sensors show of a release, their own noise included."""
        grid = self.nonprivate.limits.grid
        readings = read_state(grid, observer, release.drawn_p, release.drawn_q)
        if observer.noise.any():
            readings += observer.noise * rng.standard_normal(readings.shape)
        return readings


def fresh_normals(rng: np.random.Generator, steps: int, nodes: int, repeat: int = 1) -> Normals:
    """Noise for `steps * repeat` steps, in which each `repeat` steps in a row share theirs."""
    key = int(rng.integers(2**63))

    def normals(draw: int) -> Floats:
        values = np.random.default_rng([key, draw]).standard_normal((steps, nodes))
        return np.repeat(values, repeat, axis=0) if repeat > 1 else values

    return normals
