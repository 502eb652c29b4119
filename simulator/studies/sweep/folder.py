"""A sweep's folder: the seed that it keeps, and each finished point's run file and scores."""

import json
import logging
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from simulator._version import __version__
from simulator.errors import OUTPUT, DpopfError, InputError
from simulator.scenario.study import Study
from simulator.store.atomic import only_writer, replacing, stamp
from simulator.store.writer import describe

_MARKER, _PRIVATE = "sweep.json", "sweep.partial"


@dataclass(frozen=True)
class Folder:
    path: Path
    seed: int  # drawn once, for a scenario that has none

    @property
    def scratch(self) -> Path:
        return self.path / _PRIVATE / "scratch"

    def write(self, path: Path, pieces: Iterable[bytes]) -> None:
        try:
            path.parent.mkdir(exist_ok=True)
            self.scratch.mkdir(exist_ok=True)
            with replacing(path, self.scratch / "writing.tmp") as sink:
                for piece in pieces:
                    sink.write(piece)
                    sink.check()
        except OSError as error:
            raise DpopfError(
                f"cannot write {path}: {error.strerror or error}. Finished points are kept. Make "
                "room or mend that, then run the sweep again."
            ) from None

    def holds(self, run: Path, study: Study) -> bool:
        """Whether `run` is this study's finished run. Any other file of that name is set aside."""
        if not run.exists():
            return False
        with suppress(InputError):
            earlier = describe(run, run, finished=True)
            if earlier.version == __version__ and not earlier.obstacle(study.fingerprint):
                return True
        aside = next(p for n in count(1) if not (p := run.with_suffix(f".old{n}")).exists())
        run.rename(aside)
        logging.getLogger("simulator").warning(
            "%s is damaged or not this point's run; it is now %s", run, aside.name
        )
        return False

    def scores(self, run: Path, scoring: str) -> dict[str, Any] | None:
        """The scores that were kept for this very file, scored in this way."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            kept = json.loads(run.with_suffix(".json").read_bytes())
            if (kept["stamp"], kept["scoring"]) == (stamp(run), scoring):
                return dict(kept["scores"])
        return None

    def keep_scores(self, run: Path, scoring: str, scores: dict[str, Any]) -> None:
        kept = {"stamp": stamp(run), "scoring": scoring, "scores": scores}
        self.write(run.with_suffix(".json"), [json.dumps(kept).encode()])


@contextmanager
def claim_folder(path: Path) -> Iterator[Folder]:
    """Become the only writer of a folder that is new, empty or an earlier sweep's."""
    with only_writer(path / _PRIVATE, path):
        folder = Folder(path, secrets.randbits(63))
        shutil.rmtree(folder.scratch, ignore_errors=True)
        try:
            if (path / _MARKER).exists():
                folder = Folder(path, _kept_seed(path / _MARKER))
            elif any(p.name != _PRIVATE and p.name[0] != "." for p in path.iterdir()):
                raise InputError(
                    f"{path} holds other files than a sweep's. Give {OUTPUT} a new or empty folder."
                )
            else:
                marker = {"format": "dpopf sweep", "seed": folder.seed}
                folder.write(path / _MARKER, [json.dumps(marker).encode()])
            yield folder
        finally:
            shutil.rmtree(folder.scratch, ignore_errors=True)


def _kept_seed(marker: Path) -> int:
    with suppress(OSError, ValueError, LookupError, TypeError):
        kept = json.loads(marker.read_bytes())
        if kept["format"] == "dpopf sweep" and type(kept["seed"]) is int and kept["seed"] >= 0:
            return kept["seed"]
    raise InputError(
        f"{marker} is damaged or not a sweep's. Restore it, or give {OUTPUT} a new folder."
    )
