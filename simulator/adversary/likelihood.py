"""The statistics that tell a load from its neighbours."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lstsq

from simulator.adversary.observers import Observer
from simulator.adversary.sensing import linear_form, sensitivities
from simulator.arrays import Floats
from simulator.grid.model import GridModel
from simulator.mechanisms.base import Protection

# The customer's load is changed by these multiples of β. The first is the load itself.
SHIFTS = (0, -1, 1)
_RESOLUTION = 1e-4  # of β: finer differences in a reading are put down to the solver

# From scaled readings (..., sensor) to a number that is high where the neighbour is the likelier.
Statistic = Callable[[Floats], Floats]


class Distinguisher:
    """How a change of β in one customer's load shows to an observer, with all other loads held."""

    def __init__(
        self, grid: GridModel, protection: Protection, observer: Observer, node: int
    ) -> None:
        feeder = grid.feeder
        self.observer = observer.pick(observer.nearest(feeder, node))
        own, beta = np.arange(len(feeder.nodes)) == node, protection.beta[node]
        # Reactive load that is metered and masked apart is a second secret, with a β of its own.
        ratio = protection.reactive.ratio + own * protection.sigma_q[node] / protection.sigma[node]
        self.change = own * beta, own * beta * ratio  # (node,), MW and Mvar
        per_mw, per_mvar = sensitivities(grid, self.observer)
        self._unit = beta * np.maximum(np.hypot(per_mw, per_mvar).max(axis=0), 1e-12)
        # The weights under which the DERs and the other loads cancel, as nearly as they can.
        loads = per_mw + ratio[:, None] * per_mvar
        ders = (per_mw + feeder.tan_phi[:, None] * per_mvar)[feeder.has_der]
        effects = np.vstack([loads, ders]) * beta / self._unit
        self._balance = lstsq(effects, np.r_[own, np.zeros(len(ders))], cond=1e-10)[0]

    def scaled(self, readings: Floats) -> Floats:
        """Linear in the power drawn, and such that a change of β moves each by about 1."""
        return linear_form(self.observer, readings) / self._unit

    def statistics(self, fit: Floats, side: int) -> dict[str, Statistic]:
        """Log-likelihood ratios between the load and the neighbour at this index of SHIFTS.

        `fit` holds scaled readings, (shift, release, sensor). `linear` and `quadratic` are the
        ratios of Gaussians fitted to them with one covariance and with two. `balance` is the exact
        one where the nodal balance shows the load, masked or not.
        """
        releases = fit[0], fit[side]
        means = [one.mean(axis=0) for one in releases]
        spread = [np.atleast_2d(np.cov(one.T)) for one in releases]
        pooled, *whiten = map(_whitening, [(spread[0] + spread[1]) / 2, *spread])

        # Rounding keeps the last bits of equal readings from passing for a difference.
        def along(direction: Floats) -> Statistic:
            return lambda readings: np.round((readings - means[0]) @ direction, 6)

        def quadratic(readings: Floats) -> Floats:
            own, other = (((readings - m) @ w) ** 2 for m, w in zip(means, whiten, strict=True))
            return np.round((own - other).sum(axis=-1), 6)

        return {
            "balance": along(SHIFTS[side] * self._balance),
            "linear": along(pooled @ (pooled.T @ (means[1] - means[0]))),
            "quadratic": quadratic,
        }


def _whitening(covariance: Floats) -> Floats:
    variance, axes = np.linalg.eigh(covariance)
    return np.asarray(axes / np.sqrt(np.maximum(variance, 0) + _RESOLUTION**2))


def spectral_weights(own: Floats, other: Floats) -> Floats:
    """Weights, (step,), that tell two series apart where their noise is weakest.

    Both are (trial, step). Noise that repeats, or is correlated over time, leaves some frequencies
    quiet, and the matched filter listens there.
    """
    spectrum = np.mean(np.abs(np.fft.rfft(own - own.mean(axis=0))) ** 2, axis=0)
    shift = np.fft.rfft((other - own).mean(axis=0))
    weights = np.fft.irfft(shift / (spectrum + 1e-9 * spectrum.mean() + 1e-100), own.shape[1])
    return np.asarray(weights / max(float(np.abs(weights).max()), 1e-300))


def rounding(draws: Floats, own: Floats, other: Floats) -> Floats:
    """1 where a draw's last bits fit only the other load, and −1 where they fit only its own.

    A draw that was computed as load + (plan − load) comes back unchanged from that sum.
    """
    fits_own, fits_other = (load + (draws - load) == draws for load in (own, other))
    return np.subtract(fits_other, fits_own, dtype=float)
