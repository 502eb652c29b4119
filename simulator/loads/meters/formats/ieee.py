"""The IEEE European feeder's load profiles as OpenDSS keeps them: one number on each line."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import pandas as pd

from simulator.loads.axis import duration_seconds
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.source import Source, open_frame


def read_profile(data: bytes, path: Path, options: MeterOptions, day: date) -> Source:
    cells = data.decode().rstrip().splitlines()
    step = pd.Timedelta(seconds=duration_seconds(options.interval or "1min"))
    first = pd.Timestamp(day) + step * int(options.stamps == "end")
    times = pd.date_range(first, periods=len(cells), freq=step, unit="s")
    frame = pd.DataFrame({"time": times, "mult": cells})
    source = open_frame(frame, options, str(path), "line", frame.index + 1)
    return replace(source, notes=(f"assumed: the profile has no dates, so it starts on {day}",))
