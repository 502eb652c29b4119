"""Absence: on which days nobody is home."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from simulator.adversary.attacks.detection import Curve, Detector, scored, skipped, too_few
from simulator.adversary.attacks.signals import Signals, local_seconds, signals, weekday
from simulator.adversary.attacks.truth import Scored, Truth
from simulator.adversary.view import View
from simulator.arrays import Bools, Floats, Ints
from simulator.loads.axis import DAY

_FEWEST_DAYS = 2
_FOLDS = 4
_WHOLE_DAY = 22 * 3_600  # a change of the clocks can take an hour or two
_USUAL_DAYS = 43  # around a day, to follow the seasons


def obstacle(view: View, truth: Truth) -> str:
    if np.isnan(truth.away).all():
        return (
            f"the run does not say when customer {view.customer} is away; name a column with "
            '`away_column` in [[loads]], or use pattern = "home"'
        )
    return "it needs steps of a day or less" if view.axis.step_seconds > DAY else ""


def infer(view: View) -> Signals:
    return signals(view)


def days_of(truth: Truth) -> tuple[Ints, Bools]:
    """The whole local days, and those on which nobody is home for more than half of the time."""
    away = pd.Series(truth.away).groupby(local_seconds(truth.axis) // DAY).agg(["mean", "count"])
    away = away[away["count"] * truth.axis.step_seconds >= _WHOLE_DAY]
    return away.index.to_numpy(), away["mean"].to_numpy() > 0.5


def score(found: Signals, nonprivate: Signals | None, truth: Truth) -> Scored:
    plain = None if nonprivate is None else _daily(nonprivate)
    scores, arrays = _scored(_daily(found), plain, _detector, truth)
    if arrays:
        energy = pd.Series(found.use).groupby(found.clock // DAY).sum() * truth.axis.step_hours
        arrays["energy"] = energy.loc[arrays["day"].astype(int)].to_numpy()
    return scores, arrays


def score_guesses(found: Floats, nonprivate: Floats | None, truth: Truth) -> Scored:
    """A user's own scores for each step, which are averaged over each day."""
    day = local_seconds(truth.axis) // DAY
    plain = None if nonprivate is None else pd.DataFrame(nonprivate).groupby(day).mean()

    def detector(days: pd.DataFrame, labels: Bools) -> Detector:
        return Detector.of(days[0].to_numpy(), labels)

    return _scored(pd.DataFrame(found).groupby(day).mean(), plain, detector, truth)


def _scored(
    found: pd.DataFrame,
    nonprivate: pd.DataFrame | None,
    learn: Callable[[pd.DataFrame, Bools], Detector],
    truth: Truth,
) -> Scored:
    days, labels = days_of(truth)
    half = len(days) // 2
    if reason := too_few(labels, half, _FEWEST_DAYS, "days away", "days at home"):
        return skipped(reason), {}
    known = labels[:half]
    plain = None if nonprivate is None else learn(nonprivate.loc[days], known)
    attack, calendar = learn(found.loc[days], known), _calendar_detector(days, known)
    detection, arrays = scored(labels[half:], attack, calendar, plain)
    return detection.as_dict(), arrays | {"day": days[half:].astype(float)}


def _daily(found: Signals) -> pd.DataFrame:
    """Features of each day. The first is its energy."""
    day, hour = found.clock // DAY, found.clock % DAY // 3_600
    series = pd.DataFrame(dict(enumerate((found.use, found.draw, *found.others))))
    days, waking = series.groupby(day), series[hour >= 6].groupby(day[hour >= 6])
    energy, low = days.mean(), days.quantile(0.1)
    moves = series.diff().abs().groupby(day).mean()
    table = pd.concat([energy, waking.mean(), energy - low, days.max(), days.std(), moves], axis=1)
    usual = energy.rolling(_USUAL_DAYS, center=True, min_periods=1).quantile(0.6)
    beside = [energy[[0, 1]].shift(lag) for lag in (-2, -1, 1)]
    table = pd.concat([table, energy - usual, *beside], axis=1, ignore_index=True)
    table = table.fillna(table.median()).fillna(0)
    return table.assign(weekend=weekday(table.index) >= 5).astype(float)


def _detector(days: pd.DataFrame, labels: Bools) -> Detector:
    """The best of three models, by cross-validation on the days whose labels are known.

    Low energy alone needs no training, so it wins ties and serves when few days away are known.
    """
    from sklearn.ensemble import ExtraTreesClassifier
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import StratifiedKFold

    known, table = len(labels), days.to_numpy()
    table = np.round((table - table.mean(axis=0)) / (table.std(axis=0) + 1e-12), 6)
    ranks = norm.ppf(pd.DataFrame(table).rank().to_numpy() / (len(table) + 1))
    table = np.hstack([table, ranks])

    def chances(train: Ints, test: Ints) -> Floats:
        models: list[Any] = [
            LogisticRegression(C=0.3, class_weight="balanced", max_iter=1_000),
            ExtraTreesClassifier(60, min_samples_leaf=2, class_weight="balanced", random_state=0),
        ]
        fitted = (model.fit(table[train], labels[train]) for model in models)
        linear, forest = (model.predict_proba(table[test])[:, 1] for model in fitted)
        return np.array([-table[test, 0], (linear + forest) / 2, linear])

    held_out = np.empty((3, known))
    folds = StratifiedKFold(min(_FOLDS, int(labels.sum()), int((~labels).sum())))
    for train, test in folds.split(labels, labels):
        held_out[:, test] = chances(train, test)
    curves = [Curve.of(scores, labels) for scores in held_out]
    best = int(np.argmax([curve.average_precision for curve in curves]))
    scores = chances(np.arange(known), np.arange(known, len(table)))[best]
    return Detector(scores, curves[best].best_threshold)


def _calendar_detector(days: Ints, labels: Bools) -> Detector:
    """The share of days away on each day of the week."""
    known, day = len(labels), weekday(days)
    away, seen = (np.bincount(day[:known], counted, 7) for counted in (labels, None))
    return Detector.of(((away + labels.mean()) / (seen + 1))[day], labels)
