"""Times that are counts: Unix times, spreadsheet days, and the Irish CER trial's codes."""

from zoneinfo import ZoneInfo

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.loads.meters.clock import DAY, instants

SPREADSHEET_1970 = 25_569  # spreadsheets count days from 1899-12-30
_CER_DAY_0 = 14_244  # 2008-12-31, in days since 1970


def as_counts(texts: list[str]) -> Floats | None:
    try:
        return np.array([float(text.replace(",", ".")) for text in texts])
    except ValueError:
        return None


def counted_times(numbers: Floats) -> tuple[Ints, float, str] | None:
    """Clock times, their UTC offset and their kind, told by size. All span about 1990 to 2050."""
    for kind, per_day, origin, offset in (
        ("seconds since 1970, UTC", DAY, 0, 0.0),
        ("milliseconds since 1970, UTC", DAY * 1e3, 0, 0.0),
        ("spreadsheet day numbers, counted from 1900", 1, SPREADSHEET_1970, np.nan),
    ):
        days = numbers / per_day - origin
        if ((days > 20 * 365) & (days < 80 * 365)).all():
            return np.rint(days * DAY).astype(np.int64), offset, kind
    return None


def look_like_cer(numbers: Floats) -> bool:
    """Whether whole numbers count up to 48 in their last two digits, and then start again."""
    if not ((numbers > 100) & (numbers < 100_000)).all() or (numbers % 1).any():
        return False
    slots = numbers % 100
    restarts = np.isin(numbers[slots == 48] + 53, numbers).any()
    whole_day = len(numbers) == 48 and (slots.min(), slots.max()) == (1, 48)
    return bool(np.mean((slots >= 1) & (slots <= 50)) > 0.9 and (restarts or whole_day))


def cer_times(texts: list[str]) -> Ints:
    """When each half hour starts, in seconds since 1970, or -1 for a code that names none.

    A code is the day, with 1 for 2009-01-01, and two digits for the half hour since midnight in
    Ireland. The day on which clocks go forward has 46, numbered to 46, or to 48 with a hole.
    """
    codes = np.array([int(t) if t.isdecimal() and len(t) < 6 else 0 for t in texts])
    day, slot = np.divmod(codes, 100)
    midnight, following = (
        instants((_CER_DAY_0 + day + later) * DAY, ZoneInfo("Europe/Dublin")).early
        for later in (0, 1)
    )
    slots = (following - midnight) // 1_800
    holed = (slots == 46) & np.isin(day, day[(slot == 47) | (slot == 48)])
    absent = 2 + np.isin(day * 100 + 2, codes)  # the first of the two that are left out
    skipped = holed & (slot >= absent) & (slot < absent + 2)
    slot = slot - 2 * (holed & (slot >= absent + 2))
    sound = (day > 0) & (slot >= 1) & (slot <= slots) & ~skipped
    return np.where(sound, midnight + (slot - 1) * 1_800, -1)
