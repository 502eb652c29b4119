"""Tables I to III, computed."""

from functools import lru_cache
from typing import Any

import numpy as np

from simulator.errors import InfeasibleError
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Status
from simulator.studies.paper.printed import SAMPLES
from simulator.studies.paper.setting import Plan, first_draws, nominal, study

Row = dict[str, Any]

DRAWS = 50_000  # of an affine plan; each draw of output perturbation is an LP, so it gets SAMPLES
SMALL_BREACH = 0.1  # MW
_TENTH: Row = {"beta_fraction": 0.1}
_TARGET_LINES = ("1", "5", "6", "7", "9", "11", "12", "13")


def tables(feeder: Feeder, balance: str) -> dict[str, dict[str, Row]]:
    """Each table's rows by label. A case with no feasible plan holds `no_plan`, and the reason."""
    plain = _moments(feeder, None, {"kind": "deterministic"})
    base = plain["expected_cost"]
    first = {"deterministic": plain | {"loss_percent": 0.0, "infeasible_percent": 0.0}}
    choices: dict[str, list[list[str] | None]] = {
        "chance-constrained": [None],
        "total-variance": [None],
        "target-variance": _line_choices(feeder),
    }
    for kind, noisy_lines in choices.items():
        for lines in noisy_lines:
            options = {"kind": kind, "balance": balance, "noisy_lines": lines}
            try:
                row = _moments(feeder, base, options) | _violations(feeder, _TENTH, options)
            except InfeasibleError as error:
                if len(first) == 1:  # every other case rests on the first private one
                    raise
                first[kind] = {"no_plan": str(error)}
            else:
                first[kind] = row | ({"noisy_lines": lines} if lines else {})
                break
    second = {}
    for theta in (tenths / 10 for tenths in range(8)):
        row = _moments(feeder, base, {"kind": "cvar", "theta": theta, "balance": balance})
        second[str(theta)] = {key: v for key, v in row.items() if not isinstance(v, dict)}
    return {"I": first, "II": second, "III": _comparison(feeder, balance)}


def _has_paper_names(feeder: Feeder) -> bool:
    return set(feeder.nodes) == {str(node) for node in range(15)}


def _line_choices(feeder: Feeder) -> list[list[str] | None]:
    """Where target-variance may put its noise: on the paper's lines, or else on all."""
    return [list(_TARGET_LINES), None] if _has_paper_names(feeder) else [None]


def sigma(feeder: Feeder) -> dict[str, float]:
    """Each customer's σ in MW."""
    setting = study(feeder, _TENTH)
    values = setting.customers.protection().sigma[setting.customers.nodes]
    return dict(zip(setting.customer_names, values.tolist(), strict=True))


def _moments(feeder: Feeder, base: float | None, options: Row) -> Row:
    """`base` is the cost of non-private dispatch, which the optimality loss is a share of."""
    moments = study(feeder, _TENTH, mechanism=options).mechanism().moments(*nominal(feeder))
    row: Row = {
        "expected_cost": moments.expected_cost,
        "cvar": moments.cvar,
        "flow_std_sum": float(moments.std["flow_p"][1:].sum()),
    }
    if base:
        row["loss_percent"] = 100 * (moments.expected_cost - base) / abs(base)
        row["cvar_loss_percent"] = 100 * (moments.cvar - base) / abs(base)
    for name in ("flow_p", "voltage"):
        for moment, values in (("mean", moments.mean[name]), ("std", moments.std[name])):
            row[f"{name}_{moment}"] = dict(zip(feeder.lines, values[1:].tolist(), strict=True))
    return row


def _violations(feeder: Feeder, privacy: Row, options: Row) -> Row:
    """Draws are judged by the plan's own model, whose substation may not conserve power."""
    plan = Plan.of(study(feeder, privacy, mechanism=options).mechanism(), *nominal(feeder))
    breach = plan.violations(DRAWS)
    row = {
        "infeasible_percent": 100 * float(np.mean(breach > 0)),
        "large_breach_percent": 100 * float(np.mean(breach > SMALL_BREACH)),
    }
    if options["balance"] == "published":
        substation = plan.mechanism.limits.flow_p.start
        row["imbalance_mw"] = float(np.abs(plan.response - plan.physical)[:, substation].max())
        row["physically_infeasible_percent"] = 100 * float(
            np.mean(plan.violations(DRAWS, physical=True) > 0)
        )
    return row


def _comparison(feeder: Feeder, balance: str) -> dict[str, Row]:
    """The percentage of infeasible draws when the first n customers are protected."""
    customers = list(sigma(feeder))
    if _has_paper_names(feeder):
        customers.sort(key=int)
    rows: dict[str, Row] = {}
    for count in sorted({min(n, len(customers)) for n in (1, 2, 3, 4, 5, len(customers))}):
        privacy = _TENTH | {"customers": customers[:count]}
        row = rows[str(count)] = {}
        try:
            counted = _violations(feeder, privacy, {"balance": balance})
            row["chance-constrained"] = counted["infeasible_percent"]
            row["output-perturbation"] = _perturbed(feeder, tuple(customers[:count]))
        except InfeasibleError as error:
            row["no_plan"] = str(error)
    return rows


@lru_cache(maxsize=6)  # it is the same under both balance rules
def _perturbed(feeder: Feeder, customers: tuple[str, ...]) -> float:
    privacy = _TENTH | {"customers": customers}
    mechanism = study(feeder, privacy, mechanism={"kind": "output-perturbation"}).mechanism()
    release = first_draws(mechanism, *nominal(feeder, SAMPLES))
    return 100 * float(np.mean(release.status != Status.RELEASED))
