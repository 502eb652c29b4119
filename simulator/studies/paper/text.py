"""Tables I to III as a document, with notes on why they differ from the paper's."""

import math
from collections.abc import Iterator
from typing import Any

from simulator.errors import Option, listing
from simulator.grid.feeder import Feeder
from simulator.mechanisms.kinds import KINDS
from simulator.report.document import Block, Document, Table
from simulator.studies.paper.experiments import PLAN_SAMPLES, PRIVATE_KINDS, SMALL_BREACH
from simulator.studies.paper.printed import SAMPLES, WHERE

Tables = dict[str, dict[str, dict[str, Any]]]  # by table, source and row

FEEDER = Option("--feeder", "`feeder`")

# Decimals that the paper prints, where that is not one.
_DECIMALS = {"flow_p_std": 2, "voltage_mean": 2, "voltage_std": 4}
_COUNTING = (
    "A sample is infeasible if it breaks any limit by more than the solver's precision. Each "
    f"percentage counts {PLAN_SAMPLES:,} samples, or {SAMPLES:,} for output perturbation."
)
_BY_NODE = {
    "flow MW": "flow_p_mean",
    "flow std": "flow_p_std",
    "voltage pu": "voltage_mean",
    "voltage std": "voltage_std",
}
_COSTS = {"cost $/h": "expected_cost", "loss %": "loss_percent"}
_SPREAD = {"Σ std MW": "flow_std_sum"}
_TOTALS = {**_COSTS, **_SPREAD, "infeasible %": "infeasible_percent"}
_RISKS = {**_COSTS, "CVaR $/h": "cvar", "CVaR loss %": "cvar_loss_percent", **_SPREAD}
_COMPARED = {name: name for name in ("output-perturbation", "chance-constrained")}
_COUNTED = ("infeasible_percent", *_COMPARED)


def tables_document(result: dict[str, Any]) -> Document:
    tables, notes, figures = result["tables"], result["notes"], result["figures"].values()
    body: list[Block] = [_summary("Table I: solutions", "", tables["I"], _TOTALS)]
    details: list[Block] = [
        _summary("Table II: expected cost against CVaR at 10%", "θ", tables["II"], _RISKS),
        _summary("Table III: % of infeasible samples", "customers", tables["III"], _COMPARED),
        *(
            _by_node(kind, tables["I"], result["sigma_mw"])
            for kind, row in tables["I"]["conserving"].items()
            if "no_plan" not in row
        ),
    ]
    if result["published_feeder"]:
        pairs = list(_solved_pairs(tables))
        matched, count = sum(_rounds_to(*pair[1:]) for pair in pairs), len(pairs)
        verdict = (
            f"{matched} of the paper's {count} costs, flows and voltages reproduce to the printed "
            "digit, under its own balance rule, which does not conserve power. The "
            "chance-constrained row of Table III does not reproduce."
        )
        body.append(
            "Each figure is given three times: from the paper, from its published rule, and from "
            "the conserving rule that runs use. A * marks a cost, flow or voltage where the second "
            "does not round to the first."
        )
    else:
        verdict = f"These are the paper's experiments on {result['feeder']}, not its figures."
    if result["published_feeder"] and len(figures) == 3:
        details += notes
    else:
        body += notes
    wrote = f"Wrote {', '.join(figures)}. " if figures else ""
    return Document(
        verdict,
        heading="Dvorkin et al.: ε = 1, δ = 1/14, β = 10% of each load, classical calibration",
        body=body,
        details=details,
        closing=f"{wrote}--details adds Tables II and III.",
    )


def _cell(key: str, values: dict[str, float | None], source: str) -> str:
    """Ours have one decimal more than the paper prints, unless they count samples."""
    if (value := values[source]) is None:
        return "-"
    decimals = _DECIMALS.get(key, 1)
    if source != "paper" and key not in (*_COUNTED, "voltage_std"):
        decimals += 1
    printed = values["paper"] if source == "published" and key not in _COUNTED else None
    mark = " " if printed is None or _rounds_to(key, printed, value) else "*"
    return f"{round(value, decimals) + 0.0:.{decimals}f}{mark}"


def _aligned(column: list[str], width: int = 0) -> list[str]:
    """The cells at least this wide, with their decimal points one above the other."""
    decimals = [len(cell.partition(".")[2]) for cell in column]
    cells = [cell + " " * (max(decimals) - n) for cell, n in zip(column, decimals, strict=True)]
    return [cell.rjust(max(width, *map(len, cells))) for cell in cells]


def _summary(title: str, label: str, sources: dict[str, Any], keys: dict[str, str]) -> Table:
    places = [(name, source) for name in sources["conserving"] for source in sources]
    columns = {label: [name if source == next(iter(sources)) else "" for name, source in places]}
    if len(sources) > 1:
        columns["source"] = [source for _, source in places]
    for header, key in keys.items():
        columns[header] = _aligned(
            [
                _cell(key, {s: rows[name].get(key) for s, rows in sources.items()}, source)
                for name, source in places
            ],
            len(header) + 1,
        )
    return Table(list(columns), list(zip(*columns.values(), strict=True)), title)


def _by_node(kind: str, sources: dict[str, Any], sigma: dict[str, float]) -> Table:
    nodes = list(sources["conserving"][kind]["flow_p_mean"])
    columns = {"node": nodes}
    if private := KINDS[kind].dispatch.perturbs:
        columns["σ MW"] = [f"{sigma.get(node, 0):.3g}" for node in nodes]
    for header, key in _BY_NODE.items():
        if private or key.endswith("mean"):
            values = [{s: rows[kind][key][node] for s, rows in sources.items()} for node in nodes]
            parts = [_aligned([_cell(key, one, source) for one in values]) for source in sources]
            columns[header] = [" ".join(cells) for cells in zip(*parts, strict=True)]
    order = f" ({', '.join(sources)})" if len(sources) > 1 else ""
    rows = list(zip(*columns.values(), strict=True))
    return Table(list(columns), rows, f"Table I by node: {kind}{order}")


def _rounds_to(key: str, printed: float, ours: float) -> bool:
    """A tie, such as a flow of 2.35 MW, rounds either way."""
    return round(_digits_apart(key, printed, ours), 3) <= 0.5


def _digits_apart(key: str, printed: float, ours: float) -> float:
    """The distance in units of the last printed digit."""
    return float(abs(ours - printed) * 10 ** _DECIMALS.get(key, 1))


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


def _rounding(tables: Tables) -> str:
    pairs = list(_solved_pairs(tables))
    missed = [pair for pair in pairs if not _rounds_to(*pair[1:])]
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
