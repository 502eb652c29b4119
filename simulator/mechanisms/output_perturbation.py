"""The paper's Algorithm 2: perturb the protected lines' optimal flows, then solve (1) again."""

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import (
    CannotProtectError,
    Linearisation,
    Mechanism,
    Moments,
    Normals,
    Protection,
    Release,
)
from simulator.mechanisms.deterministic import Deterministic, as_linearisation, as_release
from simulator.mechanisms.options import MechanismOptions
from simulator.mechanisms.sampling import (
    drop_last_bits,
    sample_moments,
    sample_release,
    sample_until_feasible,
)
from simulator.public_series import PublicSeries
from simulator.solving.limits import Limits


class OutputPerturbation(Mechanism):
    def __init__(self, feeder: Feeder, protection: Protection, options: MechanismOptions) -> None:
        self.protection, self.options = protection, options
        self.lines = np.flatnonzero(protection.protected)
        self.sigma = protection.sigma[self.lines]
        self.limits = limits = Limits(feeder)
        self.free = Deterministic(limits, options)
        self.pinned = Deterministic(Limits(feeder, self.lines), options)

        # A flow moves apart from the protected flows below it only if a DER lies between them.
        below = feeder.below(self.lines, limits.ders)
        below[:, limits.solar] = 0  # solar carries no noise
        depth = below * feeder.depth[self.lines, None]
        own = (depth == depth.max(axis=0)) & (below > 0)
        if len(stuck := self.lines[~own.any(axis=1)]):
            raise CannotProtectError(
                feeder.nodes,
                stuck,
                "no DER lies between their line and the next protected ones, so no dispatch can "
                "give their flow its own noise. Add one under [ders], or leave them out of "
                "privacy.customers.",
            )
        # The least change of DER output that moves each protected flow by 1 MW, (line, DER).
        self.carry = -np.linalg.pinv(below).T
        self.carry[:, limits.solar] = 0
        # The perturbed flows fix the total output of the DERs that each line has to itself.
        self.own = own.T.astype(float)
        slack = 2 * (len(self.lines) + 1) * limits.tolerance
        self.least, self.most = limits.lower @ self.own - slack, limits.upper @ self.own + slack

    def release(
        self,
        load_p: Floats,
        load_q: Floats,
        normals: Normals,
        limit: Ints,
        public: PublicSeries | None = None,
    ) -> Release:
        limits = self.limits
        inputs, price = limits.given(load_p, load_q, public)
        plans = self.free.plan(inputs, price)
        flows = limits.state(plans.output, inputs)[:, limits.flow_p][:, self.lines]
        # The second solve takes the solar that the first turned down as load, and has no sun.
        curtailed = limits.given(load_p + limits.curtailed(plans.output), load_q)[0]
        sited = slice(limits.solar.start)

        def attempt(steps: Ints, draw: int) -> tuple[Floats, Floats]:
            noise = normals(draw)[steps][:, self.lines] * self.sigma
            # An infeasible draw is shown with its perturbed flows, whatever limit that breaks.
            output = plans.output[steps] + noise @ self.carry
            totals = output @ self.own
            hopeful = np.flatnonzero(((totals >= self.least) & (totals <= self.most)).all(axis=1))
            if len(hopeful):
                some = steps[hopeful]
                given = np.hstack([curtailed[some], flows[some] + noise[hopeful]])
                again = self.pinned.plan(given, price[some], nearest=False)
                output[hopeful[again.feasible], sited] = again.output[again.feasible, sited]
            return output, limits.violation_at(output, inputs[steps])

        draws = sample_until_feasible(attempt, plans.output, np.flatnonzero(plans.feasible), limit)
        release = as_release(limits, inputs, price, plans, draws.output)
        draws.mark(release, self.options)
        drop_last_bits(release, limits, self.protection)
        return release

    def require_plan(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> None:
        self.free.require_plan(load_p, load_q, public)

    def moments(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Moments:
        self.require_plan(load_p, load_q, public)
        return sample_moments(
            self.limits, sample_release(self, load_p, load_q, public), self.options.tail, public
        )

    def linearise(
        self, load_p: Floats, load_q: Floats, public: PublicSeries | None = None
    ) -> Linearisation:
        """True of the protected lines' active flows only; the second solve moves the rest."""
        inputs, price = self.limits.given(load_p, load_q, public)
        plans, response = self.free.plan(inputs, price), self.sigma[:, None] * self.carry
        return as_linearisation(self.limits, inputs, plans, lambda _: response)


build = OutputPerturbation
