"""What the formats that name their own meters, channels and units have in common."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from simulator.errors import InputError, listing
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.source import Source, open_frame

COLUMNS = ["customer", "channel", "unit", "start", "end", "value"]


def open_channels(
    frame: pd.DataFrame, path: Path, options: MeterOptions, name: str, used: list[str], row: str
) -> Source:
    """`frame` has the COLUMNS, with times in seconds since 1970, and its index numbers a `row`.

    Unless `where` chooses, the load is the sum of the channels `used`.
    """
    if frame.empty:
        raise InputError(f"{path} is {name}, but holds no interval readings of electricity.")
    if not frame["start"].between(0, 7e9).all() or not frame["end"].between(0, 7e9).all():
        raise InputError(f"{path} has a time outside the years 1970 to 2190. Export it again.")
    channels = sorted(frame["channel"].unique())
    keys: dict[str, object] = {"customer_column": "customer", "time_column": "start"}
    notes = [f"read: {name}, with the channels {listing(channels)}"]
    if options.where is None:
        if not used:
            raise InputError(
                f"{path} has no channel of consumption among {listing(channels)}. Choose one, as "
                f'in where = {{ channel = "{channels[0]}" }}.'
            )
        keys["where"] = {"channel": tuple(used)}
    times = {at: pd.to_datetime(frame[at], unit="s", utc=True) for at in ("start", "end")}
    source = open_frame(
        frame.assign(**times).reset_index(drop=True), options, str(path), row, frame.index
    )
    return replace(source, keys=keys, notes=tuple(notes))
