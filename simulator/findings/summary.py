"""A run in a few figures: what it cost, what went wrong, and what it protects."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simulator.accounting.batteries import leftover, noise_swing, usage
from simulator.accounting.run import Run
from simulator.adversary.observers import OBSERVERS
from simulator.findings.ac_errors import AcErrors, ac_errors
from simulator.findings.run_ledger import RunLedger
from simulator.findings.statement import Statement, state
from simulator.findings.values import fields_of, plain
from simulator.loads.axis import duration_text
from simulator.mechanisms.base import Status
from simulator.mechanisms.kinds import Kind
from simulator.store.public_inputs import public_fleet


@dataclass(frozen=True)
class BatteryUse:
    """Each dict goes by customer. The last three are empty if the run did not keep `battery_p`."""

    gained_mwh: float  # by all batteries, from the start to the end
    gained_worth: float  # at the substation's price
    capacity_kwh: dict[str, float]
    lost_kwh: dict[str, float]
    spilled_kwh: dict[str, float]
    discharged_kwh_per_day: dict[str, float]


@dataclass(frozen=True)
class Summary:
    name: str
    path: str
    mechanism: str
    feeder: str
    nodes: int
    steps: int
    step: str
    stopped: str
    currency: str
    cost: float  # per hour, the mean over the steps, as are the next three
    net_cost: float  # less the worth of the charge that batteries gained
    expected_cost: float
    nonprivate_cost: float
    largest_gap: float  # NaN for a user's own mechanism, of whose cost nothing is proved
    uncertified_steps: int
    statuses: dict[str, int]  # steps, by the name of their `Status` in lower case
    violating_steps: int
    taps_at_end_steps: int  # in which a regulator has run out of taps
    resampled_steps: int
    draws: int
    infeasible: str  # why the first step with no plan had none
    privacy: Statement
    ac: AcErrors | None
    energy_swing_mwh: dict[str, float]  # by customer: what their noise would ask of a battery
    batteries: BatteryUse | None
    kind: Kind

    def count(self, *statuses: Status) -> int:
        return sum(self.statuses[status.name.lower()] for status in statuses)

    def as_dict(self) -> dict[str, Any]:
        return fields_of(self, "kind") | {"budgets": plain(self.privacy.budgets)}


def summarise(run: Run) -> dict[str, Any]:
    """What `dpopf run --json` prints."""
    return summary_of(RunLedger(run)).as_dict()


def summary_of(
    ledger: RunLedger, window: int | str | None = None, observers: Sequence[str] = tuple(OBSERVERS)
) -> Summary:
    run = ledger.run
    statuses: Counter[int] = Counter()
    sums: dict[str, float] = defaultdict(float)
    gap = 0.0
    for batch in run.blocks():
        status, draws = run.array("steps/status", *batch), run.array("steps/draws", *batch)
        statuses.update(dict(enumerate(np.bincount(status).tolist())))
        for name in ("cost", "expected_cost", "nonprivate_cost", "draws"):
            sums[name] += float(run.array(f"steps/{name}", *batch).sum())
        sums["resampled"] += int((draws > 1).sum())
        sums["violating"] += int((run.array("steps/violation", *batch) > 0).sum())
        gaps = run.array("steps/gap", *batch)
        sums["uncertified"] += int((gaps > run.settings["mechanism"]["gap"]).sum())
        gap = float(np.max(gaps, initial=gap))
        if "steps/taps_at_end" in run:
            sums["taps"] += int(np.count_nonzero(run.array("steps/taps_at_end", *batch)))
    steps, batteries = max(run.steps, 1), _battery_use(run)
    stored = batteries.gained_worth / run.axis.step_hours if batteries else 0.0
    return Summary(
        name=run.name,
        path=str(run.path),
        mechanism=run.settings["mechanism"]["kind"],
        feeder=run.feeder.name,
        nodes=len(run.nodes),
        steps=run.steps,
        step=duration_text(run.axis.step_seconds),
        stopped=run.stopped,
        currency=run.currency,
        cost=sums["cost"] / steps,
        net_cost=(sums["cost"] - stored) / steps,
        expected_cost=sums["expected_cost"] / steps,
        nonprivate_cost=sums["nonprivate_cost"] / steps,
        largest_gap=gap,
        uncertified_steps=int(sums["uncertified"]),
        statuses={status.name.lower(): statuses[status] for status in Status},
        violating_steps=int(sums["violating"]),
        taps_at_end_steps=int(sums["taps"]),
        resampled_steps=int(sums["resampled"]),
        draws=int(sums["draws"]),
        infeasible=run.hdf5["truth"].attrs["infeasible"] if "truth" in run else "",
        privacy=state([ledger], None, window, observers),
        ac=ac_errors(run),
        energy_swing_mwh=noise_swing(run),
        batteries=batteries,
        kind=run.kind,
    )


def _battery_use(run: Run) -> BatteryUse | None:
    if (fleet := public_fleet(run)) is None:
        return None
    used, sizes = usage(run), (1e3 * fleet.batteries.capacity).round(12).tolist()
    return BatteryUse(
        *leftover(run),
        dict(zip(run.customers, sizes, strict=True)),
        {name: one.lost_kwh for name, one in used.items()},
        {name: one.spilled_kwh for name, one in used.items()},
        {name: one.discharged_kwh_per_day for name, one in used.items()},
    )
