"""Audit `battery-noise` on whole histories of the customer's own load.

The tests read the draw itself, since all that the grid shows is a function of the draws. Whole
histories run many copies of the one home side by side, for speed. Short ones run the engine's own
battery stage with every home, so that a fault there shows too.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import sosfilt

from simulator.adversary.audits.bounds import least_rate
from simulator.adversary.audits.game import (
    Done,
    Probe,
    TrialScores,
    counting,
    default_samples,
    judge,
    new_seeds,
    risk_of,
)
from simulator.adversary.audits.result import Audit, AuditRequest, Claim, LimitsMet
from simulator.adversary.likelihood import rounding, spectral_weights
from simulator.arrays import Bools, Floats
from simulator.batteries.noise_filter import noise_filter
from simulator.engine.ledger_stage import LedgerStage
from simulator.engine.meter_stage import MeterStage
from simulator.mechanisms import sampling
from simulator.privacy.gaussian import epsilon_at

_WHOLE = "higher"  # the neighbour whose histories are whole
_SHORT_STEPS = 64
_BATCH_ENTRIES = 2_000_000
_FEWEST_SAMPLES, _MOST_SAMPLES, _MOST_STEPS = 1_000, 50_000, 150_000_000  # by default
_FIT_TRIALS = 100
_STATISTICS = ("likelihood", "spectral", "rounding")


@dataclass(frozen=True)
class _Pairs:
    draws: Floats  # (2, trial, step): at the load, then at its neighbour
    next_door: Floats  # (trial, step): another home's innovations, or zeros
    met_limit: Bools  # (trial,), at the load, in whole histories


def run(request: AuditRequest) -> Audit:
    study, histories = request.study, _Histories(request)
    terms, steps = study.customers.calibrations[histories.home], len(histories.load)
    delta = terms.delta if request.delta is None else request.delta
    claim = Claim(epsilon_at(delta, terms.mu), delta, terms.mu, terms.floor, request.with_floor)
    samples = request.samples or default_samples(
        claim.mu, request.confidence, _FEWEST_SAMPLES, min(_MOST_STEPS // steps, _MOST_SAMPLES)
    )
    met = histories.fit()
    limits = LimitsMet(
        _FIT_TRIALS, met, float(least_rate(met, _FIT_TRIALS, risk_of(request.confidence)))
    )
    outcome = judge(histories.play, claim, samples, max(steps, _SHORT_STEPS), request.confidence)
    beta_kwh = float(f"{1e3 * histories.noise.beta[histories.home]:.15g}")
    return Audit(request, steps, histories.beta_mw, claim, outcome, beta_kwh, limits)


class _Histories:
    def __init__(self, request: AuditRequest) -> None:
        study, steps = request.study, request.window or request.study.axis.steps
        assert study.fleet is not None
        assert study.fleet.noise is not None
        self.request, self.fleet, self.noise = request, study.fleet, study.fleet.noise
        self.home = request.column
        self.beta_mw = float(self.noise.beta[self.home]) / study.axis.step_hours
        self.batches = [
            (first, min(stop, steps)) for first, stop in study.batches() if first < steps
        ]
        self.load = np.concatenate(
            [study.batch(*steps).load_p[:, request.node].copy() for steps in self.batches]
        )
        short = min(steps, _SHORT_STEPS)
        self.opening = study.batch(0, short)
        # The first step's change is the longest watched. A spread one moves every step's last bits.
        at_once = np.r_[self.beta_mw, np.zeros(steps - 1)]
        self.changes = {
            _WHOLE: at_once,
            "early": at_once[:short],
            "spread": self.beta_mw * request.rng.dirichlet(np.ones(short)),
        }
        self.filters: dict[str, tuple[float, Floats]] = {}

    def fit(self) -> int:
        """Fit each neighbour's matched filter. Returns the whole histories that met a limit."""
        met = 0
        with counting("fitting weights", _FIT_TRIALS * len(self.changes)) as done:
            for name in self.changes:
                parts = list(self._trials(name, _FIT_TRIALS, done))
                draws = np.concatenate([part.draws for part in parts], axis=1)
                next_door = np.concatenate([part.next_door for part in parts])
                own, other = self._innovations(self.home, draws, self.load[: draws.shape[2]])
                shared = float(np.vdot(own, next_door) / max(np.vdot(next_door, next_door), 1))
                weights = spectral_weights(own - shared * next_door, other - shared * next_door)
                self.filters[name] = shared, weights
                met += sum(int(part.met_limit.sum()) for part in parts)
        return met

    def play(self, count: int, probes: Collection[Probe] | None, done: Done) -> TrialScores:
        probes = probes or [Probe(name, one) for name in self.changes for one in _STATISTICS]
        names = sorted({probe.neighbour for probe in probes})
        parts: dict[Probe, list[Floats]] = {probe: [] for probe in probes}
        for name in names:
            report = done if name == _WHOLE or len(names) == 1 else lambda _: None
            own = [probe for probe in probes if probe.neighbour == name]
            for pairs in self._trials(name, count, report):
                load = self.load[: pairs.draws.shape[2]]
                innovations = self._innovations(self.home, pairs.draws, load)
                for probe in own:
                    parts[probe].append(self._score(probe, pairs, innovations))
        return {probe: np.hstack(values) for probe, values in parts.items()}

    def _score(self, probe: Probe, pairs: _Pairs, innovations: Floats) -> Floats:
        change = self.changes[probe.neighbour]
        load = self.load[: len(change)]
        if probe.statistic == "spectral":
            shared, weights = self.filters[probe.neighbour]
            return np.asarray(innovations @ weights - shared * (pairs.next_door @ weights))
        if probe.statistic == "rounding":
            moved = np.flatnonzero(change)
            fits = rounding(pairs.draws[..., moved], load[moved], (load + change)[moved])
            return np.asarray(fits.sum(axis=-1))
        # The exact likelihood ratio, with losses, if the mechanism is as the proof describes it.
        other = self._innovations(self.home, pairs.draws, load + change)
        return np.asarray(np.vecdot(innovations - other, innovations + other) / 2)

    def _innovations(self, home: int, draws: Floats, load: Floats) -> Floats:
        """The standard normals that would explain these draws, (..., step), at this load."""
        batteries, taken = self.fleet.batteries, draws - load
        eta, before = batteries.efficiency[home], taken[..., :-1]
        taken[..., 1:] -= np.maximum(before * (1 - eta), before * (1 - 1 / eta))
        sections = np.roll(noise_filter(self.noise.steps).inverse_sections, 3, axis=1)
        sections[0, :3] *= batteries.step_hours / self.noise.sigma[home]
        return np.asarray(sosfilt(sections, taken))

    def _trials(self, name: str, count: int, done: Done) -> Iterator[_Pairs]:
        change, pairs = self.changes[name], self._copies if name == _WHOLE else self._engine
        size = int(np.clip(_BATCH_ENTRIES // len(change), 1, 250))
        for start in range(0, count, size):
            seeds = new_seeds(self.request.rng, min(size, count - start))
            yield pairs(seeds, change)
            done(len(seeds))

    def _copies(self, seeds: list[int], change: Floats) -> _Pairs:
        """Each copy has its own seed, and carries its state across batches as a run does."""
        count, loads = len(seeds), np.column_stack([self.load, self.load + change])
        fleet = self.fleet.pick(np.full(2 * count, self.home))
        state, draws, met = fleet.start(), np.empty((2 * count, len(change))), np.zeros(count, bool)
        for first, stop in self.batches:
            each = [sampling.keyed_normals(seed, first, stop, 1)(0) for seed in seeds]
            normals = np.hstack(each + each)
            load = loads[first:stop].repeat(count, axis=1)
            flow, state = fleet.advance(state, first, load, normals.view)
            draws[:, first:stop] = flow.draw.T
            met |= flow.exposed[:, :count].any(axis=0)
        return _Pairs(draws.reshape(2, count, -1), np.broadcast_to(0.0, draws[:count].shape), met)

    def _engine(self, seeds: list[int], change: Floats) -> _Pairs:
        study, node, batch = self.request.study, self.request.node, self.opening
        home = (self.home + 1) % len(study.owners)
        watched, changed = [node, study.owners[home]], batch.gross_p.copy()
        changed[:, node] += change

        permit = LedgerStage(study).permit(tuple(study.customers.beta))

        def draws(seed: int, load_p: Floats) -> Floats:
            stage = MeterStage(replace(study, seed=seed))
            metered = stage.ahead(frozenset(), replace(batch, gross_p=load_p), permit)
            return metered.draw_p.T[watched]

        seen = np.array(
            [[draws(seed, load) for seed in seeds] for load in (batch.gross_p, changed)]
        )
        next_door = np.zeros_like(seen[0, :, 1])
        if home != self.home:
            next_door = self._innovations(home, seen[0, :, 1], batch.load_p[:, watched[1]])
        return _Pairs(seen[:, :, 0], next_door, np.zeros(len(seeds), bool))
