"""The registry of mechanisms: what each guarantees, and what it needs of a scenario.

Other packages ask these properties, and never a kind's name. Nothing here imports a solver, so
reading a run file stays quick.
"""

from dataclasses import dataclass, replace

PROVED, CLAIMED = "proved", "claimed by the paper"

# What a guarantee hides.
EACH_STEP = "a change of up to β MW in each step"
ONE_CHANGE = "one change of up to β kWh in the whole run"
TIMING = "the timing of load within covered periods"


@dataclass(frozen=True)
class Guarantee:
    basis: str  # PROVED or CLAIMED
    observer: str  # the strongest named observer that it holds against
    hides: str = EACH_STEP


@dataclass(frozen=True)
class Kind:
    module: str  # of this package; its `build` makes the dispatch
    guarantee: Guarantee | None = None
    masks_loads: bool = False  # each customer's own DER adds one draw of noise to their load
    perturbs_flows: bool = False  # noise goes on lines; it is drawn again if it breaks a limit
    conic: bool = False  # each step has a noise policy of its own, from a cone program
    bounds_floor: bool = True  # the δ floor has a bound below 1, so a budget can be kept
    rule: str = ""  # the module of simulator.batteries that turns loads into draws
    takes_rule: bool = False  # that module runs `mechanism.rule`, from Python

    @property
    def der_noise(self) -> bool:
        """Whether DERs carry noise, so that [privacy] gives a β in MW for each step."""
        return self.masks_loads or self.perturbs_flows

    @property
    def uses_batteries(self) -> bool:
        """Whether the ledger's customers are those with a battery."""
        return bool(self.rule)

    @property
    def battery_noise(self) -> bool:
        """Whether batteries carry noise, so that [privacy] gives a β in kWh for the whole run."""
        return self.guarantee is not None and self.guarantee.hides == ONE_CHANGE

    @property
    def hides_timing(self) -> bool:
        """Whether the guarantee is for covered periods, and has no ε."""
        return self.guarantee is not None and self.guarantee.hides == TIMING

    @property
    def noisy(self) -> bool:
        """Whether there is an ε, which rests on the seed staying secret."""
        return self.der_noise or self.battery_noise


_PAPER = Kind("", Guarantee(CLAIMED, "own-flow"), perturbs_flows=True, conic=True)

NONPRIVATE = "deterministic"
KINDS = {
    NONPRIVATE: Kind("deterministic"),
    "chance-constrained": replace(_PAPER, module="chance_constrained"),
    "total-variance": replace(_PAPER, module="total_variance"),
    "target-variance": replace(_PAPER, module="target_variance"),
    "cvar": replace(_PAPER, module="cvar"),
    "output-perturbation": replace(
        _PAPER, module="output_perturbation", conic=False, bounds_floor=False
    ),
    "masked": Kind("masked", Guarantee(PROVED, "everything"), masks_loads=True),
    "scheduled": Kind(NONPRIVATE, Guarantee(PROVED, "everything", TIMING), rule="scheduled"),
    "battery-noise": Kind(NONPRIVATE, Guarantee(PROVED, "everything", ONE_CHANGE), rule="noise"),
    "best-effort": Kind(NONPRIVATE, rule="best_effort"),
    "nill": Kind(NONPRIVATE, rule="nill"),
    "stepping": Kind(NONPRIVATE, rule="stepping"),
    "custom": Kind(NONPRIVATE, rule="custom", takes_rule=True),
}
