"""A helper process that solves one lane of steps while the caller solves the other.

The process imports dpopf afresh, so it needs nothing of the caller's script, and it ends when its
input closes. If it fails, is not ready in time, or has no core of its own, the caller solves that
lane too. The results are the same either way.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

from simulator.solving.conic import ConicSolver
from simulator.solving.lanes import Lane, Wave
from simulator.solving.limits import Limits
from simulator.solving.outcome import Outcome
from simulator.solving.policy import PolicySpace

_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_LONG_JOB = 500_000  # steps times the size of each solve, that are worth starting a process for
_OVERHEAD = 150  # what any solve costs beside its size
_in_use: ContextVar["SecondCore | None"] = ContextVar("second core", default=None)


@contextmanager
def second_core(steps: int) -> Iterator["SecondCore"]:
    """For a job of this many steps.

    The outermost block owns the process, so that a run starts it once and not for each batch.
    """
    if core := _in_use.get():
        yield core
        return
    token = _in_use.set(core := SecondCore(steps))
    try:
        yield core
    finally:
        _in_use.reset(token)
        core.close()


class SecondCore:
    def __init__(self, steps: int) -> None:
        self._steps = steps
        self._process: subprocess.Popen[bytes] | None = None
        self._thread = ThreadPoolExecutor(1)
        self._space: PolicySpace | None = None  # whose programs the process solves

    def prepare(self, like: Lane) -> None:
        """Have the process get ready for this lane's programs, if the job is long enough."""
        space, work = like.solver.space, self._steps * (like.size + _OVERHEAD)
        if space is self._space or work < _LONG_JOB or not self._started():
            return
        self._space, feeder = space, replace(space.limits.feeder, profiles=None)
        terms = space.lines, space.sigma, space.z, space.penalty, space.published
        self._thread.submit(self._ask, space, ("space", feeder, terms))

    def begin(self, like: Lane, waves: list[Wave]) -> Callable[[], list[Outcome]]:
        """Start a lane on these waves, and return a function that waits for their outcomes."""
        space, task = like.solver.space, (like.rows, like.responding, like.gap)

        def here() -> list[Outcome]:
            return Lane(like.solver, *task).solve_all(waves)

        if not waves or space is not self._space:
            return here
        answer = self._thread.submit(self._ask, space, ("solve", task, waves))
        return lambda: here() if answer.cancel() else answer.result() or here()

    def close(self) -> None:
        if self._process:
            self._process.kill()
            self._thread.shutdown()
            with suppress(OSError), self._process:  # which closes its pipes and waits for it
                pass
            self._process.wait()

    def _started(self) -> bool:
        if self._process is None and _cores() > 1 and sys.executable:
            path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
            with suppress(OSError):
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ | _ONE_THREAD | path,
                )
        return self._process is not None

    def _ask(self, space: PolicySpace, message: tuple[str, Any, Any]) -> Any:
        assert self._process and self._process.stdin and self._process.stdout
        try:
            pickle.dump(message, self._process.stdin)
            self._process.stdin.flush()
            return _Unpickler(self._process.stdout, space).load()
        except Exception:
            self._process.kill()  # after a lost message, it could answer for the wrong space
            return None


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
    gc.freeze()  # what the imports made lasts, and needs no collecting
    while True:
        outcomes: list[Outcome] = []
        match pickle.load(questions):
            case "space", feeder, terms:
                solver = ConicSolver(PolicySpace(Limits(feeder), *terms))
            case "solve", task, waves:
                outcomes = Lane(solver, *task).solve_all(waves)
        _Pickler(answers, pickle.HIGHEST_PROTOCOL).dump(outcomes)
        answers.flush()


if __name__ == "__main__":
    _serve()
