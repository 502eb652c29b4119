"""How long each reading lasts, in a file that gives its end as well as its start."""

from datetime import date

import numpy as np

from simulator.arrays import Ints
from simulator.errors import InputError
from simulator.loads.meters.body import Body
from simulator.loads.meters.clock import (
    DAY,
    changing_zone,
    instants,
)
from simulator.loads.meters.dates import SECOND_DATE
from simulator.loads.meters.layout import Layout
from simulator.loads.meters.options import MeterOptions
from simulator.loads.meters.stamps import Stamps, read_stamps
from simulator.loads.meters.timeline import Times


def stated_lengths(
    body: Body, layout: Layout, stamps: Stamps, times: Times, options: MeterOptions, day: date
) -> Ints | None:
    """How long each row lasts, if the file says so and the rows are not all one step."""
    both = len(layout.time) == 1 and bool(SECOND_DATE.search(body.labels(layout.time[0])[0]))
    end = layout.time if both else layout.end
    if not end or layout.day or options.cumulative or times.at_end:
        return None
    try:
        ends = read_stamps(body, end, options, day, [], days=False, ends=both)
    except InputError:
        return None
    starts, local = times.seconds[times.codes], instants(ends.wall, times.file_zone)
    stated = ends.wall - np.nan_to_num(ends.offset).astype(np.int64)
    early, late = (
        np.where(np.isnan(ends.offset), side, stated)[ends.codes] - starts
        for side in (local.early, local.late)
    )
    lengths = np.where(early > 0, early, late)
    by_clock = ends.wall[ends.codes] - stamps.wall[stamps.codes]
    # An end may be by the clock before it changed, a time of day alone, or the last minute.
    lengths = np.where(np.abs(by_clock - times.step) <= 60, by_clock, lengths)
    lengths += DAY * ((lengths <= 0) & (len(end) > 1))
    lengths += np.select([lengths % 60 == 59, lengths % 300 == 240], [1, 60]) * (times.step > 240)
    # A row across a change of clocks that the zone lacks shows a wrong zone, not a long reading.
    odd = np.isin((lengths - times.step) % DAY, (3_600, DAY - 3_600))
    for wall in np.unique(stamps.wall[stamps.codes[odd]])[:50]:
        if any(changing_zone(wall + np.array([0, times.step]), back=way) for way in (False, True)):
            lengths[odd & (stamps.wall[stamps.codes] == wall)] = times.step
    if (np.abs(lengths - times.step) <= times.step / 10).all() or (lengths <= 0).any():
        return None
    # Most ends must be starts. Otherwise the column is of something else, such as a contract.
    return lengths if 2 * np.isin(starts + lengths, starts).sum() >= len(starts) - 1 else None
