"""Typed values as the plain dicts and lists that public functions and `--json` give."""

from dataclasses import is_dataclass
from typing import Any, Literal

Tone = Literal["plain", "good", "caution", "bad"]


def plain(value: Any) -> Any:
    """A dataclass gives its fields, unless its `as_dict` says otherwise."""
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "as_dict"):
        return value.as_dict()
    if is_dataclass(value):
        return fields_of(value)
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value]


def fields_of(value: Any, *but: str) -> dict[str, Any]:
    return {key: plain(item) for key, item in vars(value).items() if key not in but}
