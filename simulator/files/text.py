"""Text files in any encoding, with any line ends."""

import codecs
import logging
import os
import re
import stat
from pathlib import Path

from simulator.errors import InputError, suggest

MAX_TEXT_BYTES = 256_000_000

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive or a workbook; unpack it, or save it as text",
    b"\xd0\xcf\x11\xe0": "a workbook; save it as text",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"PAR1": "a Parquet file; save it as text",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it",
    b"\xfd7zXZ": "compressed with xz; unpack it",
    b"BZh91AY": "compressed with bzip2; unpack it",
    b"%PDF-": "a PDF; export the data as text",
    b"\x89HDF": "an HDF5 file, not text; check the path",
}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_SAMPLE_BYTES = 4_096


def locate(folder: Path, written: str) -> Path:
    """A path as a scenario gives it: relative to `folder`, from ~, or with Windows separators."""
    path = folder / os.path.expanduser(written)  # noqa: PTH111 (Path's raises for an unknown user)
    forward = folder / written.replace("\\", "/")
    return forward if not os.path.lexists(path) and os.path.lexists(forward) else path


def read_text(path: Path, *, encoding: str | None = None, limit: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with no byte-order mark and every line end as a line feed.

    A byte-order mark outranks `encoding`. With neither, a file that is not Unicode is read as
    Windows-1252, with a warning.
    """
    return as_utf8(read_bytes(path, limit), path, encoding).decode()


def read_bytes(path: Path, limit: int) -> bytes:
    """The file's bytes. A file larger than `limit` is refused before it is opened."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise InputError(f"{path} is {kind}; give the path of a file.")
        if status.st_size > limit:
            raise InputError(
                f"{path} holds {status.st_size / 1e6:,.1f} MB, and the limit for such a file is "
                f"{limit / 1e6:,g} MB. Split it, or leave out what the run does not use."
            )
        return path.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        near = suggest(path.name, (other.name for other in path.parent.glob("*")))
        raise InputError(f"{path} does not exist.{near or ' Check the path.'}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} cannot be read: {cause}. Check the path and its permissions."
        ) from None


def as_utf8(data: bytes, path: Path, encoding: str | None) -> bytes:
    """`read_text` for the bytes of `path`, left encoded so that a large file is not copied."""
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(f"{path} is {kind}.")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(data[:_SAMPLE_BYTES])
    if encoding is None:
        _refuse_binary(data, path)
        if not data.isascii():
            data = _from_unmarked(data, path)
    else:
        data = _decode(data, path, encoding).lstrip("\ufeff").encode()
        _refuse_binary(data, path)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # the end-of-file mark of DOS tools


def _wide_encoding(sample: bytes) -> str | None:
    """Tell UTF-16 and UTF-32 by the zero bytes that pad digits, punctuation and Latin letters."""
    if len(sample) < 2:
        return None
    for name, width, low in (
        ("utf-32-le", 4, 0),
        ("utf-32-be", 4, 3),
        ("utf-16-le", 2, 0),
        ("utf-16-be", 2, 1),
    ):
        zeros = [sample[at::width].count(0) * width / len(sample) for at in range(width)]
        if zeros.pop(low) < 0.1 and min(zeros) > 0.4:
            return name
    return None


def _refuse_binary(data: bytes, path: Path) -> None:
    if b"\0" in data or _CONTROL.search(data[:_SAMPLE_BYTES]):
        raise InputError(f"{path} holds binary data, not text. Save it as UTF-8 text.")


def _from_unmarked(data: bytes, path: Path) -> bytes:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        # A file whose accents are mostly good UTF-8 is damaged, not in another encoding.
        rough = data.decode(errors="replace")
        damaged = 2 * rough.count("\ufffd") <= len(rough) - len(rough.encode("ascii", "ignore"))
        text = _decode(data, path, "utf-8" if damaged else "windows-1252")
        logging.getLogger("simulator").warning(
            "%s is not UTF-8, so it was read as Windows-1252: line %d has %r. If that is not "
            "what was typed, save the file as UTF-8 or set its `encoding`.",
            path,
            data.count(b"\n", 0, error.start) + 1,
            text[max(0, error.start - 15) : error.start + 15],
        )
        return text.encode()
    return data


def _decode(data: bytes, path: Path, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not {encoding} text. Save "
            'the file as UTF-8, or name its encoding, as in encoding = "cp1250".'
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"{path}: {encoding!r} is not a text encoding. Use a name such as "
            '"utf-8", "utf-16" or "cp1252".'
        ) from None
