"""Detectors of single steps. Each is given the labels of the first steps, and scores the rest."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.special import logit, ndtr

from simulator.adversary.attacks.detection import Curve, Detector
from simulator.adversary.attacks.signals import Signals, weekday
from simulator.arrays import Bools, Floats, Ints
from simulator.loads.axis import DAY
from simulator.progress import shown

_BATCH = 2**16  # steps whose features are held at once
_POSITIVES, _NEGATIVES = 6_000, 20_000  # about the most that are trained on
_NEGATIVE_WEIGHT = 40  # of all negatives, over that of all positives
_FOLDS, _FEWEST = 3, 9  # the second is of positives, and of negatives, for trees of their own
_TREES: dict[str, Any] = {
    "learning_rate": 0.12,
    "max_iter": 150,
    "max_leaf_nodes": 16,
    "l2_regularization": 4.0,
    "max_features": 0.2,
    "n_iter_no_change": 8,
    "tol": 1e-5,
}
_TRUST = (0.0, 0.25, 0.5, 0.75, 1.0)
_LEAST_GAIN = 0.02  # in held-out log loss for each positive; less is put down to chance
_RANKS = ndtr(np.linspace(-3.2, 3.2, 96))  # the quantiles at which a tree may split
_SLOT, _BLUR = 300, 1_500  # seconds: the clock's grain, and the std of its smoothing


def clock_detector(clock: Ints, labels: Bools) -> Detector:
    return Detector.of(_clock_odds(clock, labels), labels)


def detectors(signals: Signals, labels: list[Bools], what: str) -> list[Detector]:
    """One for each list of labels. They share the work of making features."""
    known, steps, moving = len(labels[0]), len(signals.draw), signals.moving
    samples = [_sample(one, np.abs(signals.matched[:known]), moving[:known]) for one in labels]
    rows = np.unique(np.concatenate([picked for picked, _ in samples]))
    table = _coarse(np.concatenate([signals.table(batch) for batch in _batches(rows)]))
    scores = np.array([_clock_odds(signals.clock, one) for one in labels])
    experts, thresholds = [], []
    for number, one in enumerate(shown(labels, f"learning {what}")):
        picked, weights = samples[number]
        on, odds = one[picked], scores[number, picked]
        for group in _groups(moving, picked, on):
            own = group[picked]
            features = table[np.searchsorted(rows, picked[own])]
            expert, held_out = _fit(features, on[own], weights[own], odds[own])
            experts.append((number, group, expert))
            odds[own] += held_out
        thresholds.append(Curve.of(odds, on, weights).best_threshold)
    for batch in shown(list(_batches(np.arange(known, steps))), f"finding {what}"):
        table = signals.table(batch)
        for number, group, expert in experts:
            if (own := group[batch]).any():
                scores[number, batch[own]] += expert.odds(table[own])
    return [Detector(*one) for one in zip(scores[:, known:], thresholds, strict=True)]


def _groups(moving: Bools, picked: Ints, labels: Bools) -> list[Bools]:
    """Steps at which the draw moves get trees of their own, where there are enough to learn from.

    Behind a battery they are few and tell much, and would be lost among those that tell nothing.
    """
    apart = np.bincount(2 * moving[picked] + labels, minlength=4).min() >= _FEWEST
    return [moving, ~moving] if apart else [np.ones_like(moving)]


@dataclass(frozen=True, eq=False)
class _Expert:
    trees: list[Any]
    trust: float
    offset: float

    def odds(self, table: NDArray[Any]) -> Floats:
        """What the readings add to the clock's log odds."""
        odds = np.mean([one.decision_function(table) for one in self.trees], axis=0)
        return np.asarray(self.trust * odds + self.offset)


def _fit(
    table: NDArray[Any], labels: Bools, weights: Floats, clock: Floats
) -> tuple[_Expert, Floats]:
    """Trees on all but one fold of the steps in turn, and their odds on the folds left out.

    Negatives are weighted by the `clock`'s odds, so that the trees learn only what it does not
    know. Readings that tell nothing then leave the clock's score as it is.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier

    fold = _folds(labels)
    expected = weights * np.exp(clock)
    scale = _NEGATIVE_WEIGHT * weights[labels].sum() / expected[~labels].sum()
    weights = np.where(labels, weights, scale * expected) / weights[labels].mean()
    trees, odds = [], np.empty(len(labels))
    for number in range(_FOLDS):
        out = fold == number
        model = HistGradientBoostingClassifier(
            min_samples_leaf=int(np.clip(len(labels) // 100, 2, 20)),
            early_stopping=True,
            random_state=0,
            **_TREES,
        )
        held = {"X_val": table[out], "y_val": labels[out], "sample_weight_val": weights[out]}
        trees.append(model.fit(table[~out], labels[~out], weights[~out], **held))
        odds[out] = model.decision_function(table[out])
    # Trees that have fitted noise are pulled back towards knowing nothing.
    blank, sign = -np.log(_NEGATIVE_WEIGHT), np.where(labels, -1, 1)
    loss = [weights @ np.logaddexp(0, sign * (blank + t * (odds - blank))) for t in _TRUST]
    gains = loss[0] - min(loss) > _LEAST_GAIN * labels.sum()
    trust = _TRUST[int(np.argmin(loss))] if gains else 0.0
    # The mean of the folds' trees is less noisy than each alone (Spearman and Brown).
    together = _FOLDS * trust / (1 + (_FOLDS - 1) * trust)
    level = float(np.log(scale) + blank)
    return _Expert(trees, together, level - together * blank), level + trust * (odds - blank)


def _folds(labels: Bools) -> Ints:
    """Long batches of steps, as steps that are close tell of each other's labels.

    Each has as many positives. Negatives are dealt out apart only if a fold would have none.
    """

    def dealt(side: Bools) -> Ints:
        rank, count = np.maximum(np.cumsum(side) - 1, 0), int(side.sum())
        return np.asarray(rank * min(4 * _FOLDS, count) // count % _FOLDS)

    fold = dealt(labels)
    whole = len(np.unique(fold[~labels])) == _FOLDS
    return fold if whole else np.where(labels, fold, dealt(~labels))


def _sample(labels: Bools, unusual: Floats, moving: Bools) -> tuple[Ints, Floats]:
    """The steps to train on, and how many each stands for. Telling negatives are the likelier."""
    share = (1 + unusual / (unusual.mean() or 1) + moving / (moving.mean() or 1)) / 3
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


def _batches(steps: Ints) -> Iterator[Ints]:
    yield from np.split(steps, np.flatnonzero(np.diff(steps // _BATCH)) + 1)


def _clock_odds(clock: Ints, labels: Bools) -> Floats:
    """Log odds for every step, from the time of day on weekdays and at weekends."""
    slots = DAY // _SLOT
    cell = clock % DAY // _SLOT + np.where(weekday(clock // DAY) >= 5, slots, 0)
    on, seen = (
        gaussian_filter1d(
            np.bincount(cell[: len(labels)], counted, 2 * slots).reshape(2, slots),
            _BLUR / _SLOT,
            mode="wrap",
        )
        for counted in (labels.astype(float), np.ones(len(labels)))
    )
    # Each kind of day borrows from the other, and a time that has had no use from the whole day.
    on, seen = on + 0.3 * on[::-1], seen + 0.3 * seen[::-1]
    rate = (on + 0.05 * on.mean()) / (seen + 0.05 * seen.mean())
    return np.asarray(logit(rate).ravel()[cell])
