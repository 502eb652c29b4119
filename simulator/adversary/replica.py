"""A run's mechanism, rebuilt by an attacker to try on loads of their own choosing."""

from dataclasses import dataclass

import numpy as np

from simulator.adversary.observers import Observer
from simulator.adversary.sensing import read_state
from simulator.adversary.view import View
from simulator.arrays import Floats
from simulator.mechanisms.base import Mechanism, Normals, Protection, Release
from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.kinds import CUSTOM, KINDS, NONPRIVATE, Perturbs
from simulator.mechanisms.options import MechanismOptions, build_mechanism
from simulator.public_series import PublicSeries
from simulator.solving.limits import Limits


def can_replay(view: View) -> bool:
    """A run file does not hold a user's function, nor the code of a newer release's mechanism."""
    stored = view.settings["mechanism"]
    if stored["kind"] == CUSTOM:
        return stored.get("function") is not None
    return stored["kind"] in KINDS and KINDS[stored["kind"]].dispatch == view.kind.dispatch


def affordable(options: MechanismOptions, releases: int) -> int:
    """Fewer under output perturbation, where each sample is an LP and most are refused."""
    if options.parts.dispatch.perturbs is Perturbs.OUTPUT:
        return max(releases // (3 * options.draw_limit), 100)
    return releases


@dataclass(frozen=True, eq=False)
class Replica:
    protection: Protection
    options: MechanismOptions
    mechanism: Mechanism
    nonprivate: Deterministic

    @classmethod
    def of(cls, view: View) -> "Replica":
        """From what is public. Non-private dispatch serves for one that cannot be replayed."""
        stored = view.settings["mechanism"]
        keys = {key: stored[key] for key in MechanismOptions.model_fields if key in stored}
        if not can_replay(view):
            keys |= {"kind": NONPRIVATE, "mu": None}
        options = MechanismOptions(**keys | {"reuse": True})
        mechanism = build_mechanism(view.feeder, view.protection, options)
        return cls(view.protection, options, mechanism, Deterministic(Limits(view.feeder), options))

    def release(
        self, load_p: Floats, load_q: Floats, normals: Normals, public: PublicSeries
    ) -> Release:
        """With re-sampling, and with the non-private fallback where a run would take it."""
        limit = np.full(len(load_p), self.options.draw_limit)
        release = self.mechanism.release(load_p, load_q, normals, limit, public)
        if release.failed.any():
            release.fall_back(self.nonprivate.dispatch(load_p, load_q, public))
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

    def normals(sample: int) -> Floats:
        values = np.random.default_rng([key, sample]).standard_normal((steps, nodes))
        return np.repeat(values, repeat, axis=0)

    return normals
