"""Who may write a run file, and whether they start afresh or carry on."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
from filelock import FileLock, Timeout

from simulator._version import __version__
from simulator.errors import DpopfError, InputError, listing
from simulator.store.checkpoints import Checkpoints
from simulator.store.opening import open_file


@dataclass(frozen=True)
class Earlier:
    """The run that `resume` would carry on."""

    path: Path
    seed: int
    fingerprint: dict[str, str]
    version: str
    scripted: bool
    finished: bool

    def obstacle(self, fingerprint: dict[str, str]) -> str:
        """Why it cannot be carried on with these inputs, or "" if it can."""
        names = dict.fromkeys((*self.fingerprint, *fingerprint))
        cause = ""
        if changed := [n for n in names if self.fingerprint.get(n) != fingerprint.get(n)]:
            cause = f"these have changed since it began: {listing(changed)}. Put them back"
        elif self.version != __version__ and not self.finished:
            cause = f"dpopf {self.version} began it, and this is {__version__}. Use that version"
        elif self.scripted and not self.finished:
            cause = "Python processes or callbacks steered it, and are not saved. Run it anew"
        return cause and f"cannot resume {self.path}: {cause}, or start over with --force."


@contextmanager
def claim(path: Path, force: bool, resume: bool) -> Iterator[tuple[Checkpoints, Earlier | None]]:
    """Become the only writer of `path`. Nothing is opened for writing until the lock is held."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give -o a file name, such as {path / 'run.h5'}.")
    checkpoints = Checkpoints(path)
    lock = FileLock(checkpoints.folder / "lock")
    try:
        checkpoints.folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"another process is writing {path}. Wait for it, or choose another file with -o."
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot write beside {path}: {error.strerror}. Choose another place with -o."
        ) from None
    try:
        yield checkpoints, _earlier(path, checkpoints, force, resume)
    except OSError as error:
        raise DpopfError(
            f"cannot write {path}: {error.strerror or error}. The steps saved so far are kept in "
            f"{checkpoints.folder}. Make room or mend that, then run again with --resume."
        ) from None
    finally:
        if not checkpoints.saved():
            with suppress(OSError):
                checkpoints.clear()
                # Unlinked while held, so that nobody can come to hold a lock with no name.
                Path(lock.lock_file).unlink()
        lock.release()
        with suppress(OSError):
            checkpoints.folder.rmdir()


def _earlier(path: Path, checkpoints: Checkpoints, force: bool, resume: bool) -> Earlier | None:
    saved = checkpoints.saved()
    if resume and saved:
        with open_file(checkpoints.header) as file:
            return _describe(path, file, finished=False)
    if force:
        return None
    if saved:
        raise InputError(
            f"{path} has an unfinished run of {sum(part.steps for part, _ in saved):,} saved "
            "steps. Add --resume to carry on, or --force to start over."
        )
    if resume and checkpoints.header.exists():
        return None  # a run, perhaps a forced one, was killed before its first checkpoint
    if resume and path.exists():
        with open_file(path) as file:
            return _describe(path, file, finished=True)
    if path.exists():
        raise InputError(f"{path} exists. Choose another file with -o, or add --force.")
    return None


def _describe(path: Path, file: h5py.File, finished: bool) -> Earlier:
    truth: Any = file["truth"].attrs if "truth" in file else {}
    if "fingerprint" not in truth or (finished and not file.attrs["complete"]):
        raise InputError(f"cannot resume {path}: its checkpoints are gone. Use --force.")
    fingerprint, version = json.loads(truth["fingerprint"]), file.attrs["package_version"]
    return Earlier(
        path, int(truth["seed"]), fingerprint, version, bool(truth["scripted"]), finished
    )
