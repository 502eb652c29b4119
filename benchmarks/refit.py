"""The appliance attack on REFIT house 20, behind each battery rule.

    python -m benchmarks.refit [FILE]

FILE has a year of minutes from 2014-04-01, with `Aggregate`, `Kettle` and `Dishwasher` in W. The
data is by Murray, Stankovic and Stankovic, under CC BY 4.0.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import simulator
from benchmarks.batteries import METERS, RULES, TARIFF, scenario
from simulator.adversary import attack
from simulator.mechanisms.kinds import ALL_BUT_ENERGY, KINDS, NONPRIVATE, ONE_CHANGE

APPLIANCES = ["Kettle", "Dishwasher"]
TARGETS = {"Kettle": 0.9, "Dishwasher": 0.7}  # with no battery, at one minute
# By step. At one minute, noise that hides 0.1 kWh would need far more than 5 kW.
BETA_KWH = {"1min": 0.003, "30min": 0.1}
FEEDER = "node,parent,kv,r_ohm,x_ohm,load_kw,load_kvar\ngrid,,,,,,\nhome,grid,0.4,0.05,0.01,0.4,0.1"


def main(file: Path = METERS / "refit_house20_1min.csv.gz") -> None:
    if not file.is_file():
        print(f"REFIT: skipped, as there is no {file}")
        return
    print(f"Average precision, 13.5 kWh and 5 kW: {', '.join(APPLIANCES)}")
    for step in BETA_KWH:
        for kind in (NONPRIVATE, *RULES, "stand-in"):
            report(file, kind, step)
        report(file, "stand-in", step, solar_kwp=4)


def report(file: Path, kind: str, step: str, solar_kwp: float = 0) -> None:
    found = scores(file, kind, step, solar_kwp)
    if kind == NONPRIVATE:
        show(step, "the clock alone", [f"{one['clock_only']:.3f}" for one in found.values()])
    label = f"{kind}, {solar_kwp} kWp" if solar_kwp else kind
    show(step, label, [cell(name, one, (kind, step)) for name, one in found.items()])
    if KINDS[kind].hides == ALL_BUT_ENERGY:
        show(step, "  covered periods", [covered(one["covered"]) for one in found.values()])


def scores(file: Path, kind: str, step: str, solar_kwp: float) -> dict[str, Any]:
    load = {"file": str(file), "nodes": ["home"], "column": "Aggregate", "unit": "W"}
    # The file's times are in UTC, and the household's habits follow the clocks in Britain.
    sections: dict[str, Any] = {
        "time": {"step": step, "timezone": "Europe/London"},
        "loads": [load | {"appliances": APPLIANCES, "timezone": "UTC"}],
    }
    if KINDS[kind].hides == ONE_CHANGE:
        sections["privacy"] = {"epsilon": 4, "delta": 1e-5, "beta_kwh": BETA_KWH[step]}
    if KINDS[kind].hides == ALL_BUT_ENERGY:
        sections |= {"tariff": TARIFF, "mechanism": {"kind": kind, "period": "6h"}}
    if solar_kwp:
        sections["solar"] = [{"pattern": "sun", "scale": solar_kwp, "seed": 1}]
    with tempfile.TemporaryDirectory() as folder:
        (feeder := Path(folder) / "home.csv").write_text(FEEDER)
        with simulator.run(scenario(str(feeder), kind, **sections), f"{folder}/run.h5") as run:
            result = attack(run, "own-meter", "home", "appliances", baseline=False)
    return result.scores["appliances"]


def cell(name: str, score: dict[str, Any], case: tuple[str, str]) -> str:
    text = f"{score['average_precision']:.3f} (F1 {score['f1']:.2f}, finds {score['finding']})"
    if case == (NONPRIVATE, "1min"):
        met = score["average_precision"] >= TARGETS[name]
        text += f" (target {TARGETS[name]}: {'met' if met else 'MISSED'})"
    return text


def covered(score: dict[str, Any]) -> str:
    """The target is to do no better than one who is told only each period's energy."""
    lead = score["average_precision"] - score["energy_only"]
    verdict = "met" if lead <= 0 else "level" if lead <= score["margin"] else "MISSED"
    return (
        f"{score['average_precision']:.3f}, energy {score['energy_only']:.3f}, clock "
        f"{score['clock_only']:.3f} (lead {lead:+.4f} ± {score['margin']:.4f}: {verdict})"
    )


def show(step: str, label: str, cells: list[str]) -> None:
    print(f"{step:6}{label:18}{'; '.join(cells)}", flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:2]))
