"""Prices written as windows on the local clock."""

import re
from collections.abc import Sequence
from datetime import time
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ConfigDict, Field, field_validator, model_validator

from simulator.errors import suggest
from simulator.loads.axis import DAY, HOUR
from simulator.settings import Settings
from simulator.tariffs.schedule import Schedule

Money = Annotated[float, Field(ge=-1e9, le=1e9, allow_inf_nan=False)]

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_DAY_GROUPS = {"weekday": "mon-fri", "weekend": "sat-sun", "all": "mon-sun"}


class Window(Settings):
    """A price, and when it holds. A key that is left out narrows nothing."""

    model_config = ConfigDict(serialize_by_alias=True)

    price: Money
    start: str = Field(default="00:00", alias="from")
    to: str = "24:00"
    days: tuple[str, ...] = _DAYS
    months: tuple[str, ...] = _MONTHS

    @field_validator("start", "to", mode="before")
    @classmethod
    def _time_of_day(cls, value: Any) -> str:
        text = str(value).strip() if isinstance(value, str | time) else ""
        if _second_of_day(text) is None:
            raise ValueError('give a time from "00:00" to "24:00", in quotes, such as "07:30"')
        return text

    @field_validator("days", mode="before")
    @classmethod
    def _day_names(cls, value: Any) -> tuple[str, ...]:
        words = [_DAY_GROUPS.get(word.removesuffix("s"), word) for word in _words(value)]
        return _chosen(words, _DAYS, '"weekdays", "weekends", "mon-thu" or ["sat", "sun"]')

    @field_validator("months", mode="before")
    @classmethod
    def _month_names(cls, value: Any) -> tuple[str, ...]:
        return _chosen(_words(value), _MONTHS, '[6, 7, 8], "jun-aug" or ["dec", "jan"]')

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if self.seconds[0] == self.seconds[1]:
            raise ValueError("`from` and `to` are the same time. For the whole day, remove both")
        return self

    @property
    def seconds(self) -> tuple[int, int]:
        """The seconds of the day at which it opens and closes."""
        return (_second_of_day(self.start) or 0) % DAY, _second_of_day(self.to) or DAY


def _second_of_day(text: str) -> int | None:
    match = re.fullmatch(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?", text)
    if not match:
        return None
    hours, minutes, seconds = map(int, match.groups("0"))
    second = hours * HOUR + minutes * 60 + seconds
    return second if second <= DAY else None


def _words(value: Any) -> list[str]:
    items = value if isinstance(value, list | tuple) else [value]
    text = ",".join(map(str, items)).casefold()
    return [word.strip() for word in text.split(",")]


def _chosen(words: list[str], names: tuple[str, ...], examples: str) -> tuple[str, ...]:
    """The names that the words stand for. A range such as "nov-feb" may wrap round."""

    def position(word: str) -> int:
        for at, name in enumerate(names):
            # Days have no numbers, since people start the week on different days.
            numbered = names is _MONTHS and word.lstrip("0") == str(at + 1)
            if numbered or (len(word) >= 3 and name.startswith(word)):
                return at
        raise ValueError(f"{word!r} is not understood; write {examples}.{suggest(word, names)}")

    chosen = set()
    for word in words:
        ends = [position(end) for end in re.split(r"\s*[-–]\s*", word, maxsplit=1)]
        count = (ends[-1] - ends[0]) % len(names) + 1
        chosen |= {(ends[0] + ahead) % len(names) for ahead in range(count)}
    return tuple(names[at] for at in sorted(chosen))


def window_schedule(windows: Sequence[Window]) -> Schedule:
    """The price at every time, with later windows winning. Raises ValueError if one has none."""
    marks = np.unique([0, *(second % DAY for window in windows for second in window.seconds)])
    table = np.full((len(_MONTHS), len(_DAYS), len(marks)), np.nan)
    for window in windows:
        opens, closes = window.seconds
        after, before = marks >= opens, marks < closes
        slots = after & before if opens < closes else after | before
        months, days = np.isin(_MONTHS, window.months), np.isin(_DAYS, window.days)
        table[np.ix_(months, days, slots)] = window.price
    if len(missing := np.argwhere(np.isnan(table))):
        month, day, slot = missing[0]
        hours, minutes = divmod(marks[slot] // 60, 60)
        raise ValueError(
            f"no window gives a price at {hours:02}:{minutes:02} on a {_DAYS[day].title()} in "
            f"{_MONTHS[month].title()}. Begin the list with one that always holds, such as "
            f"{{ price = {windows[0].price:g} }}."
        )
    return Schedule(marks, table)


def window_notes(windows: Sequence[Window], place: str) -> list[str]:
    """Notes on the windows that may not do what their writer meant."""
    numbered = [w.model_copy(update={"price": number}) for number, w in enumerate(windows)]
    winners = set(window_schedule(numbered).table.ravel().tolist())
    notes = []
    for number, window in enumerate(windows):
        narrowed = (window.days, window.months) != (_DAYS, _MONTHS)
        opens, closes = window.seconds
        if number not in winners:
            notes.append(
                f"warning: {place}[{number}] never applies, since later windows cover all of its "
                "times. Later windows win, so put the general ones first."
            )
        elif narrowed and closes < opens:
            notes.append(
                f"assumed: {place}[{number}] holds before {window.to} and from {window.start} on "
                "each day that it names, and does not run on into any other day"
            )
    return notes
