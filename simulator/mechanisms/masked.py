"""Plan on noisy loads, and let each customer's own DER make the noise real.

Every net injection is then a function of the masked loads, so whatever the grid shows is
post-processing of one Gaussian release. docs/masked.md has the proof and its assumptions.
"""

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import InfeasibleError
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import (
    LET_DERS_ABSORB,
    CannotProtectError,
    Mechanism,
    Moments,
    Normals,
    Protection,
    Release,
    Status,
)
from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.options import MechanismOptions
from simulator.mechanisms.sampling import on_grain, sample_moments, sample_release
from simulator.public_series import PublicSeries
from simulator.solving.limits import Limits


class Masked(Mechanism):
    def __init__(self, feeder: Feeder, protection: Protection, options: MechanismOptions) -> None:
        self.protection, self.options = protection, options
        self.limits = limits = Limits(feeder)
        if len(bare := np.flatnonzero(protection.protected & ~feeder.has_der)):
            raise CannotProtectError(
                feeder.nodes,
                bare,
                "masking needs a DER behind each protected customer's own meter. Add one under "
                "[ders], or leave them out of privacy.customers.",
            )
        reactive = protection.reactive
        sigma_q = np.where(
            reactive.metered, protection.sigma_q, np.abs(reactive.ratio) * protection.sigma
        )
        reserve_p, reserve_q = protection.reserve * protection.sigma, protection.reserve * sigma_q
        within, small = limits.keeping(reserve_p, reserve_q)
        if len(small):
            first = small[0]
            raise CannotProtectError(
                feeder.nodes,
                small,
                f"their DERs are too small for the reserve. The one at {feeder.nodes[first]!r} "
                f"must keep {reserve_p[first]:.3g} MW and {reserve_q[first]:.3g} Mvar free either "
                "way. Lower β, raise ε, or enlarge it (ders.size, or ders.min_fraction = -1); "
                "`dpopf budget` finds the largest β.",
            )
        self.planner = Deterministic(limits, options, within)

    def release(
        self,
        load_p: Floats,
        load_q: Floats,
        normals: Normals,
        limit: Ints,
        public: PublicSeries | None = None,
    ) -> Release:
        """There is one draw: whether it saturates a DER is secret, so it cannot be redrawn."""
        return self.realise(load_p, load_q, *self.mask(load_p, load_q, normals, public), public)

    def mask(
        self, load_p: Floats, load_q: Floats, normals: Normals, public: PublicSeries | None = None
    ) -> tuple[Floats, Floats]:
        """The active and reactive loads that are planned for, (step, node)."""
        protection, reactive = self.protection, self.protection.reactive

        def with_noise(load: Floats, sigma: Floats, draw: int) -> Floats:
            noisy = on_grain(load + sigma * normals(draw), self.limits, protection)
            return np.where(sigma > 0, noisy, load)

        masked_p = with_noise(load_p, protection.sigma, 0)
        gross_p = masked_p if public is None else masked_p + public.solar_p
        masked_q = np.where(protection.protected & ~reactive.metered, reactive.of(gross_p), load_q)
        if protection.sigma_q.any():
            masked_q = with_noise(masked_q, protection.sigma_q, 1)
        return masked_p, masked_q

    def realise(
        self,
        load_p: Floats,
        load_q: Floats,
        masked_p: Floats,
        masked_q: Floats,
        public: PublicSeries | None = None,
    ) -> Release:
        """Dispatch for the masked loads, and have each DER make up the difference."""
        feeder, protected = self.limits.feeder, self.protection.protected
        release = self.planner.dispatch(masked_p, masked_q, public)
        release.status[release.status == Status.NO_PLAN] = Status.VIOLATED
        saturated = np.zeros(len(load_p), dtype=bool)
        for output, drawn, noise, low, high in (
            (release.output_p, release.drawn_p, masked_p - load_p, feeder.p_min, feeder.p_max),
            (release.output_q, release.drawn_q, masked_q - load_q, feeder.q_min, feeder.q_max),
        ):
            # The true load reaches the grid only through `missed`, which is zero short of a limit.
            wanted = output - noise
            output[:] = np.where(protected, np.clip(wanted, low, high), wanted)
            missed = wanted - output
            missed[np.abs(missed) < 1e-12 * self.limits.unit] = 0
            drawn += missed
            saturated |= missed.any(axis=1)
        release.status[saturated] = Status.SATURATED
        if saturated.any():
            release.violation[saturated] = self.limits.grid_violation(
                release.drawn_p[saturated], release.drawn_q[saturated]
            )
        release.draws[:] = 1
        release.details["masked_load_p"] = masked_p
        return release

    def require_plan(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> None:
        Deterministic(self.limits, self.options).require_plan(load_p, load_q, public)
        if breaches := self.planner.breaches(load_p, load_q, public):
            limits, upper = self.limits, self.planner.within[1]
            too_much = not Deterministic(limits, self.options, (limits.lower, upper)).breaches(
                load_p, load_q, public
            )
            cure = (
                "A DER that cannot go below zero must keep running, to have room for the noise. "
                f"{LET_DERS_ABSORB}"
                if too_much
                else "Enlarge the DERs with ders.size"
            )
            raise InfeasibleError(
                "no dispatch is feasible once the DERs keep their reserves for masking. The "
                f"nearest one breaks {breaches}. {cure}, or lower β."
            )

    def moments(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Moments:
        self.require_plan(load_p, load_q, public)
        return sample_moments(
            self.limits, sample_release(self, load_p, load_q, public), self.options.tail, public
        )


build = Masked
