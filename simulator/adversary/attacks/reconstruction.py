"""Reconstruction: the customer's load at every step."""

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import uniform_filter1d

from simulator.adversary.attacks.estimates import estimates, nearby_readings
from simulator.adversary.attacks.smoothing import smooth
from simulator.adversary.attacks.truth import Scored, Truth
from simulator.adversary.view import View
from simulator.arrays import Floats

_LINEAR = ("balance", "linear", "learned")
BUILT_IN = (*_LINEAR, *(f"{name}-smoothed" for name in _LINEAR), "battery", "fitted")
_FEWEST_KNOWN = 16  # steps to learn from
_FITTED_SENSORS, _WIDTHS = 24, (3, 9, 33, 129)
_RIDGES = np.r_[1e-14, np.geomspace(1e-6, 1e3, 10)]  # over the variance of one feature
_CLEAR_LEAD = 0.98  # of the others' least error, below which one that learns is the headline


@dataclass(eq=False)
class Methods:
    """Estimates by name, (step,) in MW before solar is taken off."""

    untrained: dict[str, Floats] = field(default_factory=dict)
    trained: dict[str, Floats] = field(default_factory=dict)  # on the first half's true load
    features: Floats | None = None  # (step, feature), for the method `fitted`

    @property
    def loads(self) -> dict[str, Floats]:
        return self.untrained | self.trained

    def errors(self, truth: Truth, first: int) -> dict[str, float]:
        """RMS errors from step `first`, of the methods that have not seen those steps' loads."""
        fair = self.loads if first >= truth.half else self.untrained
        return {name: _rmse(load - truth.gross_load, first) for name, load in fair.items()}


def infer(view: View) -> Methods:
    found, loads = estimates(view), {}
    for name, one in found.by_method.items():
        loads[name] = one.load
        smoothed = smooth(one.load - found.nominal, one.noise)
        loads[f"{name}-smoothed"] = found.nominal + one.gain * smoothed
    if found.unmasked:
        loads["battery"] = found.unmasked.use
    chosen = found.unsmoothed
    nearby_steps = [uniform_filter1d(chosen, width) for width in _WIDTHS]
    bends = [np.maximum(chosen, knot) for knot in np.quantile(chosen, [0.1, 0.3, 0.5, 0.7, 0.9])]
    readings = nearby_readings(view, _FITTED_SENSORS)
    return Methods(loads, {}, np.column_stack([*loads.values(), *nearby_steps, *bends, readings]))


def obstacle(view: View, truth: Truth) -> str:
    if view.observer.is_price.all() and truth.half < _FEWEST_KNOWN:
        return f"from prices alone it needs {2 * _FEWEST_KNOWN} steps or more, to learn from"
    return ""


def score(found: Methods, nonprivate: Methods | None, truth: Truth) -> Scored:
    """The headline is the method nearest to the truth, so that no attack is understated.

    Where that is one that learns, every figure of the headline is for the second half alone.
    """
    plain, half = nonprivate or Methods(), truth.half
    for methods in (found, plain):
        if methods.features is not None and half >= _FEWEST_KNOWN:
            methods.trained["fitted"] = _fitted(methods.features, truth.gross_load[:half])
    whole, late = found.errors(truth, 0), found.errors(truth, half)
    plain_whole, plain_late = plain.errors(truth, 0), plain.errors(truth, half)
    untrained = min((late[name] for name in found.untrained), default=np.inf)
    rounding = 1e-9 * np.abs(truth.gross_load).max()
    learning_wins = min(late.values()) < _CLEAR_LEAD * untrained - rounding
    first = half if learning_wins else 0
    errors, plain_errors = (late, plain_late) if learning_wins else (whole, plain_whole)
    best = min(errors, key=errors.__getitem__)
    plain_best = min(plain_errors, key=plain_errors.__getitem__, default="")
    scores = {
        "rmse_mw": errors[best],
        "blind_rmse_mw": _rmse(truth.nominal - truth.gross_load, first),
        "nonprivate_rmse_mw": plain_errors.get(plain_best),
        "load_std_mw": float(truth.gross_load[first:].std()),
        "scored_from_step": first,
        "best": best,
        "best_chosen_by": "the lowest error against the true load",
        "methods": {
            name: {
                "rmse_mw": whole.get(name, error),
                "nonprivate_rmse_mw": plain_whole.get(name, plain_late.get(name)),
                "second_half_rmse_mw": error,
                "learns": name in found.trained,
            }
            for name, error in late.items()
        },
    }
    arrays = {
        "load": truth.load,
        "estimate": found.loads[best] - truth.solar,
        "blind_estimate": truth.nominal - truth.solar,
    }
    if plain_best:
        arrays["nonprivate_estimate"] = plain.loads[plain_best] - truth.solar
    return scores, arrays


def _rmse(errors: Floats, first: int) -> float:
    return float(np.sqrt(np.mean(errors[first:] ** 2)))


def _fitted(features: Floats, known: Floats) -> Floats:
    """A ridge regression on the first steps' loads. The last third of them chooses its strength."""
    seen = features[: len(known)]
    spread = seen.std(axis=0)
    varies = spread > 1e-9 * np.abs(seen).max(axis=0)
    table = (features[:, varies] - seen.mean(axis=0)[varies]) / spread[varies]

    def fit(steps: int, ridges: Floats, rows: Floats) -> Floats:
        """(row, ridge): the estimates at these rows, from the first `steps`."""
        centre, mean = table[:steps].mean(axis=0), known[:steps].mean()
        left, sizes, right = np.linalg.svd(table[:steps] - centre, full_matrices=False)
        gains = sizes[:, None] / (sizes[:, None] ** 2 + steps * ridges)
        weights = right.T @ (gains * (left.T @ (known[:steps] - mean))[:, None])
        return np.asarray(mean + (rows - centre) @ weights)

    split = 2 * len(known) // 3
    missed = fit(split, _RIDGES, table[split : len(known)]) - known[split:, None]
    return fit(len(known), _RIDGES[[(missed**2).sum(axis=0).argmin()]], table)[:, 0]
