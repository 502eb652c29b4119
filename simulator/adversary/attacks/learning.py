"""Detectors of single steps. Each is given the labels of the first steps, and scores the rest."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.special import logit, ndtr

from simulator.adversary.attacks.detection import Curve, Detector
from simulator.adversary.attacks.progress import shown
from simulator.adversary.attacks.signals import DAY, Signals, weekday
from simulator.arrays import Bools, Floats, Ints

_BLOCK = 2**16  # steps whose features are held at once
_POSITIVES, _NEGATIVES = 6_000, 20_000  # about the most that are trained on
_NEGATIVE_WEIGHT = 8  # of all negatives, over that of all positives
_FOLDS = 3
_TREES, _PATIENCE, _RATE, _LEAVES, _L2 = 120, 6, 0.15, 10, 20.0
_RANKS = ndtr(np.linspace(-3.2, 3.2, 96))  # the quantiles at which a tree may split
_SLOT, _BLUR = 300, 1_500  # seconds: the clock's grain, and the std of its smoothing


def clock_detector(clock: Ints, labels: Bools) -> Detector:
    odds, known = _clock_odds(clock, labels), len(labels)
    return Detector(odds[known:], Curve.of(odds[:known], labels).best_threshold)


def detectors(signals: Signals, labels: list[Bools], what: str) -> list[Detector]:
    """One for each list of labels. They share the work of making features."""
    known, steps = len(labels[0]), len(signals.draw)
    samples = [_sample(one, np.abs(signals.matched[:known])) for one in labels]
    rows = np.unique(np.concatenate([picked for picked, _ in samples]))
    table = _coarse(np.concatenate([signals.table(block) for block in _blocks(rows)]))
    models = []
    for one, (picked, weights) in zip(shown(labels, f"learning {what}"), samples, strict=True):
        features = table[np.searchsorted(rows, picked)]
        models.append(_fit(features, one, picked, weights, _clock_odds(signals.clock, one)))
    scores = np.empty((len(models), steps - known))
    for block in shown(list(_blocks(np.arange(known, steps))), f"searching {what}"):
        table = signals.table(block)
        scores[:, block - known] = [model.scores(table, block) for model in models]
    return [Detector(one, model.threshold) for one, model in zip(scores, models, strict=True)]


@dataclass(frozen=True, eq=False)
class _Model:
    """The clock's log odds, plus what the trees make of the readings."""

    trees: list[Any]
    clock: Floats  # (step,)
    threshold: float

    def scores(self, table: NDArray[Any], steps: Ints) -> Floats:
        odds = np.mean([one.decision_function(table) for one in self.trees], axis=0)
        return np.asarray(odds + self.clock[steps])


def _fit(table: NDArray[Any], labels: Bools, steps: Ints, weights: Floats, clock: Floats) -> _Model:
    """Trees on all but one fold of the steps in turn. The folds left out set the threshold.

    Folds are long stretches, as steps that are close in time tell of each other's labels.
    Negatives are weighted by the clock's odds, so that the trees learn only what the clock does
    not know. Readings that tell nothing then leave the clock's score as it is.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier

    labels = labels[steps]
    rank = np.where(labels, np.cumsum(labels), np.cumsum(~labels)) - 1
    counts = np.where(labels, labels.sum(), (~labels).sum())
    fold = rank * np.minimum(4 * _FOLDS, counts) // counts % _FOLDS
    matched = np.where(labels, 1.0, weights * np.exp(clock[steps]))
    matched[~labels] *= _NEGATIVE_WEIGHT * labels.sum() / matched[~labels].sum()
    trees, odds = [], np.empty(len(steps))
    for number in range(_FOLDS):
        out = fold == number
        model = HistGradientBoostingClassifier(
            learning_rate=_RATE,
            max_iter=_TREES,
            max_leaf_nodes=_LEAVES,
            min_samples_leaf=int(np.clip(len(steps) // 100, 2, 20)),
            l2_regularization=_L2,
            max_features=0.3,
            max_bins=len(_RANKS),
            early_stopping=True,
            n_iter_no_change=_PATIENCE,
            tol=1e-4,
            random_state=0,
        )
        held = {"X_val": table[out], "y_val": labels[out], "sample_weight_val": matched[out]}
        trees.append(model.fit(table[~out], labels[~out], matched[~out], **held))
        odds[out] = model.decision_function(table[out])
    return _Model(trees, clock, Curve.of(odds + clock[steps], labels, weights).best_threshold)


def _sample(labels: Bools, unusual: Floats) -> tuple[Ints, Floats]:
    """The steps to train on, and how many each stands for. Unusual negatives are the likelier."""
    share = 0.5 + 0.5 * unusual / (unusual.mean() or 1)
    chance = np.where(labels, _POSITIVES / labels.sum(), _NEGATIVES * share / (~labels).sum())
    steps = np.flatnonzero(np.random.default_rng(0).random(len(labels)) < chance)
    return steps, 1 / np.minimum(chance[steps], 1)


def _coarse(table: NDArray[Any]) -> NDArray[Any]:
    """Each column, moved in place to the nearest of a few of its values.

    The trees' own bins are slow to find with weights, and too wide for rare events in the tails.
    """
    for column in table.T:
        values = np.unique(np.sort(column)[(_RANKS * (len(column) - 1)).astype(int)])
        column[:] = values[np.searchsorted((values[1:] + values[:-1]) / 2, column)]
    return table


def _blocks(steps: Ints) -> Iterator[Ints]:
    yield from np.split(steps, np.flatnonzero(np.diff(steps // _BLOCK)) + 1)


def _clock_odds(clock: Ints, labels: Bools) -> Floats:
    """Log odds for every step, from the time of day on weekdays and at weekends."""
    slots = DAY // _SLOT
    cell = clock % DAY // _SLOT + slots * (weekday(clock // DAY) >= 5)
    on, seen = (
        gaussian_filter1d(
            np.bincount(cell[: len(labels)], counted, 2 * slots).reshape(2, slots),
            _BLUR / _SLOT,
            mode="wrap",
        )
        for counted in (labels * 1.0, np.ones(len(labels)))
    )
    # Each kind of day borrows from the other, and a time that has had no use from the whole day.
    on, seen = on + 0.3 * on[::-1], seen + 0.3 * seen[::-1]
    rate = (on + 0.05 * on.mean()) / (seen + 0.05 * seen.mean())
    return np.asarray(logit(rate).ravel()[cell])
