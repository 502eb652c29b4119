"""The kinds of value that several keys of a scenario take."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from simulator.loads.axis import duration_seconds
from simulator.settings import as_list


def _duration(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError('give a duration with its unit, in quotes, such as "15min"')
    duration_seconds(value)
    return value


def _span(value: Any) -> Any:
    if isinstance(value, int) and value >= 1:
        return value
    if not isinstance(value, str):
        raise ValueError('give a number of steps, 1 or more, or a duration such as "1d"')
    return _duration(value)


def _moment(value: Any) -> datetime:
    if isinstance(value, str | date):
        try:
            return datetime.fromisoformat(str(value).strip())
        except ValueError:
            pass
    raise ValueError('write the time year first, as in "2016-01-31T00:00:00"')


def _step_or_moment(value: Any) -> int | datetime:
    return value if isinstance(value, int) else _moment(value)


Nodes = Annotated[tuple[str, ...], BeforeValidator(as_list), Field(min_length=1)]
Duration = Annotated[str, BeforeValidator(_duration)]
Span = Annotated[int | str, BeforeValidator(_span)]
StepOrMoment = Annotated[int | datetime, BeforeValidator(_step_or_moment)]
Amount = Annotated[float, Field(ge=0, le=1e9)]
Moment = Annotated[datetime, BeforeValidator(_moment)]
Epsilon = Annotated[float, Field(ge=1e-9, le=1e9)]
Delta = Annotated[float, Field(ge=1e-100, lt=1)]
Scope = Literal["draw", "window", "run"]
