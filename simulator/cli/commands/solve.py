"""Plan once, at nominal load."""

from argparse import Namespace
from typing import Any

from simulator.cli.shared import add_scenario, overrides, show
from simulator.report.text import labelled, money, table

configure = add_scenario


def execute(args: Namespace) -> None:
    from simulator.studies.solve import solve

    show(args, solve(args.scenario, overrides=overrides(args)), _text)


def _text(plan: dict[str, Any]) -> str:
    cost = (
        f"{money(plan['expected_cost'])}/h expected, {money(plan['cvar'])}/h CVaR, against "
        f"{money(plan['nonprivate_cost'])}/h for non-private dispatch"
    )
    lines = [
        ("Mechanism", plan["mechanism"]),
        ("Cost", cost),
        ("Spread", f"{sum(plan['flow_p_std'].values()):.4g} MW, summed over the flows' std"),
    ]
    if plan["infeasible_share"] is not None:
        lines.append(("Infeasible", f"{plan['infeasible_share']:.1%} of sampled draws"))
    columns = {
        "σ MW": "sigma_mw",
        "output MW": "generation_p_mean",
        "flow MW": "flow_p_mean",
        "flow std": "flow_p_std",
        "voltage pu": "voltage_mean",
        "voltage std": "voltage_std",
    }
    rows = [
        [
            node,
            *(
                round(plan[key][node], 7) + 0.0 if node in plan[key] else None
                for key in columns.values()
            ),
        ]
        for node in plan["voltage_mean"]
    ]
    return f"{labelled(lines)}\n\n{table(['node', *columns], rows)}"
