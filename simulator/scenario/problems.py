"""Reporting everything that is wrong with a scenario at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from simulator.errors import InputError, suggest
from simulator.scenario.schema import Scenario

LISTS = ("loads", "solar", "events")  # the sections that are written in double brackets
_MOST = 50  # problems with keys that one message lists


class Problems:
    """Gathers what is wrong with the scenario that messages call `origin`."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        self.found: list[str] = []

    def add(self, text: str) -> None:
        if text not in self.found:
            self.found.append(text)

    @contextmanager
    def collect(self, place: str = "") -> Iterator[None]:
        """Note any bad input that the `with` statement meets, and carry on after it."""
        try:
            yield
        except ValueError as error:
            text = str(error)
            self.add(text if text.startswith(place) else f"{place}: {text}")

    def error(self) -> InputError:
        if len(self.found) == 1:
            return InputError(f"{self.origin}: {self.found[0]}")
        lines = "".join(f"\n  - {text}" for text in self.found)
        return InputError(f"{self.origin} has {len(self.found)} problems:{lines}")

    def raise_any(self) -> None:
        if self.found:
            raise self.error()


def validate(data: dict[str, Any], origin: str) -> Scenario:
    try:
        return Scenario.model_validate(data)
    except ValidationError as error:
        problems = Problems(origin)
        for detail in error.errors()[:_MOST]:
            problems.add(_explain(dict(detail)))
        if (rest := error.error_count() - _MOST) > 0:
            problems.add(f"and {rest:,} more.")
        raise problems.error() from None


def _explain(detail: dict[str, Any]) -> str:
    place, model = _locate(detail["loc"])
    kind, given, key = detail["type"], detail["input"], str(detail["loc"][-1])
    if kind == "extra_forbidden":
        sections = _sections_with(key)
        hint = suggest(key, _keys(model))
        if key in Scenario.model_fields:
            hint = " It belongs at the top of the file, above the first [section]."
        elif sections and (not hint or model is Scenario):
            hint = f" It belongs under [{sections[0]}]."
        keys = f" The keys here are {', '.join(_keys(model))}."
        return f"{place}: unknown key.{hint or keys}"
    if kind == "missing":
        return f"{place}: is required; add it."
    if kind == "tuple_type" and place in LISTS:
        return f"{place}: write each entry under [[{place}]], with double brackets."
    message = detail["msg"].removeprefix("Value error, ").replace("Input should", "should")
    message = message.replace("a valid tuple", "a list").replace("Tuple", "the list").rstrip(".")
    if kind == "model_type":
        message = f"should be a section, written [{place}]"
    if kind == "literal_error" and isinstance(given, str):
        choices = detail["ctx"]["expected"].split("'")[1::2]
        return f"{place}: {message}, not {given!r}.{suggest(given, choices)}"
    if place.endswith(("epsilon", "delta")) and given == 0:
        message = "is zero, which no noise can meet, so nothing could be released; give more"
    shown = isinstance(given, str | int | float) and repr(given) not in message
    return f"{place}: {message}" + (f" (it is {given!r})." if shown else ".")


def _locate(location: tuple[str | int, ...]) -> tuple[str, type[BaseModel]]:
    """The key as users write it, and the section that holds its last part."""
    place, free_key = "", False
    holder: type[BaseModel] = Scenario
    inner: list[type[BaseModel]] = [Scenario]
    for part in location:
        if isinstance(part, int):
            place += f"[{part}]"
            inner = inner[-1:]  # of the forms that a key may take, the list comes last
        elif free_key:
            place, free_key = f"{place}.{part}", False
        elif inner:
            place, holder = f"{place}.{part}", inner[0]
            field = _keys(holder).get(part)
            free_key = field is not None and str(field.annotation).startswith("dict[")
            inner = _models_in(field.annotation) if field else []
    return place.lstrip("."), holder


def _keys(model: type[BaseModel]) -> dict[str, FieldInfo]:
    return {field.alias or name: field for name, field in model.model_fields.items()}


def _models_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for part in get_args(annotation) for model in _models_in(part)]


def _sections_with(key: str) -> list[str]:
    return [
        name
        for name, field in Scenario.model_fields.items()
        if any(key in model.model_fields for model in _models_in(field.annotation))
    ]
