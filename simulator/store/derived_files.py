"""Writing what is made from a run (an export, a page, a picture) whole, and never over a run."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from simulator.errors import FORCE, OUTPUT, InputError
from simulator.store.atomic import cannot_write, replacing
from simulator.store.integrity import may_be_run


def check_target(path: Path, force: bool) -> None:
    """Refuse a path that may not be replaced."""
    with _explaining_failure(path):
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a folder or a device. Choose another name with {OUTPUT}.")
        if path.is_file() and may_be_run(path):
            raise InputError(
                f"{path} is a run file, which not even {FORCE} replaces. Choose another name "
                f"with {OUTPUT}."
            )
        if os.path.lexists(path) and not force:
            raise InputError(f"{path} exists. Choose another name with {OUTPUT}, or add {FORCE}.")


@contextmanager
def writing(path: Path, force: bool) -> Iterator[Any]:
    """A binary file that becomes `path` once it is whole, if that may still be replaced."""
    with _explaining_failure(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, path.with_name(f".dpopf-{secrets.token_hex(8)}.tmp")) as sink:
            yield sink
            check_target(path, force)


def write_files(contents: dict[Path, bytes], force: bool) -> None:
    """Write all of them or, if one is refused, none. A file that already matches is left alone."""
    changed = {path: data for path, data in contents.items() if not _holds(path, data)}
    for path in changed:
        check_target(path, force)
    for path, data in changed.items():
        with writing(path, force) as sink:
            sink.write(data)


def _holds(path: Path, data: bytes) -> bool:
    with _explaining_failure(path):
        return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data


@contextmanager
def _explaining_failure(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise cannot_write(path, error) from None
