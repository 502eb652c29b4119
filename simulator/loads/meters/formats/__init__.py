"""Opening a meter file: as a table, as Parquet, or in a form that needs a reader of its own."""

import re
from datetime import date
from pathlib import Path

from simulator.files.faults import FixableError
from simulator.files.packed import read_packed
from simulator.files.text import as_utf8
from simulator.files.workbook import is_workbook
from simulator.loads.meters.formats.green_button import read_green_button
from simulator.loads.meters.formats.ieee import read_profile
from simulator.loads.meters.formats.nem12 import read_nem12
from simulator.loads.meters.formats.parquet import read_parquet
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.source import Source, open_frame
from simulator.loads.meters.text_table import open_table

MAX_FILE_BYTES = 2_000_000_000
# The keys that a fix may change, of those that bear on how a file is opened and split into cells.
OPENING_KEYS = (
    "format",
    "member",
    "sheet",
    "table",
    "delimiter",
    "header_row",
    "column",
    "decimal",
    "blank_words",
    "bad_rows",
)

_NEM12 = re.compile(rb'(?m)^[ "]*(100[",;\t ]+NEM1[23]\b|200[,;\t].*\n300[,;\t]\d{8}[,;\t])')
_XML = re.compile(rb"\s*<(\?xml|!|(\w+:)?(feed|entry)\b)")
_NUMBER = rb"[-+]?[\d.]+"
# Data sets with no header, by the look of their first line. The look alone proves nothing.
_LOOKS = {
    "cer": ("the Irish CER trial", re.compile(rb"\s*\d{4}[ \t]+\d{5}[ \t]+%s *\n" % _NUMBER)),
    "uk-dale": ("UK-DALE or REDD", re.compile(rb"\s*\d{10}(\.\d+)?( +%s)+ *\n" % _NUMBER)),
    "ieee-lv": ("an IEEE load profile", re.compile(rb"\s*(%s *\n *){3}" % _NUMBER)),
}


def open_file(path: Path, options: MeterOptions, day: date) -> Source:
    """`day` is the date of a profile that has none."""
    data, plain = read_packed(path, MAX_FILE_BYTES, options.member)
    if data.startswith(b"PAR1"):
        return open_frame(read_parquet(data, path, MAX_FILE_BYTES), options, str(path))
    if is_workbook(data):
        return open_table(data, path, options, plain=False)
    plain &= options.encoding is None and data[:4_096].isascii() and b"\0" not in data[:4_096]
    data = as_utf8(data, path, options.encoding)
    head, form = data[:4_096], options.format
    if form == "green-button" or _XML.match(head):
        return read_green_button(data, path, options)
    if form == "nem12" or _NEM12.search(head):
        return read_nem12(data, path, options)
    looks = next((name for name, (_, look) in _LOOKS.items() if look.match(head)), None)
    if looks and form is None and options.header_row is None:
        raise FixableError(
            f"{path} has no header, and has the form of {_LOOKS[looks][0]}. If that is what it "
            f'is, set format = "{looks}". Otherwise describe it with `header_row` and `delimiter`.',
            format=looks,
        )
    if form == looks == "ieee-lv":
        return read_profile(data, path, options, day)
    if form in ("cer", "uk-dale") and options.header_row is None:
        first = head.lstrip().partition(b"\n")[0]
        spaced = options.delimiter is None and not re.search(rb"[,;\t|]", first)
        keys = {"header_row": 0 if first.lstrip(b'"')[:1].isdigit() else None}
        options = options.model_copy(update=keys | ({"delimiter": " "} if spaced else {}))
    return open_table(data, path, options, plain=plain)
