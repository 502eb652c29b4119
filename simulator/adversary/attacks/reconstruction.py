"""Reconstruction: the customer's load at every step."""

import numpy as np

from simulator.adversary.attacks.estimates import estimates
from simulator.adversary.attacks.smoothing import smooth
from simulator.adversary.attacks.truth import Scored, Truth
from simulator.adversary.view import View
from simulator.arrays import Floats


def infer(view: View) -> dict[str, Floats]:
    """Each method's estimate, (step,) in MW, as it is and smoothed over time."""
    nominal, found = view.feeder.net_load_p[view.node], {}
    for name, one in estimates(view).by_method.items():
        found[name] = one.load
        found[f"{name}-smoothed"] = nominal + one.stretch * smooth(one.load - nominal, one.noise)
    if behind := estimates(view).unmasked:
        found["battery"] = behind.use
    return found


def score(found: dict[str, Floats], nonprivate: dict[str, Floats], truth: Truth) -> Scored:
    """The headline is the method nearest to the truth, so that no attack is understated."""

    def rmse(load: Floats | float) -> float:
        return float(np.sqrt(np.mean((load - truth.load) ** 2)))

    errors = {name: rmse(load) for name, load in found.items()}
    plain = {name: rmse(load) for name, load in nonprivate.items()}
    best, plain_best = min(errors, key=errors.__getitem__), min(plain, key=plain.__getitem__)
    scores = {
        "rmse_mw": errors[best],
        "blind_rmse_mw": rmse(truth.nominal),
        "nonprivate_rmse_mw": plain[plain_best],
        "load_std_mw": float(truth.load.std()),
        "best": best,
        "best_chosen_by": "the lowest error against the true load",
        "methods": {
            name: {"rmse_mw": error, "nonprivate_rmse_mw": plain.get(name)}
            for name, error in errors.items()
        },
    }
    arrays = {
        "load": truth.load,
        "estimate": found[best],
        "nonprivate_estimate": nonprivate[plain_best],
        "blind_estimate": np.full(len(truth.load), truth.nominal),
    }
    return scores, arrays
