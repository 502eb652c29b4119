"""The base of every section of a scenario file."""

from typing import Any, get_args

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator


class Settings(BaseModel):
    """Frozen, with unknown keys and NaN refused. Numbers may stand for node names."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_stray_booleans(cls, value: Any, info: ValidationInfo) -> Any:
        """Pydantic would read `epsilon = true` as 1."""
        if isinstance(value, bool) and info.field_name:
            kind = cls.model_fields[info.field_name].annotation
            if kind is not bool and bool not in get_args(kind):
                raise ValueError("true and false have no meaning here; give a value")
        return value


def as_list(value: Any) -> Any:
    """Let one name stand for a list of it."""
    return [value] if isinstance(value, str | int) else value
