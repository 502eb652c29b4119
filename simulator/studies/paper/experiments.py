"""Tables I to III, computed."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from simulator.errors import InfeasibleError
from simulator.grid.feeder import Feeder
from simulator.mechanisms.base import Status
from simulator.progress import shown
from simulator.studies.paper.printed import SAMPLES
from simulator.studies.paper.setting import TENTH, NoisyPlan, first_samples, moments, nominal, study

Row = dict[str, Any]

# Of an affine plan. Each sample of output perturbation is a linear program, so it gets SAMPLES.
PLAN_SAMPLES = 50_000
SMALL_BREACH = 0.1  # MW
PRIVATE_KINDS = ("chance-constrained", "total-variance", "target-variance")
_TARGET_LINES = ("1", "5", "6", "7", "9", "11", "12", "13")


def tables(feeder: Feeder, balance: str) -> dict[str, dict[str, Row]]:
    """Each table's rows by label. A case with no feasible plan holds `no_plan`, and the reason."""
    plain = _moments(feeder, None, {"kind": "deterministic"})
    base = plain["expected_cost"]
    first = {"deterministic": plain | {"loss_percent": 0.0, "infeasible_percent": 0.0}}
    for kind in shown(PRIVATE_KINDS, f"Table I, {balance} rule"):
        try:
            first[kind] = _solution(feeder, base, {"kind": kind, "balance": balance})
        except InfeasibleError as error:
            if kind == "chance-constrained":  # every other case rests on this one
                raise
            first[kind] = {"no_plan": str(error)}
    second = {}
    for theta in shown([tenths / 10 for tenths in range(8)], f"Table II, {balance} rule"):
        row = _moments(feeder, base, {"kind": "cvar", "theta": theta, "balance": balance})
        second[str(theta)] = {key: v for key, v in row.items() if not isinstance(v, dict)}
    return {"I": first, "II": second, "III": _comparison(feeder, balance)}


def _solution(feeder: Feeder, base: float, options: Row) -> Row:
    """A row of Table I. Target-variance puts its noise on the paper's lines, or else on all."""
    if options["kind"] == "target-variance" and _has_paper_names(feeder):
        lines = {"noisy_lines": list(_TARGET_LINES)}
        with suppress(InfeasibleError):
            chosen = options | lines
            return _moments(feeder, base, chosen) | _violations(feeder, TENTH, chosen) | lines
    return _moments(feeder, base, options) | _violations(feeder, TENTH, options)


def _has_paper_names(feeder: Feeder) -> bool:
    return set(feeder.nodes) == {str(node) for node in range(15)}


def sigma(feeder: Feeder) -> dict[str, float]:
    """Each customer's σ in MW."""
    setting = study(feeder, TENTH)
    values = setting.customers.protection().sigma[setting.customers.nodes]
    return dict(zip(setting.customer_names, values.tolist(), strict=True))


def _moments(feeder: Feeder, base: float | None, options: Row) -> Row:
    """`base` is the cost of non-private dispatch, which the optimality loss is a share of."""
    found = moments(feeder, **options)
    row: Row = {
        "expected_cost": found.expected_cost,
        "cvar": found.cvar,
        "flow_std_sum": float(found.std["flow_p"][1:].sum()),
    }
    if base:
        row["loss_percent"] = 100 * (found.expected_cost - base) / abs(base)
        row["cvar_loss_percent"] = 100 * (found.cvar - base) / abs(base)
    for name in ("flow_p", "voltage"):
        for moment, values in (("mean", found.mean[name]), ("std", found.std[name])):
            row[f"{name}_{moment}"] = dict(zip(feeder.lines, values[1:].tolist(), strict=True))
    return row


def _violations(feeder: Feeder, privacy: Row, options: Row) -> Row:
    """Samples are judged by the plan's own model, whose substation may not conserve power."""
    plan = NoisyPlan.of(study(feeder, privacy, mechanism=options).mechanism(), *nominal(feeder))
    breach = plan.violations(PLAN_SAMPLES)
    row = {
        "infeasible_percent": 100 * float(np.mean(breach > 0)),
        "large_breach_percent": 100 * float(np.mean(breach > SMALL_BREACH)),
    }
    if options["balance"] == "published":
        substation = plan.mechanism.limits.flow_p.start
        row["imbalance_mw"] = float(np.abs(plan.response - plan.physical)[:, substation].max())
        row["physically_infeasible_percent"] = 100 * float(
            np.mean(plan.violations(PLAN_SAMPLES, physical=True) > 0)
        )
    return row


def _comparison(feeder: Feeder, balance: str) -> dict[str, Row]:
    """The percentage of infeasible samples when the first n customers are protected."""
    customers = list(sigma(feeder))
    if _has_paper_names(feeder):
        customers.sort(key=int)
    rows: dict[str, Row] = {}
    counts = sorted({min(n, len(customers)) for n in (1, 2, 3, 4, 5, len(customers))})
    for count in shown(counts, f"Table III, {balance} rule"):
        privacy = TENTH | {"customers": customers[:count]}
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
    privacy = TENTH | {"customers": customers}
    mechanism = study(feeder, privacy, mechanism={"kind": "output-perturbation"}).mechanism()
    release = first_samples(mechanism, *nominal(feeder, SAMPLES))
    return 100 * float(np.mean(release.status != Status.RELEASED))
