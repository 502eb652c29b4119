"""What to know of the tables, and why they differ from the paper's where they do."""

import math
from collections.abc import Iterator
from typing import Any

from simulator.errors import Option, listing
from simulator.grid.feeder import Feeder
from simulator.studies.paper.experiments import PLAN_SAMPLES, PRIVATE_KINDS, SMALL_BREACH
from simulator.studies.paper.printed import SAMPLES, WHERE

Tables = dict[str, dict[str, dict[str, Any]]]  # by table, source and row

FEEDER = Option("--feeder", "`feeder`")

# Decimals that the paper prints, where that is not one.
DECIMALS = {"flow_p_std": 2, "voltage_mean": 2, "voltage_std": 4}
_COUNTING = (
    "A sample is infeasible if it breaks any limit by more than the solver's precision. Each "
    f"percentage counts {PLAN_SAMPLES:,} samples, or {SAMPLES:,} for output perturbation."
)


def rounds_to(key: str, printed: float, ours: float) -> bool:
    """A tie, such as a flow of 2.35 MW, rounds either way."""
    return round(_digits_apart(key, printed, ours), 3) <= 0.5


def _digits_apart(key: str, printed: float, ours: float) -> float:
    """The distance in units of the last printed digit."""
    return float(abs(ours - printed) * 10 ** DECIMALS.get(key, 1))


def other_feeder_notes(feeder: Feeder, tables: Tables) -> list[str]:
    notes = [
        f"{feeder.name} is not the paper's feeder: its line data and costs differ, so these "
        f"figures cannot be compared with the paper's. The published files are in {WHERE}; give "
        f"that folder to {FEEDER}.",
        _COUNTING,
    ]
    if "noisy_lines" not in tables["I"]["conserving"]["target-variance"]:
        notes.append(
            "The paper's choice of lines for target-variance does not give every flow of this "
            "feeder its σ. So every protected line gets noise, as in total-variance."
        )
    for number, sources in tables.items():
        notes += [
            f"Table {number}, {label}: {row['no_plan']}"
            for label, row in sources["conserving"].items()
            if "no_plan" in row
        ]
    return notes


def published_notes(tables: Tables) -> list[str]:
    first, third = tables["I"], tables["III"]
    ours = first["published"]["chance-constrained"]

    def counted(source: str, key: str) -> str:
        return ", ".join(f"{first[source][kind][key]:.1f}" for kind in PRIVATE_KINDS)

    return [
        "Balance rules. The paper's figures come from the published rule, which counts the DERs "
        "off a line's path with the opposite sign, and so does not conserve power: one noise "
        f"leaves the substation out by {ours['imbalance_mw']:.1f} MW at one standard deviation. "
        "That inflates the spread of the flows near the substation and of the cost, which is why "
        "the conserving rule, the one that runs use, has a lower CVaR.",
        _rounding(tables),
        f"Infeasible samples. {_COUNTING} Where Table I prints "
        f"{counted('paper', 'infeasible_percent')}%, this count gives "
        f"{counted('published', 'infeasible_percent')}%, or "
        f"{counted('published', 'large_breach_percent')}% if breaches under {SMALL_BREACH} MW are "
        "ignored. The paper states no tolerance; one of that size would explain its figures.",
        "The published rule's samples are judged with its own substation, which does not conserve "
        "power. If the substation instead makes up what the DERs leave, as a real one must, "
        f"{counted('published', 'physically_infeasible_percent')}% of them are infeasible.",
        "Table III, chance-constrained. This row does not reproduce. A DER whose chance "
        "constraint binds breaks its limit in 1% of samples by design, so a strict count is not "
        f"expected below that; the paper has {third['paper']['1']['chance-constrained']}% for one "
        "customer.",
        _perturbation(third),
        "Figures 3 and 4 use the conserving rule. The paper's text gives only the smallest β of "
        "Figure 3; the larger two are our choice.",
        "The paper's CPU times depend on the machine, and are left out.",
    ]


def _solved_pairs(tables: Tables) -> Iterator[tuple[str, str, float, float]]:
    """(place, key, printed, ours) for each figure that comes from a solve and not from samples."""
    for number in ("I", "II"):
        for label, row in tables[number]["paper"].items():
            for key, printed in row.items():
                ours = tables[number]["published"][label][key]
                if isinstance(printed, dict):
                    yield from (("", key, printed[node], ours[node]) for node in printed)
                elif key != "infeasible_percent":
                    yield label if number == "I" else f"θ = {label}", key, printed, ours


def agreement(tables: Tables) -> tuple[int, int]:
    """How many solved figures round to the printed one, and how many there are."""
    pairs = list(_solved_pairs(tables))
    return sum(rounds_to(*pair[1:]) for pair in pairs), len(pairs)


def _rounding(tables: Tables) -> str:
    pairs = list(_solved_pairs(tables))
    missed = [pair for pair in pairs if not rounds_to(*pair[1:])]
    text = (
        f"Costs, flows and voltages. Under the published rule, {len(pairs) - len(missed)} of the "
        f"{len(pairs)} in Tables I and II round to the printed figure."
    )
    if not missed:
        return text
    furthest = max(_digits_apart(*pair[1:]) for pair in missed)
    text += (
        f" The others, marked *, are off by at most {furthest:.2f} in the last printed digit, "
        "which is small enough to come from where a solver stops."
    )
    if spreads := [
        f"{place} ({ours:.2f} against {printed})"
        for place, key, printed, ours in missed
        if key == "flow_std_sum"
    ]:
        text += (
            f" Among them is Σ std for {listing(spreads)}. Those objectives do not price that "
            "sum and are nearly flat along it, so plans that tie to a fraction of a cent differ "
            "in its first decimal."
        )
    return text


def _perturbation(third: dict[str, Any]) -> str:
    errors = []
    for count, row in third["paper"].items():
        printed, ours = row["output-perturbation"], third["published"][count]["output-perturbation"]
        share = (printed + ours) / 200
        error = 100 * math.sqrt(2 * share * (1 - share) / SAMPLES)
        errors.append(max(abs(printed - ours) - 0.05, 0) / error if error else 0.0)
    return (
        "Table III, output perturbation. It has no balance rule. Both rows count "
        f"{SAMPLES:,} random samples. Rounding aside, they differ by at most {max(errors):.1f} "
        "standard errors."
    )
