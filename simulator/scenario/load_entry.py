"""The keys of a `[[loads]]` entry."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from simulator.loads.meters import Files, MeterOptions
from simulator.loads.patterns import Component
from simulator.scenario.values import Amount, Duration, Nodes


def _scale(value: Any) -> Any:
    if value not in ("mean", "peak") and not (isinstance(value, int | float) and abs(value) < 1e12):
        raise ValueError('give a number, "mean" or "peak"')
    return value


def _assign(value: Any) -> Any:
    if not (value and isinstance(value, str | dict)):
        raise ValueError('give a table such as { meter1 = "a" }, a file\'s name, or "in-order"')
    return value


class LoadEntry(MeterOptions):
    """One source of load, and the nodes that it sets. docs/scenarios.md describes each key."""

    common_keys: ClassVar[set[str]] = {"nodes", "pattern", "file", "data", "scale", "reactive"}
    pattern_keys: ClassVar[dict[str | None, set[str]]] = {
        None: {"assign", "stagger", "repeat", *MeterOptions.model_fields},
        "feeder": {"repeat"},
        "periodic": {"components"},
        "household": {"seed", "ev_chance", "ev_power"},
        "home": {"seed", "ev_share"},
        "constant": set(),
    }

    nodes: Nodes | None = None
    pattern: Literal["constant", "periodic", "household", "home", "feeder"] | None = None
    file: Files | None = None
    data: Any = Field(default=None, exclude=True)  # a DataFrame, from Python
    assign: Annotated[str | dict[str, str], BeforeValidator(_assign)] | None = None
    scale: Annotated[float | Literal["mean", "peak"], BeforeValidator(_scale)] = 1.0
    reactive: Literal["follow", "fixed", "metered"] | None = None
    stagger: Duration | None = None
    repeat: bool = False
    components: tuple[Component, ...] | None = Field(default=None, min_length=1)
    seed: int | None = Field(default=None, ge=0)
    ev_chance: float = Field(default=0.35, ge=0, le=1)
    ev_power: Amount = 0.6
    ev_share: float = Field(default=0.15, ge=0, le=1)  # the chance that a home has an electric car

    @model_validator(mode="after")
    def _keys_fit_the_source(self) -> Self:
        if sum(key is not None for key in (self.pattern, self.file, self.data)) != 1:
            raise ValueError("give either `pattern` or `file` (or, from Python, `data`)")
        usable = self.common_keys | self.pattern_keys[self.pattern]
        source = f"pattern {self.pattern!r}" if self.pattern else "meter data"
        if stray := sorted(self.model_fields_set - usable):
            raise ValueError(f"{source} has no use for {', '.join(stray)}; remove it")
        if self.pattern and isinstance(self.scale, str):
            raise ValueError(f"with {source}, `scale` is a number")
        if self.reactive == "metered" and not (self.reactive_column or self.pattern == "feeder"):
            raise ValueError('reactive = "metered" needs `reactive_column`')
        if self.reactive_column and self.reactive not in (None, "metered"):
            raise ValueError("`reactive_column` gives the reactive load; remove `reactive`")
        if self.assign not in (None, "in-order") and self.nodes:
            raise ValueError("`assign` already names the nodes; remove `nodes`")
        if self.assign and self.customer is not None:
            raise ValueError("`assign` chooses the customers; remove `customer`")
        return self
