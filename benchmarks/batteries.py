"""The time and memory of battery runs against deterministic ones, and cover on real homes."""

import tempfile
import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import simulator
from benchmarks.harness import YEAR, at_most, timed_command
from simulator.accounting.cover import cover
from simulator.adversary import attack
from simulator.mechanisms.kinds import CUSTOM, KINDS, ONE_CHANGE, STAND_IN

RULES = [name for name, kind in KINDS.items() if kind.meter and name not in (CUSTOM, STAND_IN)]
MEMORY_TARGET = 1.2
METERS = Path(__file__).resolve().parents[2] / "shared" / "meters"
DATA: dict[str, dict[str, Any]] = {
    "ausgrid_customer12.csv": {"column": "GC", "unit": "kW", "nodes": ["h0"]},
    "refit_house20_1min.csv.gz": {"column": "Aggregate", "unit": "W", "nodes": ["h0"]},
    "sgsc_2013_kwh.csv.gz": {"unit": "kWh", "blanks": "gap", "gaps": "interpolate"},
}
# The shares, in percent for periods of 6 hours and a day, of a plain moving-average forecast.
COVER_TARGETS = {
    ("ausgrid_customer12.csv", 13.5, 5): (100, 99.5),
    ("refit_house20_1min.csv.gz", 5, 5): (94.2, 63.8),
    ("refit_house20_1min.csv.gz", 13.5, 5): (98.2, 91.5),
    ("refit_house20_1min.csv.gz", 13.5, 7): (100, 98.9),
    ("sgsc_2013_kwh.csv.gz", 5, 5): (80.7, 40.0),
    ("sgsc_2013_kwh.csv.gz", 13.5, 5): (97.3, 80.3),
}
SGSC = {"file": str(METERS / "sgsc_2013_kwh.csv.gz"), **DATA["sgsc_2013_kwh.csv.gz"]}
SUN = {"file": str(METERS / "sun_2013.csv.gz"), "column": "kw_per_kwp", "unit": "kW", "scale": 4}
TARIFF = {
    "buy": [
        {"price": 0.25},
        {"price": 0.15, "from": "22:00", "to": "07:00"},
        {"price": 0.50, "from": "14:00", "to": "20:00", "days": "weekdays"},
    ],
    "sell": 0.06,
}
STAND_IN_TARGETS = {False: (63, 86), True: (55, 85)}  # with solar or not: % kept, and % of days


def main() -> None:
    speed(1, "1min", 15 * YEAR, target=2, repeats=5)
    speed(1_000, "15min", YEAR, target=1.5, repeats=1)
    memory()
    stand_in_speed(1_000, target=10)
    absence()
    if METERS.is_dir():
        stand_in_speed(None, target=4)
        shares()
        stand_in_figures()


def write_street(path: Path, names: list[str], load_kw: float = 0.7) -> str:
    """Homes on spurs of ten. Every tenth has a small DER, so there is a dispatch to solve."""
    rows = ["node,parent,kv,r_ohm,x_ohm,load_kw,load_kvar,p_max_kw,q_max_kvar,cost_per_mwh"]
    rows.append("grid,,,,,,,,,200")
    for k, name in enumerate(names):
        parent, der = (names[k - 1], ",,") if k % 10 else ("grid", f"3,3,{100 + k / 100}")
        rows.append(f"{name},{parent},0.4,0.006,0.002,{load_kw},{load_kw / 4},{der}")
    path.write_text("\n".join(rows))
    return str(path)


def scenario(feeder: str, kind: str, **sections: Any) -> dict[str, Any]:
    data = {"seed": 7, "feeder": {"source": feeder}, "mechanism": {"kind": kind}}
    if KINDS[kind].meter:
        data["batteries"] = {"capacity_kwh": 13.5, "power_kw": 5}
    return data | sections


def speed(homes: int, step: str, steps: int, target: float, repeats: int) -> None:
    """CPU time of `simulator.run`. The kinds take turns, and each one's best time counts."""
    best = dict.fromkeys(["deterministic", *RULES], np.inf)
    with tempfile.TemporaryDirectory() as folder:
        feeder = write_street(Path(folder, "street.csv"), [f"h{k}" for k in range(homes)])
        for length in (100, *[steps] * repeats):  # the first round only loads the code
            for kind in best:
                timing, loads = {"step": step, "steps": length}, [{"pattern": "household"}]
                data = scenario(feeder, kind, time=timing, loads=loads)
                if KINDS[kind].hides == ONE_CHANGE:  # a β that fits the battery at this step
                    beta = 0.05 if step == "15min" else 0.003
                    data["privacy"] = {"epsilon": 4, "delta": 1e-5, "beta_kwh": beta}
                start = time.process_time()
                simulator.run(data, path := Path(folder, "run.h5"), progress=False).close()
                if length == steps:
                    best[kind] = min(best[kind], time.process_time() - start)
                path.unlink()
    plain = best.pop("deterministic")
    for kind, seconds in best.items():
        print(
            f"{kind}, {homes:,} homes, {steps:,} steps of {step}: {seconds:.2f} s against "
            f"{plain:.2f} s, {seconds / plain:.2f}× {_verdict(seconds / plain <= target, target)}",
            flush=True,
        )


def memory() -> None:
    with tempfile.TemporaryDirectory() as folder:
        feeder = write_street(Path(folder, "street.csv"), [f"h{k}" for k in range(30)])
        (path := Path(folder, "street.toml")).write_text(
            f"feeder.source = '{feeder}'\nloads = [{{ pattern = 'household' }}]\n"
            "batteries = { capacity_kwh = 13.5, power_kw = 5 }\n"
        )
        for kind in (*RULES, STAND_IN):
            keys = [f"--set=mechanism.kind={kind}"]
            if KINDS[kind].hides == ONE_CHANGE:
                keys.append("--set=privacy={epsilon = 4, delta = 1e-5, beta_kwh = 0.05}")
            (_, low), (_, high) = (
                timed_command(str(path), *keys, f"--set=time.steps={n}") for n in (YEAR, 10 * YEAR)
            )
            print(
                f"{kind}, 30 homes: a year {low:.0f} MB, ten years {high:.0f} MB, "
                f"{high / low:.2f}× {_verdict(high <= MEMORY_TARGET * low, MEMORY_TARGET)}",
                flush=True,
            )


def shares(nominal_kw: float = 0.7) -> None:
    """The mean share of periods that `scheduled` covers. Every home has the same nominal load."""
    for (file, capacity, power), targets in COVER_TARGETS.items():
        entry = {"file": str(METERS / file), **DATA[file]}
        names = entry.get("nodes") or list(pd.read_csv(entry["file"], nrows=0, index_col=0))
        for period, target in zip(("6h", "1d"), targets, strict=True):
            with tempfile.TemporaryDirectory() as folder:
                feeder = write_street(Path(folder, "street.csv"), names, nominal_kw)
                data = scenario(feeder, "scheduled", loads=[entry], run={"keep": "ledger"})
                keys = {"batteries.capacity_kwh": capacity, "batteries.power_kw": power}
                keys["mechanism.period"] = period  # type: ignore[assignment]
                with simulator.run(data, Path(folder, "run.h5"), overrides=keys) as run:
                    share = 100 * np.mean([own.covered_share or 0 for own in cover(run).values()])
            print(
                f"{file}, {capacity} kWh, {power} kW, {period}: {share:.1f}% covered "
                f"{_verdict(round(share, 1) >= target, target, '%')}",
                flush=True,
            )


def stand_in_speed(homes: int | None, target: float, repeats: int = 3) -> None:
    """CPU time against `scheduled`, for a year with solar and a tariff. None means SGSC."""
    best = {"scheduled": np.inf, STAND_IN: np.inf}
    with tempfile.TemporaryDirectory() as folder:
        data = (
            _sgsc_scenario(Path(folder), solar=True)
            if homes is None
            else _town(Path(folder), homes)
        )
        for _ in range(repeats if homes is None else 1):
            for kind in best:
                keys = {"mechanism.kind": kind, "mechanism.period": "6h"}
                start = time.process_time()
                path = Path(folder, "run.h5")
                simulator.run(data, path, overrides=keys, progress=False, force=True).close()
                best[kind] = min(best[kind], time.process_time() - start)
    case = f"stand-in against scheduled, a year of {homes or 29:,} homes"
    at_most(case, best[STAND_IN], best["scheduled"], target)


def stand_in_figures(cautions: tuple[float, ...] = (0.5, 1, 3)) -> None:
    """Money kept and cover on SGSC. The rule was tuned on every other home, from the first."""
    names = _sgsc_homes()
    groups = {"all homes": names, "tuned on": names[::2], "held out": names[1::2]}
    mechanisms = [{"kind": STAND_IN, "caution": caution} for caution in cautions]
    mechanisms += [{"kind": STAND_IN, "period": "1d"}, {"kind": "scheduled", "period": "1d"}]
    for solar, mechanism in product((False, True), mechanisms):
        homes = _money_and_cover(solar, mechanism)
        is_default = mechanism.get("caution") == 1
        for group in groups if is_default else ["all homes"]:
            total = homes.loc[groups[group]].sum()
            kept = 100 * (total.no_battery - total.bill) / (total.no_battery - total.foresight)
            days = 100 * total.days / len(groups[group])
            line = (
                f"{mechanism}, {'4 kWp' if solar else 'no solar'}, {group}: {kept:.1f}% kept, "
                f"{days:.1f}% of days and {100 * total.covered / total.energy:.1f}% of energy "
                f"covered, {total.spill_kwh / total.energy:.1%} spilled"
            )
            if is_default:
                for share, target in zip((kept, days), STAND_IN_TARGETS[solar], strict=True):
                    line += " " + _verdict(share >= target, target, "%")
            print(line, flush=True)


def _money_and_cover(solar: bool, mechanism: dict[str, Any]) -> pd.DataFrame:
    """Each SGSC home's bills, its share of days covered, and its kWh in all and when covered."""
    with tempfile.TemporaryDirectory() as folder:
        data = _sgsc_scenario(Path(folder), solar) | {"mechanism": mechanism}
        with simulator.run(data, Path(folder, "run.h5"), progress=False) as run:
            homes = pd.DataFrame(simulator.bills(run)["customers"]).T
            covers = pd.DataFrame({name: vars(own) for name, own in cover(run).items()}).T
            energy = 1e3 * run.axis.step_hours * (run.frame("load_p") + run.frame("solar_p")).sum()
    return homes[["bill", "no_battery", "foresight", "spill_kwh"]].assign(
        days=covers.covered_days_share, energy=energy, covered=energy * covers.covered_energy_share
    )


def absence() -> None:
    """The built-in attacker on each street home's own line, with and without `hide_absence`."""
    energy = []
    for hidden in (False, True):
        keys = {"seed": 7, "mechanism": {"kind": STAND_IN, "hide_absence": hidden}}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "run.h5")
            with simulator.run("street", path, overrides=keys, progress=False) as run:
                energy.append(run.array("draw_p").sum())
                found = (attack(run, "own-flow", name, attacks="absence") for name in run.customers)
                scores = pd.DataFrame([result.scores["absence"] for result in found])
        precision = scores.average_precision.dropna()
        print(
            f"hide_absence = {hidden}: a mean average precision of {precision.mean():.2f}, where "
            f"the calendar gives {scores.clock_only.mean():.2f}; {(precision >= 0.25).sum()} of "
            f"{len(precision)} homes at 0.25 or more, and the worst at {precision.max():.2f}",
            flush=True,
        )
    extra = 100 * (energy[1] / energy[0] - 1)
    print(f"hide_absence draws {extra:.1f}% more energy {_verdict(extra <= 8, 8, '%')}")


def _sgsc_homes() -> list[str]:
    return list(pd.read_csv(SGSC["file"], nrows=0, index_col=0))


def _sgsc_scenario(folder: Path, solar: bool) -> dict[str, Any]:
    names = _sgsc_homes()
    feeder = write_street(folder / "street.csv", names)
    sun = [SUN | {"nodes": names}] if solar else []
    return scenario(feeder, STAND_IN, loads=[SGSC], tariff=TARIFF, solar=sun)


def _town(folder: Path, homes: int) -> dict[str, Any]:
    feeder = write_street(folder / "street.csv", [f"h{k}" for k in range(homes)])
    sections = {
        "time": {"step": "30min", "steps": YEAR // 2},
        "loads": [{"pattern": "household"}],
        "solar": [{"pattern": "sun", "scale": 4}],
    }
    return scenario(feeder, STAND_IN, tariff=TARIFF, **sections)


def _verdict(met: bool, target: float, unit: str = "×") -> str:
    return f"(target {target}{unit}: {'met' if met else 'MISSED'})"
