"""Green Button XML: an Atom feed of the NAESB ESPI resources.

An IntervalBlock holds readings. Its link leads up to a MeterReading, which links to the
ReadingType that gives their unit and direction.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import pandas as pd
from defusedxml import DefusedXmlException, ElementTree

from simulator.errors import InputError
from simulator.loads.meters.formats.channels import COLUMNS, open_channels
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.source import Source

MAX_XML_BYTES = 200_000_000
_UNITS = {"72": "Wh", "38": "W"}
_DIRECTIONS = {"0": "delivered", "1": "delivered", "4": "net", "19": "received"}


@dataclass(frozen=True)
class _Entry:
    element: Element
    own: str
    up: str
    related: list[str]


def read_green_button(data: bytes, path: Path, options: MeterOptions) -> Source:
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
        if (unit := _UNITS.get(_text(kind, "uom"))) is None:  # gas, water or cost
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
    frame = pd.DataFrame(rows, columns=COLUMNS, index=range(1, len(rows) + 1))
    used = [name for name in ("delivered", "net") if (frame["channel"] == name).any()][:1]
    return open_channels(frame, path, options, "Green Button XML", used, "reading")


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
