"""Solving many chance-constrained steps in order, and half of them on a second core.

Two lanes take alternate waves of steps and learn nothing from each other, so the results are the
same whether the second runs in a process of its own or after the first.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.solving.conic import ConicSolver
from simulator.solving.limits import Limits
from simulator.solving.outcome import Outcome
from simulator.solving.policy import PolicySpace
from simulator.solving.structured import WarmStart

_RECENT = 64, 300_000  # solves whose needs a program keeps: at least, and times its size
_NEARLY_BINDING = 0.01  # of a mean load
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")

Wave = tuple[Floats, Floats]  # some steps' inputs and prices


class Lane:
    """Solves waves of steps, each on the limits and responding DERs that recent ones needed."""

    def __init__(self, solver: ConicSolver, rows: Ints, responding: Ints, gap: float) -> None:
        self.solver, self.rows, self.responding, self.gap = solver, rows, responding, gap
        self.limits, self.warm, self.solves = solver.space.limits, WarmStart(), 0
        # The number of the last solve that needed each.
        self._row_needed = np.full(len(self.limits.bound), -np.inf)
        self._der_needed = np.full(len(self.limits.ders), -np.inf)
        self._row_needed[rows] = self._der_needed[responding] = 0

    @property
    def size(self) -> int:
        """About the cones times the noises of the next solve."""
        responding = len(self.responding)
        return responding * (responding + len(self.rows) - len(self.limits.der_rows))

    def solve(self, wave: Wave) -> list[Outcome]:
        outcomes = self.solver.solve_many(*wave, self.rows, self.responding, self.gap, self.warm)
        for outcome in outcomes:
            rows, responding = outcome.rows, outcome.responding
            if outcome.policy is not None and outcome.slack is not None:
                rows = rows[outcome.slack < _NEARLY_BINDING * self.limits.unit]
                if not self.solver.space.published:
                    responding = np.flatnonzero(outcome.policy.responds)
            self.solves += 1
            self._row_needed[rows] = self._der_needed[responding] = self.solves
        since = self.solves - max(_RECENT[0], _RECENT[1] // self.size)
        self.rows = np.union1d(self.limits.der_rows, np.flatnonzero(self._row_needed > since))
        self.responding = np.flatnonzero(self._der_needed > since)
        return outcomes


class SecondLane:
    """The other lane's waves, which a helper process takes once it has started.

    The process imports dpopf afresh, so it needs nothing of the caller's script. It ends when its
    input closes. If it fails, or there is one core, the waves are solved here.
    """

    def __init__(self, solver: ConicSolver) -> None:
        self._solver = solver
        self._process: subprocess.Popen[bytes] | None = None
        self._thread = ThreadPoolExecutor(1)

    def start_process(self) -> None:
        if self._process or _cores() < 2 or not sys.executable:
            return
        path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD | path,
            )
        except OSError:
            return
        space = self._solver.space
        feeder = replace(space.limits.feeder, profiles=None)
        terms = space.lines, space.sigma, space.z, space.penalty, space.published
        self._greeting = self._thread.submit(self._ask, (feeder, terms))

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._thread.shutdown()
            with suppress(OSError), self._process:  # which closes its pipes and waits for it
                pass
            self._process.wait()

    def begin(self, like: Lane, waves: list[Wave]) -> Callable[[], list[list[Outcome]]]:
        """Start on these waves, and return a function that waits for their outcomes."""
        task = like.rows, like.responding, like.gap, waves
        if not (waves and self._process and self._greeting.done()):
            return lambda: _solve_all(self._solver, *task)
        answer = self._thread.submit(self._ask, task)
        return lambda: answer.result() or _solve_all(self._solver, *task)

    def _ask(self, message: Any) -> Any:
        assert self._process and self._process.stdin and self._process.stdout
        try:
            pickle.dump(message, self._process.stdin)
            self._process.stdin.flush()
            return _Unpickler(self._process.stdout, self._solver.space).load()
        except (OSError, EOFError, ValueError, pickle.PickleError):
            return None


def _solve_all(
    solver: ConicSolver, rows: Ints, responding: Ints, gap: float, waves: list[Wave]
) -> list[list[Outcome]]:
    lane = Lane(solver, rows, responding, gap)
    return [lane.solve(wave) for wave in waves]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Pickler(pickle.Pickler):
    """Each side has its own copy of the space that policies point to."""

    def persistent_id(self, value: Any) -> str | None:
        return "space" if isinstance(value, PolicySpace) else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: Any, space: PolicySpace) -> None:
        super().__init__(file)
        self.space = space

    def persistent_load(self, name: Any) -> PolicySpace:
        return self.space


def _serve() -> None:
    questions, answers = sys.stdin.buffer, sys.stdout.buffer
    feeder, terms = pickle.load(questions)
    solver = ConicSolver(PolicySpace(Limits(feeder), *terms))
    answer: list[list[Outcome]] = []
    while True:
        _Pickler(answers).dump(answer)
        answers.flush()
        answer = _solve_all(solver, *pickle.load(questions))


if __name__ == "__main__":
    _serve()
