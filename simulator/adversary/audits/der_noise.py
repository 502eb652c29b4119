"""Audit the noise that DERs carry, over one step or a window of them.

The claim is the ledger's for steps of one draw each. A neighbour differs by β at every step.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from simulator.adversary.audits.game import Probe, Scores, default_samples, judge, progress
from simulator.adversary.audits.result import Audit, Claim, Request
from simulator.adversary.audits.trials import new_seeds, rounding, spectral_weights, trial_normals
from simulator.adversary.likelihood import SHIFTS, Experiment, Sample
from simulator.adversary.observers import resolve_observer
from simulator.adversary.replica import Replica, fresh_normals
from simulator.adversary.sensing import linear_form, read_state
from simulator.arrays import Floats
from simulator.errors import InputError
from simulator.mechanisms.base import Status
from simulator.mechanisms.deterministic import Deterministic
from simulator.privacy.gaussian import epsilon_at
from simulator.solving.limits import Limits

_OWN = "own"  # the history that the neighbours are next to
_BATCH_ENTRIES = 400_000
_STEP_SAMPLES, _WINDOW_SAMPLES, _MOST_SAMPLES = 20_000, 1_000, 200_000  # by default
_MOST_STEPS, _MOST_ENTRIES = 1_500_000, 150_000_000  # counted at each load, by default
_FIT_STEPS, _FIT_WINDOWS = 5_000, 40


def run(request: Request) -> Audit:
    study, options = request.study, request.study.scenario.mechanism
    if options.balance == "published":
        raise InputError(
            'mechanism.balance = "published" does not conserve power, so no run uses it and no '
            "claim is made for it. Remove the key."
        )
    nonprivate = Deterministic(Limits(study.feeder), options)
    protection = study.customers.protection()
    replica = Replica(study.feeder, protection, options, study.mechanism(), nonprivate)
    with study.named_in_errors():
        windows = _Windows(request, replica)
        claim, steps = _claim(request, windows), windows.steps
        most = min(_MOST_STEPS, _MOST_ENTRIES // windows.width) // steps
        fewest = _STEP_SAMPLES if steps == 1 else _WINDOW_SAMPLES
        most = 0 if claim.empty else max(min(most, _MOST_SAMPLES), fewest * (steps == 1))
        samples = request.samples or replica.affordable(
            default_samples(claim.mu, request.confidence, fewest, most)
        )
        windows.fit(samples)
        outcome = judge(windows.play, claim, samples, steps, request.confidence)
    return Audit(request, steps, float(protection.beta[request.node]), claim, outcome)


def _claim(request: Request, windows: "_Windows") -> Claim:
    """As the engine would enter the steps in the ledger."""
    study, mechanism, node = request.study, windows.replica.mechanism, request.node
    column = study.customer_names.index(request.customer)
    terms, guarantee = (
        study.customers.calibrations[column],
        study.scenario.mechanism.parts.guarantee,
    )
    mechanism.require_plan(*windows.loads(0, 1))
    floor, unplanned = 0.0, False
    for first, stop in windows.spans(windows.steps, 1):
        load_p, load_q = windows.loads(first, stop)
        normals = fresh_normals(request.rng, *load_p.shape)
        release = mechanism.release(load_p, load_q, normals, np.ones(stop - first, dtype=int))
        for row in np.flatnonzero(np.isin(release.status, (Status.NO_PLAN, Status.SHORT_NOISE))):
            mechanism.require_plan(load_p[row, None], load_q[row, None])
        floor += float(np.minimum(release.floor[:, node], terms.floor).sum())
        unplanned |= bool(mechanism.unplanned_neighbours(load_p, load_q)[:, node].any())

    assert guarantee is not None
    covered = resolve_observer(guarantee.observer, study.feeder, request.customer)
    promised = study.customers.promises[column].target.delta
    delta = promised if request.delta is None else request.delta
    mu = terms.mu * math.sqrt(windows.steps)
    return Claim(
        epsilon_at(delta, mu),
        delta,
        mu,
        1.0 if unplanned else min(floor, 1.0),
        request.with_floor,
        guarantee.observer == "everything" or request.observer.sensors == covered.sensors,
        unplanned,
    )


class _Windows:
    """Trials of one window of loads and its neighbours, with all other customers' loads held."""

    def __init__(self, request: Request, replica: Replica) -> None:
        self.request, self.replica, self.steps = request, replica, request.window or 1
        feeder = replica.feeder
        self.width = max(len(feeder.flows), len(feeder.points))
        self.experiment = Experiment(replica, request.observer, request.node, *self.loads(0, 1))
        # Each history's change in multiples of β. Only mixed signs show noise that repeats.
        level = np.ones(self.steps, dtype=int)
        self.signs = {_OWN: 0 * level, "lower": -level, "higher": level}
        if self.steps > 1:
            self.signs["mixed"] = request.rng.permutation(np.resize([1, -1], self.steps))
        self.weights: dict[str, Floats] = {}

    def loads(self, first: int, stop: int) -> tuple[Floats, Floats]:
        """(step, node), counting from the window's start."""
        if (start := self.request.step) is None:
            load_p, load_q = self.replica.feeder.nominal_loads
            return np.repeat(load_p, stop - first, axis=0), np.repeat(load_q, stop - first, axis=0)
        block = self.request.study.loads.block(start + first, start + stop)
        return block.load_p, block.load_q

    def spans(self, steps: int, histories: int) -> list[tuple[int, int]]:
        length = max(_BATCH_ENTRIES // (self.width * histories), 1)
        return [(first, min(first + length, steps)) for first in range(0, steps, length)]

    def fit(self, samples: int) -> None:
        """Fit statistics to the first step, and then their weights over the window."""
        experiment, count = self.experiment, min(samples * self.steps, _FIT_STEPS)
        with progress("fitting statistics", count) as bar:
            parts = self._readings(count, [_OWN, "lower", "higher"], 1, bar.update)
            readings = np.concatenate([part[:, :, 0] for *_, part in parts], axis=1)
        fit = Sample(self._scaled(readings), 0.0)
        self.fitted = {SHIFTS[side]: experiment.statistics(fit, side) for side in (1, 2)}
        if self.steps > 1:
            names = list(self.signs)
            series = np.empty((len(names), _FIT_WINDOWS, self.steps))
            with progress("fitting weights", _FIT_WINDOWS) as bar:
                for trials, steps, part in self._readings(
                    _FIT_WINDOWS, names, self.steps, bar.update
                ):
                    series[:, trials, steps] = self.fitted[1]["linear"](self._scaled(part))
            for name, other in zip(names[1:], series[1:], strict=True):
                self.weights[name] = spectral_weights(series[0], other)

    def play(
        self, count: int, probes: Collection[Probe] | None, done: Callable[[int], object]
    ) -> Scores:
        if probes is None:
            statistics = [*self.fitted[1], *["spectral"] * bool(self.weights)]
            statistics += ["rounding"] * (self._own_flow is not None)
            probes = [Probe(name, one) for name in list(self.signs)[1:] for one in statistics]
        names = [_OWN, *sorted({probe.neighbour for probe in probes})]
        scores = {probe: np.zeros((2, count)) for probe in probes}
        for trials, steps, readings in self._readings(count, names, self.steps, done):
            scaled = self._scaled(readings)
            for probe, total in scores.items():
                pair = [0, names.index(probe.neighbour)]
                total[:, trials] += self._score(probe, steps, readings[pair], scaled[pair])
        # Rounding keeps the last bits of equal sums from passing for a difference.
        return {probe: np.round(total, 6) for probe, total in scores.items()}

    @property
    def _own_flow(self) -> int | None:
        sensors, own = self.experiment.observer.sensors, ("flow_p", self.request.node)
        return sensors.index(own) if own in sensors else None

    def _scaled(self, readings: Floats) -> Floats:
        return linear_form(self.experiment.observer, readings) / self.experiment.unit

    def _score(self, probe: Probe, steps: slice, readings: Floats, scaled: Floats) -> Floats:
        """(2, trial), added up over these steps."""
        signs, node = self.signs[probe.neighbour][steps], self.request.node
        if probe.statistic == "spectral":
            return self.fitted[1]["linear"](scaled) @ self.weights[probe.neighbour][steps]
        if probe.statistic == "rounding":
            own = self.loads(steps.start, steps.stop)[0][:, node]
            other = own + signs * self.experiment.change[0][node]
            return np.asarray(rounding(readings[..., self._own_flow], own, other).sum(axis=-1))
        parts = (self.fitted[s][probe.statistic](scaled[:, :, signs == s]) for s in (-1, 1))
        return np.asarray(sum(part.sum(axis=-1) for part in parts))

    def _readings(
        self, count: int, names: Sequence[str], steps: int, done: Callable[[int], object]
    ) -> Iterator[tuple[slice, slice, Floats]]:
        """Batches of new trials: their trials and steps, and (history, trial, step, sensor)."""
        spans = self.spans(steps, len(names))
        size = max(_BATCH_ENTRIES // (self.width * len(names) * steps), 1)
        for start in range(0, count, size):
            seeds = new_seeds(self.request.rng, min(size, count - start))
            for first, stop in spans:
                readings = self._batch(seeds, names, first, stop)
                yield slice(start, start + len(seeds)), slice(first, stop), readings
            done(len(seeds))

    def _batch(self, seeds: list[int], names: Sequence[str], first: int, stop: int) -> Floats:
        """The histories take turns, so that the plans that a batch reuses are common to them."""
        replica, observer, start = self.replica, self.experiment.observer, self.request.step or 0
        nodes, shape = len(replica.feeder.nodes), (len(seeds), stop - first, len(names), -1)
        signs = np.array([self.signs[name][first:stop] for name in names]).T[:, :, None]
        load_p, load_q = (
            np.tile((load[:, None] + signs * change).reshape(-1, nodes), (len(seeds), 1))
            for load, change in zip(self.loads(first, stop), self.experiment.change, strict=True)
        )
        normals = trial_normals(seeds, start + first, start + stop, nodes)
        release = replica.release(
            load_p, load_q, lambda draw: normals(draw).reshape(-1, nodes).repeat(len(names), axis=0)
        )
        grid = replica.nonprivate.limits.grid
        readings = read_state(grid, observer, release.drawn_p, release.drawn_q).reshape(shape)
        if observer.noise.any():
            readings += observer.noise * self.request.rng.standard_normal(readings[:, :, :1].shape)
        return np.moveaxis(readings, 2, 0)
