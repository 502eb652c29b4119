"""Files compressed with gzip or zip, unpacked in memory and only up to a limit."""

import gzip
import io
import zipfile
import zlib
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import IO

from simulator.errors import InputError, listing, suggest
from simulator.files.faults import FixableError, toml

# Tables of readings shrink 5 to 50 times, and files made to fill the memory about 1,000 times.
MAX_RATIO = 200
_ANY_RATIO_BYTES = 50_000_000
_CHUNK_BYTES = 1 << 22
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"


def unpack(data: bytes, path: Path, limit: int, member: str | None = None) -> bytes:
    """What a .gz or .zip file holds. Any other file, a workbook too, comes back as it is."""
    try:
        if data.startswith(ZIP):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
                    with archive.open(_choose(archive, path, member)) as stream:
                        return _bounded(stream, path, most_unpacked(data, limit))
        if member is not None:
            raise InputError(f"{path} is not a zip archive, so it has no members. Remove `member`.")
        if data.startswith(_GZIP):
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as packed:
                return _bounded(packed, path, most_unpacked(data, limit))
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged or cut short, and cannot be unpacked ({error}). Fetch or save it "
            "again."
        ) from None
    return data


def most_unpacked(data: bytes, limit: int) -> int:
    return min(limit, max(_ANY_RATIO_BYTES, MAX_RATIO * len(data)))


def _choose(archive: zipfile.ZipFile, path: Path, member: str | None) -> zipfile.ZipInfo:
    files = {
        info.filename: info
        for info in archive.infolist()
        if not info.is_dir() and not PurePosixPath(info.filename).name.startswith(".")
    }
    names = list(files)
    if member is not None:
        names = [member] if member in files else [n for n in files if fnmatchcase(n, f"*/{member}")]
    if not files:
        raise InputError(f"{path} is an archive with no file in it. Check the path.")
    if not names:
        raise InputError(
            f"{path} has no member {member!r}. It holds {listing(files)}."
            + suggest(member or "", files)
        )
    if len(names) > 1:
        largest = max(names, key=lambda name: files[name].file_size)
        raise FixableError(
            f"{path} holds several files: {listing(names)}. Unpack it, or for readings choose one, "
            f"as in member = {toml(largest)}.",
            member=largest,
        )
    info = files[names[0]]
    # zipfile puts no bound on what one read of the other methods unpacks to.
    if info.flag_bits & 1 or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{path} has a password, or an unusual compression. Unpack it first.")
    return info


def _bounded(stream: io.BufferedIOBase | IO[bytes], path: Path, most: int) -> bytes:
    whole = io.BytesIO()
    while chunk := stream.read(_CHUNK_BYTES):
        if whole.tell() + len(chunk) > most:
            raise InputError(
                f"{path} unpacks to more than {most / 1e6:,.0f} MB, the limit for a compressed "
                "file of its size. If you trust it, unpack it first."
            )
        whole.write(chunk)
    return whole.getvalue()
