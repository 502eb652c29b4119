"""Opening a run file, finished or not."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import pandas as pd

from simulator.errors import DpopfError, InputError
from simulator.privacy.ledger import Spent
from simulator.store.accounts import Terms, spending, stated_delta, terms_of
from simulator.store.checkpoints import Checkpoints, LostCheckpointError
from simulator.store.integrity import UNREADABLE, damaged, open_file, verify_constants
from simulator.store.run_file import RunFile


class Run(RunFile):
    """A run file, open for reading, with its ledger added up on request."""

    def privacy(self, delta: float | None = None, window: int | str | None = None) -> pd.DataFrame:
        """Each customer's guarantee over the run, or over the worst window of steps or time.

        `delta` defaults to the scenario's. For the paper's mechanisms the figures cover the
        customer's own active flow only; `privacy_statement` has the other observers.
        """
        delta = stated_delta(self) if delta is None else delta
        terms = terms_of(self)
        rows = [
            spent.statement(delta, terms[name].claim_refuted) | terms[name].figures()
            for name, spent in spending(self, window).items()
        ]
        columns = [*Spent().statement(delta), *Terms().figures()]
        return pd.DataFrame(rows, pd.Index(self.customers, name="customer"), columns)


RunSource = Run | str | os.PathLike[str]


@contextmanager
def opened(run: RunSource) -> Iterator[Run]:
    """The run, which is closed afterwards only if it was given as a path."""
    if isinstance(run, Run):
        if not run.hdf5:
            raise InputError(f"{run.path} has been closed. Open it again, or give its path.")
        yield run
    else:
        with open_run(run) as source:
            yield source


def open_run(path: str | os.PathLike[str], *, partial: bool = False) -> Run:
    """Open a run file. With `partial`, open the steps that an unfinished run has saved."""
    path = Path(path)
    file = _unfinished(path, partial) or open_file(path)
    try:
        if not partial and not file.attrs["complete"]:
            raise InputError(
                f"{path} is incomplete. Finish it with `dpopf run --resume`, or read what it has "
                "with --partial (in Python, partial=True)."
            )
        verify_constants(file)
        return Run(path, file)
    except InputError:
        file.close()
        raise
    except UNREADABLE as error:
        file.close()
        raise damaged(path, error) from None


def _unfinished(path: Path, partial: bool) -> h5py.File | None:
    """A temporary run file of the saved steps, or None if `path` itself is the one to open."""
    if not path.name or (os.path.exists(path) and not partial):  # noqa: PTH110
        return None
    checkpoints = Checkpoints(path)
    if not os.path.exists(checkpoints.header) or checkpoints.delivered():  # noqa: PTH110
        return None
    if not (saved := checkpoints.saved()):
        if os.path.exists(path):  # noqa: PTH110
            return None
        raise InputError(
            f"{path} is incomplete, and no step is saved yet. Wait for its run, or finish it with "
            "`dpopf run --resume`."
        )
    if not partial:
        raise InputError(
            f"{path} is incomplete: {sum(part.steps for part in saved):,} steps are saved "
            f"in {checkpoints.folder}. Finish it with `dpopf run --resume`, or read those "
            "steps with --partial (in Python, partial=True)."
        )
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            checkpoints.assemble(snapshot := Path(folder) / "saved.h5", complete=False)
            return open_file(snapshot)
    except LostCheckpointError:  # its writer has finished or started over in the meantime
        return _unfinished(path, partial)
    except OSError as error:
        raise DpopfError(
            f"cannot copy the saved steps of {path} to a temporary folder: {error.strerror}. "
            "Make room, or name another folder in the environment variable TMPDIR."
        ) from None
