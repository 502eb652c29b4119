"""What a sweep's workers do. They read no input file and write only to a folder of their own."""

import hashlib
import pickle
import shutil
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from simulator._version import __version__
from simulator.accounting.run import Run, open_run
from simulator.engine.runner import write_run
from simulator.errors import DpopfError
from simulator.solving.second_core import second_core

Score = Callable[[Run], dict[str, Any]]

# cvxpy and the limit on BLAS threads are global, so a process takes one point at a time.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Receipt:
    """Where a point's run file waits to be fetched, and what went wrong, if anything."""

    error: str = ""
    worker: str = ""
    path: str = ""
    size: int = 0
    sha256: str = ""
    scores: dict[str, Any] = field(default_factory=dict)


def simulate(version: str, sweep: str, name: str, parcel: bytes) -> Receipt:
    """Run and score one point. `parcel` is its pickled study and scoring function."""
    from distributed import get_worker

    worker = get_worker()
    if version != __version__:
        return Receipt(f"a worker has dpopf {__version__}. Install {version} there, as here.")
    path = Path(worker.local_directory, sweep, name, "run.h5")
    try:
        with _ONE_AT_A_TIME, second_core(steps=0):  # no helper: other workers have the other cores
            study, score = pickle.loads(parcel)
            write_run(lambda _: study, path, force=True)
            scores, failure = scored(path, score)
        with path.open("rb") as file:
            sha256 = hashlib.file_digest(file, "sha256").hexdigest()
        return Receipt(failure, worker.address, str(path), path.stat().st_size, sha256, scores)
    except Exception as error:
        shutil.rmtree(path.parent, ignore_errors=True)
        return Receipt(reason(error))


def scored(path: Path, score: Score) -> tuple[dict[str, Any], str]:
    """The scores, or why there are none. Either way the run file is worth keeping."""
    try:
        with open_run(path) as run, threadpool_limits(1):
            return score(run), ""
    except Exception as error:
        return {}, f"cannot score it: {reason(error)}"


def reason(error: Exception) -> str:
    return str(error) if isinstance(error, DpopfError) else f"{type(error).__name__}: {error}"


def read_piece(path: str, offset: int, size: int) -> bytes:
    with Path(path).open("rb") as file:
        file.seek(offset)
        return file.read(size)


def discard(*parts: str, dask_worker: Any) -> None:
    """Remove a sweep's folder, or that of one of its points. Dask supplies `dask_worker`."""
    shutil.rmtree(Path(dask_worker.local_directory, *parts), ignore_errors=True)
