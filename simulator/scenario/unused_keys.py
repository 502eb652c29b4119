"""The keys that a scenario's mechanism ignores."""

from simulator.errors import listing
from simulator.mechanisms.kinds import EACH_STEP, KINDS, ONE_CHANGE, STAND_IN, Perturbs
from simulator.scenario.schema import Privacy, Scenario, Terms

_NOISE_KEYS = {"epsilon", "delta", "beta_kwh", "per_customer", "customers"}
STAND_IN_KEYS = {"caution", "sell_bought", "hide_absence", "import_limit_kw", "export_limit_kw"}


def unused_keys(scenario: Scenario) -> list[str]:
    """What the scenario states and its mechanism has no use for. One file can serve many kinds."""
    options, privacy, unused = scenario.mechanism, scenario.privacy, []
    kind = options.parts
    if scenario.batteries and not kind.meter:
        users = listing(name for name, other in KINDS.items() if other.meter)
        unused.append(f"[batteries], since {options.kind} uses none; the kinds that do are {users}")
    if "period" in options.model_fields_set and not kind.has_periods:
        unused.append(f"mechanism.period, since {options.kind} has no periods")
    if options.kind != STAND_IN and (stray := _stand_in_keys(scenario)):
        unused.append(f"{listing(stray)}, since only {STAND_IN} has a use for that")
    if privacy and kind.meter and not kind.has_epsilon:
        unused.append(f"[privacy], since {options.kind} has no ε")
    elif privacy and kind.hides == ONE_CHANGE and (keys := _stated(privacy) - _NOISE_KEYS):
        unused.append(
            f"{listing(f'privacy.{key}' for key in sorted(keys))}, since {options.kind} hides "
            "beta_kwh for the whole run"
        )
    elif privacy and kind.hides == EACH_STEP and "beta_kwh" in _stated(privacy):
        unused.append(f"privacy.beta_kwh, since {options.kind} hides a β in MW at each step")
    if privacy and privacy.calibration == "classical" and kind.dispatch.perturbs is Perturbs.LOADS:
        unused.append("privacy.calibration, since masking chooses σ and its reserve together")
    if options.eta_joint and kind.dispatch.perturbs is not Perturbs.POLICY:
        unused.append(f"mechanism.eta_joint, since {options.kind} has no η")
    return unused


def _stand_in_keys(scenario: Scenario) -> list[str]:
    stated = [f"mechanism.{key}" for key in sorted(scenario.mechanism.model_fields_set)]
    if scenario.batteries and scenario.mechanism.parts.meter:
        stated += [f"batteries.{key}" for key in sorted(scenario.batteries.model_fields_set)]
    return [key for key in stated if key.partition(".")[2] in STAND_IN_KEYS]


def _stated(privacy: Privacy) -> set[str]:
    parts: list[Terms] = [privacy, *privacy.per_customer.values()]
    return {key for t in parts for key in t.model_fields_set if getattr(t, key) != "run"}
