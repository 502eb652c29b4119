"""Nodal prices: the slope of the optimal cost in each node's active load."""

from dataclasses import dataclass

import numpy as np

from simulator.arrays import Bools, Floats
from simulator.mechanisms.base import Mechanism, Normals
from simulator.mechanisms.chance_constrained import ChanceConstrained
from simulator.mechanisms.deterministic import Deterministic
from simulator.mechanisms.masked import Masked
from simulator.mechanisms.sampling import sample_normals
from simulator.pricing.slopes import conic_optima, linear_optima
from simulator.public_series import PublicSeries


@dataclass(frozen=True)
class NodalPrices:
    """The parts of the price, each (step, node) per MWh, and NaN at a step with no plan."""

    energy: Floats  # the substation's price, marginal losses and the substation's own limits
    congestion: Floats  # the lines' ratings
    voltage: Floats

    @property
    def total(self) -> Floats:
        return self.energy + self.congestion + self.voltage


def nodal_prices(
    mechanism: Mechanism,
    nonprivate: Deterministic,
    draw_p: Floats,
    draw_q: Floats,
    normals: Normals,
    public: PublicSeries | None = None,
    wanted: Bools | None = None,
) -> NodalPrices:
    """The prices of the program that a mechanism plans with.

    The guarantees of masking and of the meter rules cover these prices only because nothing but
    the masked loads, or the draws, reaches a solve. Output perturbation starts from the
    non-private program, and a user's function has none that we can see, so they get its prices.

    Parameters
    ----------
    mechanism, nonprivate : Mechanism
        The dispatch, and the non-private one of the same feeder.
    draw_p, draw_q : ndarray, (step, node)
        What the dispatch is given, in MW and Mvar.
    normals : Normals
        The noise of the release.
    public : PublicSeries, optional
        The default is the feeder's own price, and no sun.
    wanted : ndarray of bool, (step,), optional
        The steps to price. The default is all.
    """
    planner = nonprivate
    if isinstance(mechanism, Masked):
        planner = mechanism.planner
        draw_p, draw_q = mechanism.mask(draw_p, draw_q, normals, public)
    steps = np.arange(len(draw_p)) if wanted is None else np.flatnonzero(wanted)
    inputs, price = (values[steps] for values in planner.limits.given(draw_p, draw_q, public))
    if isinstance(mechanism, ChanceConstrained):
        optima = conic_optima(mechanism, inputs, price)
    else:
        optima = linear_optima(planner, inputs, price)
    parts = np.full((3, *draw_p.shape), np.nan)
    parts[:, steps[optima.feasible]] = optima.slopes()[:, optima.feasible, : draw_p.shape[1]]
    return NodalPrices(*parts)


def nominal_prices(mechanism: Mechanism, nonprivate: Deterministic) -> NodalPrices:
    """One step, at nominal load. Masking's prices follow its noise, so they are a sample's mean."""
    feeder = nonprivate.limits.feeder
    normals = sample_normals(len(feeder.nodes))
    steps = len(normals(0)) if isinstance(mechanism, Masked) else 1
    load_p, load_q = (np.repeat(load, steps, axis=0) for load in feeder.nominal_loads)
    found = nodal_prices(mechanism, nonprivate, load_p, load_q, normals)
    planned = np.isfinite(found.energy[:, 0])
    some = planned if planned.any() else ~planned
    return NodalPrices(*(part[some].mean(axis=0, keepdims=True) for part in vars(found).values()))
