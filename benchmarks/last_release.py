"""The cases in which users wait, against release 0.2.0, which is taken from this checkout."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import simulator
from benchmarks.harness import GAP, at_most, write_feeder
from benchmarks.speed import erratic_cases
from simulator.solving.limits import Limits

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("DPOPF_SHARED", ROOT.parent / "shared"))
RELEASE = "b373b82"
TARGET = 0.5
TURNS = 2  # the releases take turns, and the quicker run of each counts

CHANCE = {"privacy.epsilon": 1.0, "privacy.delta": 0.01, "privacy.beta_fraction": 0.1}
MASKED = CHANCE | {"privacy.delta": 1e-5, "privacy.beta_fraction": 0.03, "mechanism.kind": "masked"}

# As `harness.timed_run` does it, in whichever release is on the path.
_WITHOUT_IMPORTS = """
import sys, time, cvxpy, pandas, simulator
from simulator.findings.summary import summarise
simulator.run("periodic-load", sys.argv[2], progress=False, force=True).close()
start = time.perf_counter()
with simulator.run(sys.argv[1], sys.argv[2], progress=False, force=True) as run:
    summarise(run)
print(time.perf_counter() - start)
"""


def medium_voltage() -> None:
    keys = {"feeder.source": "1-MV-rural--2-sw", "ders.min_fraction": -1}
    with _workplace() as folder:
        _compare(
            folder,
            "1-MV-rural--2-sw, a chance-constrained week",
            keys | CHANCE | {"time.steps": 672},
        )
        _compare(folder, "1-MV-rural--2-sw, a masked year", keys | MASKED | {"time.steps": 35_040})


def european() -> None:
    """Real homes on 29 of its 55 loads, or on all: once they run out, they come a week later."""
    if not SHARED.is_dir():
        print(f"european: not run, since {SHARED} is absent. DPOPF_SHARED names another folder.")
        return
    real = pd.read_csv(SHARED / "meters" / "sgsc_2013_kwh.csv.gz", index_col=0)
    readings = real.interpolate().bfill().to_numpy()
    homes = {f"load{k + 1}": np.roll(readings[:, k % 29], -336 * (k // 29)) for k in range(55)}
    keys = {"feeder.source": str(SHARED.resolve() / "opendss" / "european-lv" / "Master.dss")}
    with _workplace() as folder:
        for label, metered, ders in (
            ("voltages binding often", 55, {"ders.size": 4}),
            ("voltages binding at times", 29, {"ders.size": 4, "ders.min_fraction": -1}),
            ("no limit binding", 55, {"ders.size": 1, "ders.min_fraction": -1}),
        ):
            pd.DataFrame(homes, real.index).iloc[:, :metered].to_csv(folder / "loads.csv")
            week, year = keys | ders | CHANCE | {"time.steps": 336}, keys | ders | MASKED
            _compare(folder, f"European LV, {label}, a chance-constrained week", week, "kWh")
            _compare(folder, f"European LV, {label}, a masked year", year, "kWh")


def erratic() -> None:
    keys = CHANCE | {"feeder.source": "feeder.csv", "privacy.delta": 1 / 14}
    with _workplace() as folder:
        for case, feeder, loads in erratic_cases():
            write_feeder(feeder, folder / "feeder.csv")
            loads.to_csv(folder / "loads.csv", index_label="time")
            _compare(folder, f"{case}, imports excluded", keys, "MW", whole=False)


@contextmanager
def _workplace() -> Iterator[Path]:
    """A folder that holds the older release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", "--prefix=old/", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        # As an install does. Python may have been told to keep no bytecode of its own.
        compiling = [sys.executable, "-m", "compileall", "-q", folder, ROOT / "simulator"]
        subprocess.run(compiling, check=True)
        yield Path(folder)


def _compare(
    folder: Path, case: str, keys: dict[str, Any], unit: str = "", whole: bool = True
) -> None:
    """Time both releases on a scenario. With a `unit`, its loads are those of loads.csv."""
    lines = ["seed = 7", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())]
    if unit:
        lines.append(f'loads = [{{file = "loads.csv", unit = "{unit}"}}]')
    (scenario := folder / "scenario.toml").write_text("\n".join(lines))
    new, old = folder / "new.h5", folder / "old.h5"
    turns = [
        (_seconds(ROOT, scenario, new, whole), _seconds(folder / "old", scenario, old, whole))
        for _ in range(TURNS)
    ]
    _require_equal_costs(new, old)
    at_most(case, *np.min(turns, axis=0), TARGET)


def _seconds(tree: Path, scenario: Path, file: Path, whole: bool) -> float:
    """Of the `whole` command, or of a run and its summary once everything is imported."""
    file.unlink(missing_ok=True)
    arguments = ["-m", "simulator", "run", str(scenario), "-o", str(file)]
    if not whole:
        arguments = ["-c", _WITHOUT_IMPORTS, str(scenario), str(file)]
    start, env = time.perf_counter(), os.environ | {"PYTHONPATH": str(tree)}
    done = subprocess.run([sys.executable, *arguments], cwd=tree, env=env, capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr.decode())
    return time.perf_counter() - start if whole else float(done.stdout)


def _require_equal_costs(new_file: Path, old_file: Path) -> None:
    """By the linear cost that both minimise, since only one adds second-order losses to it."""
    with simulator.open_run(new_file) as new, simulator.open_run(old_file) as old:
        limits, planned = Limits(new.feeder), [run.array("status") != 3 for run in (new, old)]
        change = (new.array("plan/output_p") - old.array("plan/output_p"))[:, limits.ders]
        apart = np.abs(limits.added_cost(change, limits.prices(new.steps)))
        apart /= limits.gap_scale(old.array("expected_cost"))
        private = (new.array("status") == 0) & (old.array("status") == 0)
    if not np.array_equal(*planned) or apart[private].max() > GAP:
        raise AssertionError(f"the releases' plans differ, in cost by {apart[private].max():.2g}")
