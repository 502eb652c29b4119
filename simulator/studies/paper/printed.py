"""The results that the paper prints, and how to tell the feeder that they belong to.

Quoted from Tables I to III of V. Dvorkin, F. Fioretto, P. Van Hentenryck, P. Pinson and
J. Kazempour, "Differentially Private Optimal Power Flow for Distribution Grids". They are shown
beside computed results, and enter no computation.
"""

import hashlib
from typing import Any

from simulator.grid.feeder import LINE_ARRAYS, NODE_ARRAYS, Feeder

WHERE = "the folder testcase/feeder15 of https://github.com/wdvorkin/DP_CC_OPF (GPL-3.0)"
SAMPLES = 5_000

_DIGEST = "8a056611da0caff830c0539019d43354b3f5a2fc6034a0b30a8be005cbfa667e"

# Each holds nodes 1 to 14.
_BY_NODE = {
    "deterministic": {
        "flow_p_mean": "8.5 6.5 4.4 -8.0 5.1 2.2 2.3 10.5 5.8 3.5 1.3 6.5 4.5 2.2",
        "voltage_mean": "1 1 1 1 1 1 .99 .99 .99 .99 .99 1 .99 .99",
    },
    "chance-constrained": {
        "flow_p_mean": "11.3 9.3 7.3 -1.4 3.1 0.1 0.9 6.7 3.5 1.2 0.4 3.6 1.6 -0.6",
        "flow_p_std": "2.68 2.68 2.68 1.72 .87 .87 .63 1.18 .88 .88 .39 1.23 1.23 1.23",
        "voltage_mean": "1 .99 .99 .99 .99 .99 .98 .98 .98 .98 .98 1 1 1",
        "voltage_std": ".0016 .0057 .0123 .0128 .0128 .0128 .0134 "
        ".0130 .0132 .0135 .0135 .0008 .0034 .0050",
    },
    "total-variance": {
        "flow_p_mean": "12.6 11.4 10.2 3.6 2.5 0.7 0.9 5.8 3.1 1.6 0.4 3.3 2.1 0.8",
        "flow_p_std": ".69 .71 .78 .69 .82 .63 .61 .78 .70 .65 .40 .73 .72 .64",
        "voltage_mean": "1 .99 .97 .97 .97 .97 .97 .97 .97 .97 .97 1 1 .99",
        "voltage_std": ".0004 .0015 .0033 .0034 .0035 .0038 .0039 "
        ".0036 .0037 .0038 .0038 .0004 .0019 .0027",
    },
    "target-variance": {
        "flow_p_mean": "13.0 11.0 9.0 1.7 1.9 1.0 1.0 6.4 3.6 1.3 0.6 3.6 3.2 1.0",
        "flow_p_std": ".48 .48 .48 .41 .70 .52 .56 .56 .55 .52 .32 .48 .54 .54",
        "voltage_mean": "1 .99 .98 .98 .98 .98 .98 .98 .98 .97 .97 1 .99 .99",
        "voltage_std": ".0003 .0010 .0022 .0023 .0024 .0024 .0024 "
        ".0023 .0023 .0023 .0023 .0003 .0012 .0018",
    },
}
_TOTALS = ("expected_cost", "loss_percent", "flow_std_sum", "infeasible_percent")
_TABLE_I = {
    "deterministic": (396.0, 0.0, 0.0, 0.0),
    "chance-constrained": (428.0, 8.1, 19.1, 3.3),
    "total-variance": (463.5, 17.1, 9.5, 6.9),
    "target-variance": (459.3, 16.0, 7.1, 5.5),
}
_RISKS = ("expected_cost", "loss_percent", "cvar", "cvar_loss_percent", "flow_std_sum")
_TABLE_II = {
    "0.0": (428.0, 8.1, 478.1, 20.7, 19.1),
    "0.1": (428.0, 8.1, 476.3, 20.3, 19.4),
    "0.2": (428.3, 8.2, 475.0, 19.9, 19.6),
    "0.3": (428.9, 8.3, 473.3, 19.5, 19.8),
    "0.4": (431.9, 9.1, 467.8, 18.1, 17.3),
    "0.5": (434.5, 9.7, 464.4, 17.3, 15.7),
    "0.6": (438.2, 10.7, 461.7, 16.6, 14.6),
    "0.7": (452.9, 14.4, 452.9, 14.4, 13.0),
}
_TABLE_III = {
    "1": (52.1, 0.1),
    "2": (87.0, 0.9),
    "3": (97.9, 0.9),
    "4": (99.7, 1.0),
    "5": (100.0, 1.1),
    "14": (100.0, 3.3),
}


def printed_tables() -> dict[str, dict[str, dict[str, Any]]]:
    """The paper's tables, in the form of `experiments.tables`."""

    def by_node(row: str) -> dict[str, float]:
        return {str(node): float(text) for node, text in enumerate(row.split(), start=1)}

    def named(keys: tuple[str, ...], rows: dict[str, Any]) -> dict[str, dict[str, Any]]:
        return {label: dict(zip(keys, row, strict=True)) for label, row in rows.items()}

    first = named(_TOTALS, _TABLE_I)
    for kind, series in _BY_NODE.items():
        first[kind] |= {name: by_node(row) for name, row in series.items()}
    return {
        "I": first,
        "II": named(_RISKS, _TABLE_II),
        "III": named(("output-perturbation", "chance-constrained"), _TABLE_III),
    }


def is_published(feeder: Feeder) -> bool:
    """Whether this holds the authors' data, however its files were named, ordered or saved."""
    return _digest(feeder) == _DIGEST


def _digest(feeder: Feeder) -> str:
    rows = []
    for node, name in enumerate(feeder.nodes):
        values = [getattr(feeder, key)[node] for key in NODE_ARRAYS if key != "parent"]
        if node:
            values += [getattr(feeder, key)[node - 1] for key in LINE_ARRAYS]
        parent = feeder.nodes[feeder.parent[node]] if node else f"{feeder.root_voltage:.9g}"
        rows.append(" ".join([name, parent, *(f"{value + 0.0:.9g}" for value in values)]))
    return hashlib.sha256("\n".join(sorted(rows)).encode()).hexdigest()
