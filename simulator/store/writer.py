"""Who may write a run file, and whether they start afresh or carry on."""

import json
import logging
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from simulator._version import __version__
from simulator.errors import FORCE, OUTPUT, RESUME, InputError, listing
from simulator.scenario.fingerprint import section_digests
from simulator.scenario.schema import Scenario
from simulator.store.atomic import cannot_write, only_writer, stamp
from simulator.store.checkpoints import Checkpoints
from simulator.store.integrity import UNREADABLE, damaged, open_file


@dataclass(frozen=True)
class EarlierRun:
    """The run that `resume` would carry on."""

    path: Path
    seed: int
    fingerprint: dict[str, str]
    version: str
    scripted: bool
    finished: bool

    def obstacle(self, fingerprint: dict[str, str]) -> str:
        """Why it cannot be carried on with these inputs, or "" if it can."""
        names = list(self.fingerprint)
        if self.version == __version__:  # an earlier release digested less
            names += [name for name in fingerprint if name not in names]
        if self.version != __version__ and not self.finished:
            cause = f"dpopf {self.version} began it, and this is {__version__}. Use that version"
        elif changed := [n for n in names if self.fingerprint.get(n) != fingerprint.get(n)]:
            cause = f"these have changed since it began: {listing(changed)}. Put them back"
        elif self.scripted:
            cause = "Python processes or callbacks steered it, and are not saved. Run it anew"
        else:
            return ""
        return f"cannot resume {self.path}: {cause}, or start over with {FORCE}."


@contextmanager
def claim(path: Path, force: bool, resume: bool) -> Iterator[tuple[Checkpoints, EarlierRun | None]]:
    """Become the only writer of `path`. Nothing is opened for writing until the lock is held."""
    _check_place(path)
    checkpoints = Checkpoints(path)
    with only_writer(checkpoints.folder, path):
        if checkpoints.delivered():
            checkpoints.clear()
        if force or resume:
            checkpoints.may_replace = stamp(path) if force else checkpoints.noted_stamp("replaces")
        try:
            yield checkpoints, _earlier(path, checkpoints, force, resume)
        finally:
            # A forced run that saved no step still leaves --resume the right to replace the file.
            with suppress(OSError):
                if not checkpoints.started() and not checkpoints.noted_stamp("replaces"):
                    checkpoints.clear()


def describe(path: Path, source: Path, finished: bool) -> EarlierRun:
    """What `source`, the finished file of `path` or its checkpoints' header, was made from."""
    with open_file(source) as file:
        try:
            if "truth" not in file or (finished and not file.attrs["complete"]):
                raise InputError(
                    f"cannot resume {path}: it is incomplete or has no /truth, and there are no "
                    f"checkpoints. Choose another file with {OUTPUT}, or add {FORCE}."
                )
            truth, version = file["truth"].attrs, file.attrs["package_version"]
            seed, fingerprint = int(truth["seed"]), dict(json.loads(truth["fingerprint"]))
            if version != __version__:
                fingerprint |= _sections_today(truth["scenario"])
            return EarlierRun(path, seed, fingerprint, version, bool(truth["scripted"]), finished)
        except InputError:
            raise
        except UNREADABLE as error:
            raise damaged(source, error) from None


def _sections_today(stored: str) -> dict[str, str]:
    """The digests of another release's scenario, with the keys that this one has."""
    data = json.loads(stored)
    for entry in data.get("loads", ()):
        if not entry.get("pattern") and not entry.get("file"):
            entry["data"] = "a DataFrame, which is not stored"
    try:
        return section_digests(Scenario.model_validate(data))
    except ValueError:
        return {}


def _check_place(path: Path) -> None:
    try:
        mode = path.stat().st_mode
    except FileNotFoundError:
        return
    except (OSError, ValueError) as error:
        raise cannot_write(path, error) from None
    if stat.S_ISDIR(mode):
        raise InputError(
            f"{path} is a folder. Give {OUTPUT} a file name, such as {path / 'run.h5'}."
        )
    if not stat.S_ISREG(mode):
        raise InputError(f"{path} is a device or a pipe. Give {OUTPUT} the name of a plain file.")


def _earlier(path: Path, checkpoints: Checkpoints, force: bool, resume: bool) -> EarlierRun | None:
    """The run to carry on, or None to start afresh. Whatever would lose a result is refused."""
    if force and not resume:
        return None
    in_the_way = stamp(path) not in (None, checkpoints.may_replace)
    if not resume and checkpoints.started():
        raise InputError(
            f"{path} has an unfinished run of {checkpoints.steps:,} saved steps. Add {RESUME} to "
            f"carry on, or {FORCE} to start over."
        )
    if not resume and in_the_way:
        raise InputError(f"{path} exists. Choose another file with {OUTPUT}, or add {FORCE}.")
    if checkpoints.started() and in_the_way:
        raise InputError(
            f"{path} is not from the unfinished run in {checkpoints.folder}, which would replace "
            f"it. Move it away, or add {FORCE} as well as {RESUME}."
        )
    try:
        if checkpoints.started():
            earlier = describe(path, checkpoints.header, finished=False)
            if damaged_file := checkpoints.first_damaged():
                logging.getLogger("simulator").warning(
                    "%s is damaged or follows a gap; the steps from %s on are simulated anew",
                    damaged_file,
                    f"{checkpoints.steps:,}",
                )
            return earlier
        if path.exists() and checkpoints.noted_stamp("replaces") != stamp(path):
            return describe(path, path, finished=True)
    except InputError:
        if not force:
            raise
    return None
