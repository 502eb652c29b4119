"""Audit a claim of μ for each step, over one step or a window of them, through the pipeline.

The noise may be that of a built-in mechanism, or of a user's function or battery rule. The claim is
the ledger's for steps of one sample each. A neighbour differs by β at every step.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from simulator.adversary.audits.game import (
    Done,
    Probe,
    TrialScores,
    counting,
    default_samples,
    judge,
    new_seeds,
)
from simulator.adversary.audits.result import Audit, AuditRequest, Claim, LimitsMet
from simulator.adversary.audits.trials import Trials
from simulator.adversary.likelihood import SHIFTS, Distinguisher, rounding, spectral_weights
from simulator.adversary.observers import resolve_observer
from simulator.adversary.replica import affordable
from simulator.arrays import Floats
from simulator.errors import InputError
from simulator.grid.physics import grid_model
from simulator.mechanisms.base import Status
from simulator.privacy.gaussian import epsilon_at
from simulator.scenario.batch import Batch

_OWN = "own"  # the history that the neighbours are next to
_BATCH_ENTRIES = 400_000
_STEP_SAMPLES, _WINDOW_SAMPLES, _MOST_SAMPLES = 20_000, 1_000, 200_000  # by default
_MOST_STEPS, _MOST_ENTRIES = 1_500_000, 150_000_000  # counted at each load, by default
_FIT_STEPS, _FIT_WINDOWS = 5_000, 40
_UNEVEN = 10  # a ratio of two steps' variances that chance does not explain
# A battery rule is called one trial and one step at a time, so it gets fewer of both. It has a
# memory, so by default it is watched for as many steps as spend this μ.
_RULE_MU, _RULE_WINDOW, _RULE_SAMPLES, _RULE_FIT = 2.0, 96, 2_000, 300


def run(request: AuditRequest) -> Audit:
    study, options = request.study, request.study.scenario.mechanism
    if options.balance == "published":
        raise InputError(
            'mechanism.balance = "published" does not conserve power, so no run uses it and no '
            "claim is made for it. Remove the key."
        )
    terms = study.customers.calibrations[request.column]
    if study.fleet:
        usual = min(math.ceil((_RULE_MU / terms.mu) ** 2), _RULE_WINDOW, study.axis.steps)
        request = replace(request, step=0, window=request.window or usual)
    windows = _Windows(request)
    claim, steps = _claim(request, windows), windows.steps
    fewest = _STEP_SAMPLES if steps == 1 and not study.fleet else _WINDOW_SAMPLES
    most = min(_MOST_STEPS, _MOST_ENTRIES // windows.width) // steps
    most = min(most, _RULE_SAMPLES if study.fleet else _MOST_SAMPLES)
    if steps == 1:
        most = max(most, fewest)
    wanted = default_samples(claim.mu, request.confidence, fewest, 0 if claim.empty else most)
    samples = request.samples or affordable(options, wanted)
    windows.fit(min(samples * steps, _RULE_FIT if study.fleet else _FIT_STEPS))
    outcome = judge(windows.play, claim, samples, steps, request.confidence)
    limits = None
    if study.fleet:  # a declared claim has no δ floor, so a limit that is met counts against it
        exposed = np.array(windows.trials.exposed)[:, request.column]
        limits = LimitsMet(len(exposed), int(exposed.sum()), 0.0)
    beta_mw = float(study.customers.beta[request.column])
    return Audit(request, steps, beta_mw, claim, outcome, limits=limits)


def _claim(request: AuditRequest, windows: "_Windows") -> Claim:
    """From what the pipeline enters in the ledger for one run of the window."""
    study, column, trials = request.study, request.column, windows.trials
    terms = study.customers.calibrations[column]
    trials.require_plan(windows.batch(0, 1))
    mu_squared, floor, unplanned = 0.0, 0.0, False
    for first, stop in windows.batches(windows.steps, 1):
        batch = windows.batch(first, stop)
        results = trials.once(batch, new_seeds(request.rng, 1)[0])
        status, ledger = results.dispatched.release.status, results.ledger
        failed = np.flatnonzero(np.isin(status, (Status.NO_PLAN, Status.SHORT_NOISE)))
        for step in (batch.first + failed).tolist():
            trials.require_plan(batch.part(step, step + 1))
        # A step that this one run left unprotected would have cost as much as any other.
        charged = ledger.mu_squared[:, column] / np.maximum(ledger.draws[:, column], 1)
        mu_squared += float(np.where(np.isfinite(charged), charged, terms.mu**2).sum())
        floor += float(ledger.delta_floor[:, column].sum())
        unplanned |= bool(ledger.unplanned_neighbour[:, column].any())

    strongest = request.guarantee.observer
    covered = resolve_observer(strongest, study.feeder, request.customer)
    covers = strongest == "everything" or request.observer.sensors == covered.sensors
    promised = study.customers.promises[column].target.delta
    delta, mu = promised if request.delta is None else request.delta, math.sqrt(mu_squared)
    epsilon = epsilon_at(delta, mu)
    return Claim(epsilon, delta, mu, min(floor, 1.0), request.with_floor, covers, unplanned)


class _Windows:
    """Trials of one window of loads and its neighbours, with all other customers' loads held."""

    def __init__(self, request: AuditRequest) -> None:
        study, feeder = request.study, request.study.feeder
        self.request, self.trials, self.steps = request, Trials(study), request.window or 1
        self.width = max(len(feeder.flows), len(feeder.points))
        protection = study.customers.protection()
        self.tests = Distinguisher(grid_model(feeder), protection, request.observer, request.node)
        # Each history's change in multiples of β. Only mixed signs show noise that repeats.
        level = np.ones(self.steps, dtype=int)
        self.signs = {_OWN: 0 * level, "lower": -level, "higher": level}
        if self.steps > 1:
            self.signs["mixed"] = request.rng.permutation(np.resize([1, -1], self.steps))
        self.weights: dict[Probe, Floats] = {}  # of the linear statistic at each step

    def batch(self, first: int, stop: int) -> Batch:
        """Counting from the window's start. Nominal loads get the first steps' public series."""
        study, start = self.request.study, self.request.step
        if start is not None:
            return replace(study.batch(start + first, start + stop), away=None)
        load_p, load_q = (load.repeat(stop - first, axis=0) for load in study.feeder.nominal_loads)
        return Batch(first, load_p, load_q, study.public.batch(first, stop))

    def batches(self, steps: int, histories: int) -> list[tuple[int, int]]:
        length = max(_BATCH_ENTRIES // (self.width * histories), 1)
        if self.request.study.fleet:  # its trials start afresh in each batch
            length = steps
        return [(first, min(first + length, steps)) for first in range(0, steps, length)]

    def fit(self, count: int) -> None:
        """Fit statistics to `count` trials of the first step, then weights over the window."""
        with counting("fitting statistics", count) as done:
            parts = self._readings(count, [_OWN, "lower", "higher"], 1, done)
            fit = self.tests.scaled(np.concatenate([part[:, :, 0] for *_, part in parts], axis=1))
        self.fitted = {SHIFTS[side]: self.tests.statistics(fit, side) for side in (1, 2)}
        if self.steps > 1:
            names = list(self.signs)
            series = np.empty((len(names), _FIT_WINDOWS, self.steps))
            with counting("fitting weights", _FIT_WINDOWS) as done:
                for trials, steps, part in self._readings(_FIT_WINDOWS, names, self.steps, done):
                    series[:, trials, steps] = self.fitted[1]["linear"](self.tests.scaled(part))
            variance = series[0].var(axis=0)
            precision = 1 / (variance + 1e-9 * variance.max() + 1e-100)
            for name, other in zip(names[1:], series[1:], strict=True):
                self.weights[Probe(name, "spectral")] = spectral_weights(series[0], other)
                if variance.max() > _UNEVEN * variance.min():
                    shift = (other - series[0]).mean(axis=0)
                    self.weights[Probe(name, "quiet steps")] = shift * precision / precision.max()

    def play(self, count: int, probes: Collection[Probe] | None, done: Done) -> TrialScores:
        if probes is None:
            statistics = [*self.fitted[1], *dict.fromkeys(p.statistic for p in self.weights)]
            if self._own_flow is not None:
                statistics.append("rounding")
            probes = [Probe(name, one) for name in list(self.signs)[1:] for one in statistics]
        names = [_OWN, *sorted({probe.neighbour for probe in probes})]
        scores = {probe: np.zeros((2, count)) for probe in probes}
        self.trials.exposed.clear()
        for trials, steps, readings in self._readings(count, names, self.steps, done):
            scaled = self.tests.scaled(readings)
            for probe, total in scores.items():
                pair = [0, names.index(probe.neighbour)]
                total[:, trials] += self._score(probe, steps, readings[pair], scaled[pair])
        # Rounding keeps the last bits of equal sums from passing for a difference.
        return {probe: np.round(total, 6) for probe, total in scores.items()}

    @property
    def _own_flow(self) -> int | None:
        sensors, own = self.tests.observer.sensors, ("flow_p", self.request.node)
        return sensors.index(own) if own in sensors else None

    def _score(self, probe: Probe, steps: slice, readings: Floats, scaled: Floats) -> Floats:
        """(2, trial), added up over these steps."""
        signs, node = self.signs[probe.neighbour][steps], self.request.node
        if probe in self.weights:
            return self.fitted[1]["linear"](scaled) @ self.weights[probe][steps]
        if probe.statistic == "rounding":
            own = self.batch(steps.start, steps.stop).load_p[:, node]
            other = own + signs * self.tests.change[0][node]
            return np.asarray(rounding(readings[..., self._own_flow], own, other).sum(axis=-1))
        parts = (self.fitted[s][probe.statistic](scaled[:, :, signs == s]) for s in (-1, 1))
        return np.asarray(sum(part.sum(axis=-1) for part in parts))

    def _readings(
        self, count: int, names: Sequence[str], steps: int, done: Done
    ) -> Iterator[tuple[slice, slice, Floats]]:
        """Lots of new trials: their trials and steps, and (history, trial, step, sensor)."""
        size = max(_BATCH_ENTRIES // (self.width * len(names) * steps), 1)
        for start in range(0, count, size):
            seeds = new_seeds(self.request.rng, min(size, count - start))
            for first, stop in self.batches(steps, len(names)):
                readings = self._read(seeds, names, first, stop)
                yield slice(start, start + len(seeds)), slice(first, stop), readings
            done(len(seeds))

    def _read(self, seeds: list[int], names: Sequence[str], first: int, stop: int) -> Floats:
        observer, batch = self.tests.observer, self.batch(first, stop)
        (change_p, change_q), histories = self.tests.change, []
        for name in names:
            signs = self.signs[name][first:stop, None]
            load_p, load_q = batch.gross_p + signs * change_p, batch.load_q + signs * change_q
            histories.append(replace(batch, gross_p=load_p, load_q=load_q))
        state = self.trials.many(histories, seeds).dispatched.state
        readings = observer.read(self.request.study.feeder, *state.measured())
        readings = readings.reshape(len(seeds), len(batch), len(names), -1)
        if observer.noise.any():
            readings += observer.noise * self.request.rng.standard_normal(readings[:, :, :1].shape)
        return np.moveaxis(readings, 2, 0)
