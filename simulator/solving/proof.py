"""What the duals of a chance-constrained program prove, whichever solver found them."""

from dataclasses import dataclass, fields

import numpy as np

from simulator.arrays import Bools, Floats, Ints
from simulator.solving.cones import Cones
from simulator.solving.outcome import Cut
from simulator.solving.policy import PolicySpace


@dataclass(frozen=True)
class Duals:
    """Those of some steps, in the solvers' units."""

    limits: Floats  # (step, row)
    terms: Floats  # (step, term): what each term of the penalty is charged
    cones: Floats  # (step, cone, group)
    noise: Floats  # (step, group)

    def __getitem__(self, steps: Ints | Bools) -> "Duals":
        return Duals(*(getattr(self, field.name)[steps] for field in fields(self)))


@dataclass(frozen=True)
class Answer:
    """A solver's answer for one step. With no `output`, the cut refuses loads that have no plan."""

    cut: Cut
    helpful: Ints  # idle DERs that would improve on it by answering the noise
    output: Floats | None = None  # (DER,), MW
    response: Floats | None = None  # (noise, DER), MW


@dataclass(frozen=True)
class Proof:
    """A cut for each of some steps. It holds for the full program: every limit, and every DER."""

    constant: Floats  # (step,)
    slope: Floats  # (step, input)
    shortfall: Floats  # (step, DER): what each idle DER takes off the cut, $/h
    duals: Floats  # (step, row)
    per_sigma: Floats  # (step, noise)

    def at(self, inputs: Floats) -> Floats:
        return self.constant + np.einsum("si,si->s", self.slope, inputs)

    def cut(self, step: int, price: float) -> Cut:
        more = self.duals[step], self.per_sigma[step]
        return Cut(float(self.constant[step]), self.slope[step], float(price), *more)


def prove(space: PolicySpace, cones: Cones, duals: Duals, price: Floats | None) -> Proof:
    """The Lagrangian bounds of these duals, which hold however rough they are.

    Each DER's own two limits stay as constraints, so its output and the norm of its response lie
    in a triangle, and the least is at a corner. With no `price` the objective is zero, and a
    bound is positive only where no plan exists.
    """
    limits, rows, own = space.limits, cones.rows, space.limits.der_rows
    weight = 0.0 if price is None else cones.weight
    of_limits = duals.limits.clip(0)
    of_limits[:, own] = 0
    charges = np.where(cones.allowed > 0, duals.terms.clip(0, weight), weight)
    charges *= cones.terms.any(axis=1)
    paid = of_limits @ cones.margins + charges @ cones.terms  # for each cone's norm

    # Any vector no longer than what a cone is paid bounds its norm from below.
    alone = cones.margins[own[: len(limits.ders)]] > 0  # (DER, cone): its own response
    shared = np.flatnonzero(~alone.any(axis=0))
    vectors = duals.cones[:, shared]
    length = np.maximum(np.linalg.norm(vectors, axis=2), 1e-100)
    vectors *= np.minimum(paid[:, shared] / length, 1)[..., None]
    pull = cones.directions[shared].T @ (vectors @ cones.to_noise.T)
    if space.published:
        pull = pull[:, :-1] + 2 * space.aside.T * pull[:, -1:]
    of_noises = duals.noise @ cones.to_noise.T
    pull += space.below.T * of_noises[:, None]
    gain = np.sqrt(np.einsum("sdn,sdn->sd", pull, pull)) - paid @ alone.T

    reduced = of_limits @ rows.output
    if price is not None:
        reduced += limits.premium(price) / limits.cost_scale
    low, high = space.z[own].reshape(2, -1)
    widest = (limits.upper - limits.lower) / (low + high)
    silent = np.minimum(reduced * limits.lower, reduced * limits.upper)
    least = np.minimum(silent, reduced * (limits.lower + low * widest) - gain * widest)
    constant = least.sum(axis=1) - of_limits @ rows.room - duals.noise @ cones.sigma
    constant -= charges @ cones.allowed
    if price is None:  # for what a plan may exceed its limits by
        constant -= limits.tolerance / 10 * of_limits.sum(axis=1)
    slope = of_limits @ rows.inputs
    slope[:, limits.sun] -= reduced[:, limits.solar].clip(0)
    shortfall = silent - least
    shortfall[:, cones.responding] = 0
    parts = constant, slope, shortfall, of_limits, -of_noises
    return Proof(*(part * limits.cost_scale for part in parts))
