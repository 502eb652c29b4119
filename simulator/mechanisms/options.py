"""The `[mechanism]` section, and building the mechanism that it names."""

import importlib
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from simulator.errors import suggest
from simulator.mechanisms.kinds import KINDS, NONPRIVATE, Kind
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
    rule: Any = Field(default=None, exclude=True)  # a BatteryRule, from Python

    @model_validator(mode="after")
    def _rule_goes_with_its_kind(self) -> Self:
        if self.traits.takes_rule and (not callable(self.rule) or isinstance(self.rule, type)):
            raise ValueError(
                f"kind {self.kind!r} needs `rule`, a function of a step and a memory, which only "
                'Python can give: mechanism = {"kind": "custom", "rule": my_rule}'
            )
        if self.rule is not None and not self.traits.takes_rule:
            raise ValueError('`rule` goes with kind = "custom"')
        return self

    @property
    def traits(self) -> Kind:
        return KINDS[self.kind]

    @property
    def draw_limit(self) -> int:
        """The most draws that one step can take."""
        redraws = self.on_infeasible == "resample" and self.traits.perturbs_flows
        return self.max_draws if redraws else 1


def build_mechanism(
    feeder: "Feeder", protection: "Protection", options: MechanismOptions
) -> "Mechanism":
    """The mechanism for this feeder and noise. With nobody protected, every kind is (1)."""
    kind = options.kind if protection.protected.any() else NONPRIVATE
    module = importlib.import_module(f"simulator.mechanisms.{KINDS[kind].module}")
    mechanism: Mechanism = module.build(feeder, protection, options)
    return mechanism
