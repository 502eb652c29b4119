"""How far the linear model was from the AC power flow, over a run."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simulator.accounting.run import Run
from simulator.arrays import Ints
from simulator.store.layout import SERIES

AC_SERIES = tuple(path for path in SERIES if path.startswith(("ac/", "observed/")))


@dataclass(frozen=True)
class AcErrors:
    largest_voltage_error_pu: float
    largest_flow_p_error_mw: float
    largest_flow_q_error_mvar: float
    losses_mwh: float
    diverged_steps: int
    steps_broken_in_ac_only: int
    voltage_breaches: dict[str, int]  # steps, by place, the most first
    rating_breaches: dict[str, int]


def ac_errors(run: Run) -> AcErrors | None:
    """None if the run had no AC check, or did not keep its series."""
    if not (run.steps and all(path in run for path in AC_SERIES)):
        return None
    worst: dict[str, float] = defaultdict(float)
    places = {"voltage": run.feeder.points, "rating": run.lines}
    broken = {kind: np.zeros(len(names), int) for kind, names in places.items()}
    losses, diverged, steps = 0.0, 0, 0
    for batch in run.blocks():
        for name in ("voltage", "flow_p", "flow_q"):
            error = np.abs(run.array(f"ac/{name}", *batch) - run.array(f"observed/{name}", *batch))
            worst[name] = max(worst[name], float(np.nan_to_num(error).max()))
        lost = run.array("ac/losses", *batch)
        losses, diverged = losses + float(np.nansum(lost)), diverged + int(np.isnan(lost).sum())
        breaches = {kind: run.array(f"ac/{kind}_breach", *batch) > 0 for kind in broken}
        for kind, breach in breaches.items():
            broken[kind] += breach.sum(axis=0)
        steps += int(np.hstack(list(breaches.values())).any(axis=1).sum())
    return AcErrors(
        largest_voltage_error_pu=worst["voltage"],
        largest_flow_p_error_mw=worst["flow_p"],
        largest_flow_q_error_mvar=worst["flow_q"],
        losses_mwh=losses * run.axis.step_hours,
        diverged_steps=diverged,
        steps_broken_in_ac_only=steps,
        voltage_breaches=_counts(places["voltage"], broken["voltage"]),
        rating_breaches=_counts(places["rating"], broken["rating"]),
    )


def _counts(names: Sequence[str], counts: Ints) -> dict[str, int]:
    return {names[k]: int(counts[k]) for k in np.argsort(-counts, kind="stable") if counts[k]}
