"""Opening a meter file: as a table, as Parquet, or in a format that needs a reader of its own."""

import csv
import io
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
from defusedxml import DefusedXmlException, ElementTree

from simulator.arrays import Floats
from simulator.errors import InputError, listing, require
from simulator.files.faults import FixableError, toml
from simulator.files.packed import unpack
from simulator.files.text import as_utf8, read_bytes
from simulator.files.workbook import is_workbook
from simulator.loads.axis import DAY, duration_seconds
from simulator.loads.meters.options import Request
from simulator.loads.meters.source import MeterSource, open_frame, open_table

MAX_FILE_BYTES = 2_000_000_000
_NEM12 = re.compile(rb'(?m)^[ "]*(100[",;\t ]+NEM1[23]\b|200[,;\t].*\n300[,;\t]\d{8}[,;\t])')
_XML = re.compile(rb"\s*<(\?xml|!|(\w+:)?(feed|entry)\b)")
_NUMBER = rb"[-+]?[\d.]+"
# Data sets with no header, by the look of their first line. The look alone proves nothing.
_LOOKS = {
    "cer": ("the Irish CER trial", re.compile(rb"\s*\d{4}[ \t]+\d{5}[ \t]+%s *\n" % _NUMBER)),
    "uk-dale": ("UK-DALE or REDD", re.compile(rb"\s*\d{10}(\.\d+)?( +%s)+ *\n" % _NUMBER)),
    "ieee-lv": ("an IEEE load profile", re.compile(rb"\s*(%s *\n *){3}" % _NUMBER)),
}
_COLUMNS = ["customer", "channel", "unit", "start", "end", "value"]
MAX_XML_BYTES = 200_000_000
_UNITS = {"72": "Wh", "38": "W"}
_ELECTRICITY = ("", "0", "1", "2")  # of the codes for a commodity; gas may come in Wh too
_DIRECTIONS = {"0": "delivered", "1": "delivered", "4": "net", "19": "received"}


def open_file(path: Path, request: Request) -> MeterSource:
    data = unpack(read_bytes(path, MAX_FILE_BYTES), path, MAX_FILE_BYTES, request.member)
    if data.startswith(b"PAR1"):
        return open_frame(_read_parquet(data, path, MAX_FILE_BYTES), request, str(path))
    if is_workbook(data):
        return open_table(data, path, request)
    data = as_utf8(data, path, request.encoding)
    head, form = data[:4_096], request.format
    if request.prices:
        return open_table(data, path, request)
    if form == "green-button" or _XML.match(head):
        return _read_green_button(data, path, request)
    if form == "nem12" or _NEM12.search(head):
        return _read_nem12(data, path, request)
    looks = next((name for name, (_, look) in _LOOKS.items() if look.match(head)), None)
    if looks and form is None and request.header_row is None:
        raise FixableError(
            f"{path} has no header, and has the form of {_LOOKS[looks][0]}. If that is what it "
            f'is, set format = "{looks}". Otherwise describe it with `header_row` and `delimiter`.',
            format=looks,
        )
    if form == looks == "ieee-lv":
        return _read_profile(data, path, request)
    if form in ("cer", "uk-dale") and request.header_row is None:
        first = head.lstrip().partition(b"\n")[0]
        if request.delimiter is None and not re.search(rb"[,;\t|]", first):
            request = request.but(delimiter=" ")
        if first.lstrip(b'"')[:1].isdigit():
            request = request.but(header_row=0)
    return open_table(data, path, request)


def _read_parquet(data: bytes, path: Path, limit: int) -> pd.DataFrame:
    """The table, unless it would take more than `limit` bytes."""
    parquet = require("pyarrow.parquet", "parquet", f"{path} is a Parquet file. Reading it")
    try:
        about = parquet.read_metadata(io.BytesIO(data))
        stored = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        size = max(stored, 8 * about.num_rows * about.num_columns)
        if size <= limit:
            # As categories, a long text that fills a column is held once.
            texts = [c.path for c in about.schema if c.physical_type == "BYTE_ARRAY"]
            return parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read().to_pandas()
    except Exception as error:  # pyarrow has errors of many kinds
        raise InputError(f"{path} cannot be read as Parquet ({error}). Save it again.") from None
    raise InputError(
        f"{path} unpacks to {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. Split "
        "it, or from Python pass the part that you need as `data`."
    )


def _read_profile(data: bytes, path: Path, request: Request) -> MeterSource:
    """The IEEE European feeder's profiles as OpenDSS keeps them: one number on each line."""
    cells = data.decode().rstrip().splitlines()
    step = pd.Timedelta(seconds=duration_seconds(request.interval or "1min"))
    day = request.day
    first = pd.Timestamp(day) + step if request.stamps == "end" else pd.Timestamp(day)
    times = pd.date_range(first, periods=len(cells), freq=step, unit="s")
    frame = pd.DataFrame({"time": times, "mult": cells})
    request.note(f"assumed: the profile has no dates, so it starts on {day}")
    return open_frame(frame, request, str(path), "line", frame.index + 1)


def _open_channels(
    frame: pd.DataFrame, path: Path, request: Request, name: str, row: str
) -> MeterSource:
    """`frame` has the _COLUMNS, with times in seconds since 1970, and its index numbers a `row`.

    Unless `where` chooses, the load is the sum of the channels of consumption.
    """
    if frame.empty:
        raise InputError(f"{path} is {name}, but holds no interval readings of electricity.")
    if not frame["start"].between(0, 7e9).all() or not frame["end"].between(0, 7e9).all():
        raise InputError(f"{path} has a time outside the years 1970 to 2190. Export it again.")
    channels = sorted(frame["channel"].unique())
    keys: dict[str, object] = {"customer_column": "customer", "time_column": "start"}
    request.note(f"read: {name}, with the channels {listing(channels)}")
    if request.where is None:
        used = [c for c in channels if re.match("(?i)E|delivered", c)]
        exports = [c for c in channels if re.match("(?i)B|received", c)]
        if not used and "net" in channels:
            used, exports = ["net"], []
        if not used:
            raise InputError(
                f"{path} has no channel of consumption among {listing(channels)}. Choose one, as "
                f'in where = {{ channel = "{channels[0]}" }}.'
            )
        keys["where"] = {"channel": tuple(used)}
        if exports:
            request.note(
                f"warning: the load from {path} is what the meter imports, and leaves out its "
                f"export ({listing(exports)}). For the net load, set where = {{ channel = "
                f"{toml(used)} }} and subtract_where = {{ channel = {toml(exports)} }}. To keep "
                "the import alone, set only `where`."
            )
    times = {at: pd.to_datetime(frame[at], unit="s", utc=True) for at in ("start", "end")}
    rows = frame.assign(**times).reset_index(drop=True)
    return replace(open_frame(rows, request, str(path), row, frame.index), keys=keys)


def _read_nem12(data: bytes, path: Path, request: Request) -> MeterSource:
    """NEM12, the Australian market's file of interval readings.

    A 200 record names a meter's channel, and each 300 record below it holds one day. Times are the
    market's, ten hours ahead of UTC all year. Channels E1, E2… are consumption and B1, B2… export.
    """
    found = re.search(rb'(?m)^[ "]*[12]00"?([,;\t])', data)
    reader = csv.reader(io.StringIO(data.decode()), delimiter=found[1].decode() if found else ",")
    days: list[_ChannelDay] = []
    about: list[str] = []  # the last 200 record
    try:
        for raw in reader:
            kind, *cells = [cell.strip() for cell in raw] or [""]
            if kind == "200":
                about, minutes = cells, int(cells[7])
                if minutes < 1 or 1_440 % minutes:
                    raise ValueError(f"intervals of {minutes} minutes do not fill a day")
            elif kind == "300" and about:
                start = int(datetime.strptime(f"{cells[0]}+1000", "%Y%m%d%z").timestamp())
                meter, in_force, _, channel, _, _, unit = about[:7]
                values = _day(cells[1:], 1_440 // minutes)
                days.append(
                    _ChannelDay(meter, channel, unit, start, values, reader.line_num, in_force)
                )
            elif kind == "400" and days:
                if cells[2].startswith("N"):
                    days[-1].values[int(cells[0]) - 1 : int(cells[1])] = np.nan
            elif kind == "100" and cells[0].upper() != "NEM12":
                raise ValueError(f"the file is {cells[0]}, which holds no interval readings")
            elif kind not in ("", "100", "500", "900") and (about or kind.isdigit()):  # no title
                raise ValueError(f"a record {kind[:20]!r} cannot stand here")
    except (ValueError, IndexError, csv.Error) as error:
        cause = "the record is cut short" if isinstance(error, IndexError) else error
        raise InputError(
            f"{path}, line {reader.line_num} is not NEM12: {cause}. Ask for the file again."
        ) from None
    frame = pd.DataFrame(days + _idle_days(days), columns=_ChannelDay._fields).set_index("line")
    counts = frame["values"].map(len).to_numpy(dtype=int)
    value, length = np.concatenate([[], *frame["values"]]), np.repeat(DAY // counts, counts)
    frame = frame.iloc[np.repeat(np.arange(len(frame)), counts)]
    starts = frame["start"].to_numpy() + np.concatenate([[], *map(np.arange, counts)]) * length
    frame = frame.assign(start=starts, end=starts + length, value=value)
    return _open_channels(frame[_COLUMNS], path, request, "NEM12", "line")


class _ChannelDay(NamedTuple):
    customer: str
    channel: str
    unit: str
    start: int
    values: Floats
    line: int
    in_force: str  # all the channels that the meter then has, as in "E1B1"


def _idle_days(days: list[_ChannelDay]) -> list[_ChannelDay]:
    """Zeros for each channel on the days when it is not in force, as after a change of meter."""
    units: dict[str, dict[str, str]] = defaultdict(dict)
    by_date = defaultdict(list)
    for day in days:
        units[day.customer][day.channel] = day.unit
        by_date[day.customer, day.start].append(day)
    return [
        own[0]._replace(channel=channel, unit=unit, values=np.zeros(len(own[0].values)))
        for (customer, _), own in by_date.items()
        for channel, unit in units[customer].items()
        if all(day.channel in day.in_force and channel not in day.in_force for day in own)
    ]


def _day(cells: list[str], count: int) -> Floats:
    """The readings, which end at a letter for their quality. The letter N means no reading."""
    given = next((at for at, cell in enumerate(cells) if cell[:1].isalpha()), len(cells))
    if given < count or any(cells[count:given]):
        raise ValueError(f"the day has {given} readings, and its 200 record calls for {count}")
    texts = [cell.replace(",", ".") for cell in cells[:count]]  # as a spreadsheet may save them
    null = given < len(cells) and cells[given].startswith("N")
    return np.array([np.nan if null or not cell else float(cell) for cell in texts])


@dataclass(frozen=True)
class _Entry:
    element: Element
    own: str
    up: str
    related: list[str]


def _read_green_button(data: bytes, path: Path, request: Request) -> MeterSource:
    """Green Button XML: an Atom feed of the NAESB ESPI resources.

    An IntervalBlock holds readings. Its link leads up to a MeterReading, which links to the
    ReadingType that gives their unit and direction.
    """
    entries = [_entry(element) for element in _parse(data, path).findall(".//{*}entry")]
    types = [(e.own, kind) for e in entries for kind in e.element.findall(".//{*}ReadingType")]
    if not types:
        raise InputError(
            f"{path} is XML, but not Green Button data with a ReadingType. Export the readings as "
            "CSV or as Green Button XML."
        )
    by_link = dict(types)
    of_blocks = {
        link: by_link[kind]
        for entry in entries
        if entry.element.find(".//{*}MeterReading") is not None
        for kind in by_link.keys() & entry.related
        for link in (*entry.related, f"{entry.own}/IntervalBlock")
    }
    other_services = [
        entry.own
        for entry in entries
        if (entry.element.findtext(".//{*}ServiceCategory/{*}kind") or "0").strip() != "0"
    ]
    rows: list[tuple[object, ...]] = []
    for entry in entries:
        if not (readings := entry.element.findall(".//{*}IntervalReading")):
            continue
        kind = types[0][1] if len(types) == 1 else of_blocks.get(entry.up)
        if kind is None:
            raise InputError(
                f"{path}: no link says which of its {len(types)} ReadingTypes the block "
                f"{entry.own!r} has. Export one meter at a time, or as CSV."
            )
        unit = _UNITS.get(_text(kind, "uom"))
        other_service = any(entry.up.startswith(f"{link}/") for link in other_services)
        if unit is None or other_service or _text(kind, "commodity") not in _ELECTRICITY:
            continue
        flow = _text(kind, "flowDirection") or "1"
        point = re.search(r"UsagePoint/([^/]+)", entry.up)
        names = (point[1] if point else "meter", _DIRECTIONS.get(flow, f"direction {flow}"), unit)
        for reading in readings:
            try:
                factor = 10.0 ** int(_text(kind, "powerOfTenMultiplier") or 0)
                start = float(_text(reading, "start"))
                length = float(_text(reading, "duration") or _text(kind, "intervalLength"))
                value = float(_text(reading, "value") or "nan") * factor
            except (ValueError, OverflowError) as error:
                raise InputError(
                    f"{path}, reading {len(rows) + 1} has no sound start, duration or value "
                    f"({error}). Export the file again."
                ) from None
            rows.append((*names, start, start + length, value))
    frame = pd.DataFrame(rows, columns=_COLUMNS, index=range(1, len(rows) + 1))
    return _open_channels(frame, path, request, "Green Button XML", "reading")


def _parse(data: bytes, path: Path) -> Element:
    if len(data) > MAX_XML_BYTES:
        raise InputError(
            f"{path} holds {len(data) / 1e6:,.0f} MB of XML, and the limit is "
            f"{MAX_XML_BYTES / 1e6:,.0f} MB. Export a shorter period."
        )
    try:
        return ElementTree.fromstring(data.decode().lstrip(), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(
            f"{path} is XML or HTML with a DOCTYPE, which can pull in other files, so it is not "
            "read. Export the readings as CSV or as Green Button XML."
        ) from None
    except ParseError as error:
        raise InputError(f"{path} is not sound XML ({error}). Export it again.") from None


def _entry(element: Element) -> _Entry:
    links = [(a.get("rel"), a.get("href", "").rstrip("/")) for a in element.findall("{*}link")]
    own = dict(links).get("self", "")
    up = dict(links).get("up") or own.rpartition("/")[0]
    return _Entry(element, own, up, [href for rel, href in links if rel == "related"])


def _text(element: Element, name: str) -> str:
    return (element.findtext(f".//{{*}}{name}") or "").strip()
