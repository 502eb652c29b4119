"""Event detection: in which steps an EV is charging, and in which an appliance switches."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from simulator.adversary.attacks.estimates import estimates
from simulator.adversary.attacks.truth import Scored, Truth
from simulator.adversary.roc import area, detection_at, roc, thinned
from simulator.adversary.view import View
from simulator.arrays import Bools, Floats
from simulator.loads.axis import DAY

_EV_SECONDS = 5_400  # averaged over, and shorter than any charge
_FALSE_ALARMS = 0.01


def infer(view: View) -> dict[str, Floats]:
    """For each kind of event, a statistic for each step that is high when one is likely."""
    load, axis = estimates(view).unsmoothed, view.axis
    level = uniform_filter1d(load, 2 * (_EV_SECONDS // axis.step_seconds // 2) + 1, mode="nearest")
    # With a week of readings or more, the usual level at each time of day can be taken out.
    slot = axis.seconds(0, len(load)) % DAY // max(axis.step_seconds, 900)
    if len(load) * axis.step_seconds < 7 * DAY:
        slot[:] = 0
    usual = pd.Series(level).groupby(slot).transform("median").to_numpy()
    padded = np.pad(load, 1, mode="edge")
    return {"ev": level - usual, "appliance": np.abs(padded[2:] - padded[:-2])}


def score(found: dict[str, Floats], nonprivate: dict[str, Floats], truth: Truth) -> Scored:
    scores: dict[str, Any] = {}
    arrays = {}
    for kind, statistic in found.items():
        happens, quiet = _labels(truth, kind)
        if not (happens.any() and quiet.any()):
            continue
        scores[kind] = {"steps": int(happens.sum()), "false_alarm_rate": _FALSE_ALARMS}
        statistics = {"": statistic, "blind_": 0 * statistic, "nonprivate_": nonprivate[kind]}
        for prefix, values in statistics.items():
            curve = roc(values[happens], values[quiet])
            scores[kind][f"{prefix}auc"] = area(curve)
            scores[kind][f"{prefix}detection_rate"] = detection_at(curve, _FALSE_ALARMS)
            arrays[f"{prefix}{kind}_roc"] = thinned(curve)
    reason = "the run has no true events of this customer to tell from other steps"
    return scores or {"skipped": reason}, arrays


def _labels(truth: Truth, kind: str) -> tuple[Bools, Bools]:
    """The steps in which the event happens, and those in which an alarm is false.

    An EV counts in the steps whose middle it charges through. A switching shows in the steps
    beside it too, and an EV's is one as well, so alarms there count neither way.
    """
    axis, steps = truth.axis, np.arange(truth.axis.steps)
    start = pd.Timestamp(axis.start, unit="s", tz="UTC")
    on, off = (
        (truth.events[edge] - start).dt.total_seconds().to_numpy() / axis.step_seconds
        for edge in ("on", "off")
    )
    own = (truth.events["kind"] == kind).to_numpy()
    if kind == "ev":
        begun, ended = (np.searchsorted(np.sort(x[own]), steps + 0.5, "right") for x in (on, off))
        return begun > ended, begun <= ended
    near = np.floor(np.r_[on, off])[:, None] + [-1, 0, 1]
    return np.isin(steps, np.floor(np.r_[on[own], off[own]])), ~np.isin(steps, near)
