"""NEM12, the Australian market's file of interval readings.

A 200 record names a meter's channel, and each 300 record below it holds one day. Times are the
market's, ten hours ahead of UTC all year. Channels E1, E2… are consumption and B1, B2… export.
"""

import csv
import io
import re
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from simulator.arrays import Floats
from simulator.errors import InputError
from simulator.loads.meters.clock import DAY
from simulator.loads.meters.formats.channels import open_channels
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.source import Source


def read_nem12(data: bytes, path: Path, options: MeterOptions) -> Source:
    found = re.search(rb'(?m)^[ "]*[12]00"?([,;\t])', data)
    reader = csv.reader(io.StringIO(data.decode()), delimiter=found[1].decode() if found else ",")
    days: list[tuple[int, str, str, str, int, int]] = []
    values: list[Floats] = []
    channel: tuple[str, str, str, int] | None = None
    try:
        for raw in reader:
            kind, *cells = [cell.strip() for cell in raw] or [""]
            if kind == "200":
                channel = _channel(cells)
            elif kind == "300" and channel:
                start = int(datetime.strptime(f"{cells[0]}+1000", "%Y%m%d%z").timestamp())
                values.append(_day(cells[1:], DAY // channel[3]))
                days.append((reader.line_num, *channel, start))
            elif kind == "400" and values:
                if cells[2].startswith("N"):
                    values[-1][int(cells[0]) - 1 : int(cells[1])] = np.nan
            elif kind == "100" and cells[0].upper() != "NEM12":
                raise ValueError(f"the file is {cells[0]}, which holds no interval readings")
            elif kind not in ("", "100", "500", "900") and (channel or kind.isdigit()):  # no title
                raise ValueError(f"a record {kind[:20]!r} cannot stand here")
    except (ValueError, IndexError, csv.Error) as error:
        cause = "the record is cut short" if isinstance(error, IndexError) else error
        raise InputError(
            f"{path}, line {reader.line_num} is not NEM12: {cause}. Ask for the file again."
        ) from None
    names = ["line", "customer", "channel", "unit", "length", "midnight"]
    counts = [len(day) for day in values]
    frame = pd.DataFrame(days, columns=names).set_index("line")
    frame = frame.iloc[np.repeat(np.arange(len(days)), counts)]
    slot = np.concatenate([[], *map(np.arange, counts)]).astype(np.int64)
    length = frame.pop("length").to_numpy()
    starts = frame.pop("midnight").to_numpy() + slot * length
    frame = frame.assign(start=starts, end=starts + length, value=np.concatenate([[], *values]))
    used = sorted({day[2] for day in days if day[2].upper().startswith("E")})
    return open_channels(frame, path, options, "NEM12", used, "line")


def _channel(cells: list[str]) -> tuple[str, str, str, int]:
    """The meter, the channel, the unit and the seconds in an interval."""
    minutes = int(cells[7])
    if minutes < 1 or 1_440 % minutes:
        raise ValueError(f"intervals of {minutes} minutes do not fill a day")
    return cells[0], cells[3], cells[6], minutes * 60


def _day(cells: list[str], count: int) -> Floats:
    """The readings, which end at a letter for their quality. The letter N means no reading."""
    given = next((at for at, cell in enumerate(cells) if cell[:1].isalpha()), len(cells))
    if given < count or any(cells[count:given]):
        raise ValueError(f"the day has {given} readings, and its 200 record calls for {count}")
    texts = [cell.replace(",", ".") for cell in cells[:count]]  # as a spreadsheet may save them
    null = given < len(cells) and cells[given].startswith("N")
    return np.array([np.nan if null or not cell else float(cell) for cell in texts])
