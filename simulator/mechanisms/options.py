"""The `[mechanism]` section, and building the mechanism that it names."""

import importlib
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from simulator.errors import suggest
from simulator.mechanisms.kinds import (
    CUSTOM,
    KINDS,
    NONPRIVATE,
    STAND_IN,
    Kind,
    Perturbs,
    custom_kind,
)
from simulator.settings import Settings

if TYPE_CHECKING:
    from simulator.grid.feeder import Feeder
    from simulator.mechanisms.base import Mechanism, Protection


def _known_kind(kind: str) -> str:
    if kind not in KINDS:
        raise ValueError(
            f"{kind!r} is not a mechanism.{suggest(kind, KINDS)} Choose from {', '.join(KINDS)}"
        )
    return kind


def _declared_mu(value: Any) -> Any:
    if value not in (None, "privacy") and not (
        isinstance(value, int | float) and 1e-9 <= value <= 1e6
    ):
        raise ValueError(
            'give the μ that each step spends, from 1e-9 to 1e6, or "privacy" for the one that '
            "[privacy] allows"
        )
    return value


Eta = Annotated[float, Field(gt=0, lt=0.5)]


class MechanismOptions(Settings):
    kind: Annotated[str, AfterValidator(_known_kind)] = "chance-constrained"
    eta_generator: Eta = 0.01
    eta_voltage: Eta = 0.02
    eta_flow: Eta = 0.10
    eta_joint: Eta | None = None
    psi: float = Field(default=1e5, ge=0)
    theta: float = Field(default=0.7, ge=0, le=1)
    tail: float = Field(default=0.1, gt=0, lt=1)  # ϱ
    noisy_lines: tuple[str, ...] | None = Field(default=None, min_length=1)
    balance: Literal["conserving", "published"] = "conserving"
    on_infeasible: Literal["resample", "record"] = "resample"
    max_draws: int = Field(default=10, ge=1, le=1_000)
    reuse: bool = True
    gap: float = Field(default=1e-4, ge=1e-8, le=1e-2)
    period: str = "1d"  # or a number of steps
    caution: float = Field(default=1.0, ge=0.01, le=10)
    sell_bought: bool = True
    hide_absence: bool = False
    rule: Any = Field(default=None, exclude=True)  # a BatteryRule, from Python
    function: Any = Field(default=None, exclude=True)  # a dispatch mechanism, from Python
    mu: Annotated[float | Literal["privacy"] | None, BeforeValidator(_declared_mu)] = None

    @model_validator(mode="before")
    @classmethod
    def _stand_in_has_shorter_periods(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("kind") == STAND_IN:
            return {"period": "6h"} | keys
        return keys

    @model_validator(mode="after")
    def _own_parts_go_with_their_kind(self) -> Self:
        given = [part for part in (self.rule, self.function) if part is not None]
        if self.kind != CUSTOM:
            if given or self.mu is not None:
                raise ValueError('`rule`, `function` and `mu` go with kind = "custom"')
        elif len(given) != 1 or not callable(given[0]) or isinstance(given[0], type):
            raise ValueError(
                "kind 'custom' needs `rule` for a battery or `function` for the DERs, not both. "
                'Only Python can give one: mechanism = {"kind": "custom", "rule": my_rule}'
            )
        if self.rule is not None and self.mu == "privacy":
            raise ValueError("a battery rule chooses its own noise, so give `mu` as a number")
        return self

    @property
    def parts(self) -> Kind:
        if self.kind == CUSTOM:
            return custom_kind(self.rule is not None, self.mu is not None)
        return KINDS[self.kind]

    @property
    def draw_limit(self) -> int:
        """The most draws that one step can take."""
        redraws = self.on_infeasible == "resample" and self.parts.dispatch.perturbs_lines
        return self.max_draws if redraws else 1


def build_mechanism(
    feeder: "Feeder", protection: "Protection", options: MechanismOptions
) -> "Mechanism":
    """The dispatch for this feeder and noise. With nobody protected, a built-in one is plain."""
    dispatch = options.parts.dispatch
    has_work = protection.protected.any() or dispatch.perturbs is Perturbs.UNKNOWN
    name = dispatch.module if has_work else NONPRIVATE
    module = importlib.import_module(f"simulator.mechanisms.{name}")
    mechanism: Mechanism = module.build(feeder, protection, options)
    return mechanism
