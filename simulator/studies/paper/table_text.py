"""Tables I to III as text."""

from typing import Any

from simulator.report.text import paragraph, table
from simulator.studies.paper.notes import DECIMALS, rounds_to

_BY_NODE = {
    "flow MW": "flow_p_mean",
    "flow std": "flow_p_std",
    "voltage pu": "voltage_mean",
    "voltage std": "voltage_std",
}
_TOTALS = {
    "cost $/h": "expected_cost",
    "loss %": "loss_percent",
    "Σ std MW": "flow_std_sum",
    "infeasible %": "infeasible_percent",
}
_RISKS = {
    "cost $/h": "expected_cost",
    "loss %": "loss_percent",
    "CVaR $/h": "cvar",
    "CVaR loss %": "cvar_loss_percent",
    "Σ std MW": "flow_std_sum",
}
_COMPARED = {name: name for name in ("output-perturbation", "chance-constrained")}
_COUNTED = ("infeasible_percent", *_COMPARED)


def tables_text(result: dict[str, Any]) -> str:
    tables, compared = result["tables"], result["published_feeder"]
    opening = (
        f"The experiments of Dvorkin et al. on {result['feeder']}: ε = 1, δ = 1/14, β = 10% of "
        "each load, classical calibration."
    )
    if compared:
        opening += (
            " This is the published feeder. Each figure is given as the paper prints it, as we "
            "get it with the published balance rule, and with the conserving rule. A * marks "
            "a cost, flow or voltage where the second does not round to the first."
        )
    parts = [paragraph(opening), _summary("Table I: solutions", "", tables["I"], _TOTALS)]
    for kind, row in tables["I"]["conserving"].items():
        if "no_plan" not in row:
            parts.append(_by_node(kind, tables["I"], result["sigma_mw"]))
    parts += [
        _summary("Table II: expected cost against CVaR at 10%", "θ", tables["II"], _RISKS),
        _summary(
            "Table III: % of draws that are infeasible", "customers", tables["III"], _COMPARED
        ),
        *map(paragraph, result["notes"]),
    ]
    if result["figures"]:
        parts.append("\n".join(f"Figure {n}: {path}" for n, path in result["figures"].items()))
    return "\n\n".join(parts)


def _cell(key: str, values: dict[str, float | None], source: str) -> str:
    """Ours have one decimal more than the paper prints, unless they count draws."""
    if (value := values[source]) is None:
        return "-"
    decimals = DECIMALS.get(key, 1) + (source != "paper" and key not in (*_COUNTED, "voltage_std"))
    printed = values["paper"] if source == "published" and key not in _COUNTED else None
    mark = " " if printed is None or rounds_to(key, printed, value) else "*"
    return f"{round(value, decimals) + 0.0:.{decimals}f}{mark}"


def _aligned(column: list[str], width: int = 0) -> list[str]:
    """The cells at least this wide, with their decimal points one above the other."""
    decimals = [len(cell.partition(".")[2]) for cell in column]
    cells = [cell + " " * (max(decimals) - n) for cell, n in zip(column, decimals, strict=True)]
    return [cell.rjust(max(width, *map(len, cells))) for cell in cells]


def _summary(title: str, label: str, sources: dict[str, Any], keys: dict[str, str]) -> str:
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
    return f"{title}\n{table(list(columns), zip(*columns.values(), strict=True))}"


def _by_node(kind: str, sources: dict[str, Any], sigma: dict[str, float]) -> str:
    nodes = list(sources["conserving"][kind]["flow_p_mean"])
    columns = {"node": nodes}
    if private := kind != "deterministic":
        columns["σ MW"] = [f"{sigma.get(node, 0):.3g}" for node in nodes]
    for header, key in _BY_NODE.items():
        if private or key.endswith("mean"):
            values = [{s: rows[kind][key][node] for s, rows in sources.items()} for node in nodes]
            parts = [_aligned([_cell(key, one, source) for one in values]) for source in sources]
            columns[header] = [" ".join(cells) for cells in zip(*parts, strict=True)]
    order = f" ({', '.join(sources)})" * (len(sources) > 1)
    body = table(list(columns), zip(*columns.values(), strict=True))
    return f"Table I by node: {kind}{order}\n{body}"
