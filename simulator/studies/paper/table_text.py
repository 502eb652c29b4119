"""Tables I to III as a document."""

from typing import Any

from simulator.mechanisms.kinds import KINDS
from simulator.report.document import Block, Document, Table
from simulator.studies.paper.notes import DECIMALS, agreement, rounds_to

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
        matched, count = agreement(tables)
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
    decimals = DECIMALS.get(key, 1)
    if source != "paper" and key not in (*_COUNTED, "voltage_std"):
        decimals += 1
    printed = values["paper"] if source == "published" and key not in _COUNTED else None
    mark = " " if printed is None or rounds_to(key, printed, value) else "*"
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
