"""The parts that a mechanism is made of, and the presets that `mechanism.kind` names.

A meter rule turns loads into draws, and a dispatch mechanism plans the DERs. Each part brings its
guarantee and its audit. A run file holds a copy of its parts, so readers look no name up. Nothing
here imports a solver, which keeps reading a run file quick.
"""

from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

# What a guarantee rests on.
PROVED, CLAIMED, DECLARED = "proved", "claimed by the paper", "declared, not proved"

# What a guarantee hides. The first two come with an ε, and the others hold in covered periods.
EACH_STEP = "a change of up to β MW in each step"
ONE_CHANGE = "one change of up to β kWh in the whole run"
ORDER = "the order of the steps within covered periods"
ALL_BUT_ENERGY = "all but the energy of each covered period"


@dataclass(frozen=True)
class Guarantee:
    basis: str
    observer: str  # the strongest named observer that it holds against
    hides: str
    audit: str  # the module of simulator.adversary.audits that tries to break it

    @property
    def has_epsilon(self) -> bool:
        return self.hides in (EACH_STEP, ONE_CHANGE)


class Perturbs(StrEnum):
    """Where a dispatch mechanism puts the noise that its DERs carry."""

    LOADS = "loads"  # each customer's own DER adds one sample to their load
    POLICY = "policy"  # on lines, by a policy that a cone program plans for each step
    OUTPUT = "output"  # on lines, after a plain plan
    UNKNOWN = "unknown"  # a user's function decides


@dataclass(frozen=True)
class MeterRule:
    module: str  # of simulator.batteries
    guarantee: Guarantee | None = None


@dataclass(frozen=True)
class Dispatch:
    module: str  # of this package, with a function `build`
    guarantee: Guarantee | None = None
    perturbs: Perturbs | None = None

    @property
    def perturbs_lines(self) -> bool:
        """Such a plan depends on the true loads, and its noise is re-sampled if infeasible."""
        return self.perturbs in (Perturbs.POLICY, Perturbs.OUTPUT)


@dataclass(frozen=True)
class Kind:
    """A dispatch mechanism and, if homes have batteries, the rule that runs them."""

    dispatch: Dispatch
    meter: MeterRule | None = None

    @property
    def guarantee(self) -> Guarantee | None:
        return (self.meter or self.dispatch).guarantee

    @property
    def hides(self) -> str:
        """What the guarantee hides, or "" if there is none."""
        return self.guarantee.hides if self.guarantee else ""

    @property
    def has_epsilon(self) -> bool:
        return self.guarantee is not None and self.guarantee.has_epsilon

    @property
    def has_periods(self) -> bool:
        """Whether the guarantee is for covered periods."""
        return self.guarantee is not None and not self.guarantee.has_epsilon

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Kind":
        """Raises ValueError for a guarantee or a noise that this release does not know."""
        dispatch, meter = stored["dispatch"], stored["meter"]
        perturbs = dispatch["perturbs"] and Perturbs(dispatch["perturbs"])
        return Kind(
            Dispatch(dispatch["module"], _stored_guarantee(dispatch), perturbs),
            meter and MeterRule(meter["module"], _stored_guarantee(meter)),
        )


def _stored_guarantee(part: dict[str, Any]) -> Guarantee | None:
    if part["guarantee"] is None:
        return None
    guarantee = Guarantee(**part["guarantee"])
    known = (PROVED, CLAIMED, DECLARED), (EACH_STEP, ONE_CHANGE, ORDER, ALL_BUT_ENERGY)
    if guarantee.basis not in known[0] or guarantee.hides not in known[1]:
        raise ValueError(f"it hides {guarantee.hides} ({guarantee.basis})")
    return guarantee


def _proved(hides: str, audit: str) -> Guarantee:
    return Guarantee(PROVED, "everything", hides, audit)


def _paper(module: str, perturbs: Perturbs = Perturbs.POLICY) -> Kind:
    return Kind(Dispatch(module, Guarantee(CLAIMED, "own-flow", EACH_STEP, "der_noise"), perturbs))


def _battery(module: str, guarantee: Guarantee | None = None) -> Kind:
    return Kind(Dispatch(NONPRIVATE), MeterRule(module, guarantee))


NONPRIVATE, STAND_IN, CUSTOM = "deterministic", "stand-in", "custom"
KINDS = {
    NONPRIVATE: Kind(Dispatch(NONPRIVATE)),
    "chance-constrained": _paper("chance_constrained"),
    "total-variance": _paper("total_variance"),
    "target-variance": _paper("target_variance"),
    "cvar": _paper("cvar"),
    "output-perturbation": _paper("output_perturbation", Perturbs.OUTPUT),
    "masked": Kind(Dispatch("masked", _proved(EACH_STEP, "der_noise"), Perturbs.LOADS)),
    "scheduled": _battery("scheduled", _proved(ORDER, "rearranged")),
    "battery-noise": _battery("noise", _proved(ONE_CHANGE, "battery_noise")),
    STAND_IN: _battery("stand_in", _proved(ALL_BUT_ENERGY, "rearranged")),
    "self-consumption": _battery("self_consumption"),
    "best-effort": _battery("best_effort"),
    "nill": _battery("nill"),
    "stepping": _battery("stepping"),
    CUSTOM: _battery("custom"),
}


def custom_kind(is_rule: bool, declares: bool) -> Kind:
    """The parts around a user's battery rule or dispatch function, which may declare a μ."""
    claim = Guarantee(DECLARED, "everything", EACH_STEP, "der_noise") if declares else None
    if is_rule:
        return _battery("custom", claim)
    return Kind(Dispatch("custom", claim, Perturbs.UNKNOWN))
