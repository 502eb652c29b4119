"""Timing a run and its baseline side by side, and checking that they agree."""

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
from benchmarks.baselines import PlainProgram
from simulator.findings.summary import summarise
from simulator.grid.feeder import Feeder
from simulator.store.public_inputs import starting_protection

YEAR = 35_040
GAP = 1e-4


def year(feeder: object, **sections: Any) -> dict[str, Any]:
    """The bundled `year` on another feeder: household loads, and every customer protected."""
    return {
        "seed": 7,
        "feeder": {"source": feeder},
        "time": {"step": "15min", "steps": YEAR},
        "loads": [{"pattern": "household"}],
        "privacy": {"epsilon": 1.0, "delta": 1 / 14, "beta_fraction": 0.1},
        **sections,
    }


@contextmanager
def timed_run(scenario: Any, repeats: int = 1) -> Iterator[tuple[simulator.Run, float]]:
    """A run and its median time: inputs, measuring, ledger, file and summary, but no imports."""
    with tempfile.TemporaryDirectory() as folder:
        path, times = Path(folder) / "run.h5", []
        simulator.run("periodic-load", path, progress=False).close()
        for _ in range(repeats):
            start = time.perf_counter()
            with simulator.run(scenario, path, force=True, progress=False) as run:
                summarise(run)
            times.append(time.perf_counter() - start)
        with simulator.open_run(path) as run:
            yield run, float(np.median(times))


def timed_command(*arguments: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of a whole `dpopf run` process."""
    # A child inherits its parent's peak, so a small process in between does the measuring.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "simulator", "run", *arguments, "-o", f"{folder}/run.h5"]
        seconds, peak = subprocess.check_output([sys.executable, "-c", measure, *command]).split()
    return float(seconds), int(peak) / (1e6 if sys.platform == "darwin" else 1e3)


def plain_seconds(run: simulator.Run, samples: int) -> float:
    """The plain baseline's mean time for a step of this run, compilation left out.

    Each of its optima is checked against the run's cost at that step.
    """
    feeder, noise = run.feeder, starting_protection(run)
    load_p, load_q = run.array("load_p"), run.array("load_q")
    if run.settings["mechanism"]["kind"] == "masked":
        masked_p = run.array("masked_load_p")
        load_p, load_q = masked_p, load_q + noise.reactive.ratio * (masked_p - load_p)
        if noise.sigma_q.any():  # the DER's reactive output departs from its plan by the noise
            load_q += feeder.tan_phi * run.array("plan/output_p") - run.array("generation_q")
            load_q[:, 0] = run.array("load_q")[:, 0]
        sigma_q = noise.sigma_q + np.abs(noise.reactive.ratio) * noise.sigma
        reserve_p, reserve_q = noise.reserve * noise.sigma, noise.reserve * sigma_q
        plain = PlainProgram(feeder, reserve_p=reserve_p, reserve_q=reserve_q)
    else:
        plain = PlainProgram(feeder, noise.sigma)
    feasible = np.flatnonzero(run.array("status") == 0)
    steps, costs = np.random.default_rng(0).choice(feasible, samples), run.array("expected_cost")
    public = run.public.batch(0, run.steps)
    given = list(
        zip(load_p[steps], load_q[steps], public.price[steps], public.solar_p[steps], strict=True)
    )
    plain.solve(*given[0])
    start = time.perf_counter()
    optima = np.array([plain.solve(*step) for step in given])
    seconds = (time.perf_counter() - start) / samples
    # The plain solver's own tolerance counts beside the gap.
    if not np.allclose(costs[steps], optima, rtol=GAP + 1e-6, atol=1e-6):
        raise AssertionError(f"the run's costs {costs[steps]} differ from the optima {optima}")
    return seconds


def write_feeder(feeder: Feeder, path: Path) -> None:
    """At 1 kV, an ohm is one per unit on 1 MVA."""
    columns = {
        "node": feeder.nodes,
        "parent": ["", *(feeder.nodes[parent] for parent in feeder.parent[1:])],
        "kv": 1,
        "r_ohm": np.r_[np.nan, feeder.resistance],
        "x_ohm": np.r_[np.nan, feeder.reactance],
        "rating_mva": np.r_[np.nan, feeder.rating],
        "load_mw": feeder.load_p,
        "load_mvar": feeder.load_q,
        "v_min_pu": feeder.v_min,
        "v_max_pu": feeder.v_max,
        "p_min_mw": feeder.p_min,
        "p_max_mw": feeder.p_max,
        "q_min_mvar": feeder.q_min,
        "q_max_mvar": feeder.q_max,
        "tan_phi": np.r_[np.nan, feeder.tan_phi[1:]],
        "cost_per_mwh": feeder.cost,
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def at_most(case: str, ours: float, theirs: float, target: float) -> None:
    verdict = f"target at most {target:g}×: {'met' if ours <= target * theirs else 'MISSED'}"
    print(
        f"{case}: {ours:,.2f} s against {theirs:,.2f} s, {ours / theirs:.2f}× ({verdict})",
        flush=True,
    )


def report(case: str, ours: float, theirs: float, target: float | None) -> None:
    ratio = theirs / ours
    verdict = (
        ""
        if target is None
        else f" (target {target:,g}×: {'met' if ratio >= target else 'MISSED'})"
    )
    print(f"{case}: {ours:,.3f} s against {theirs:,.1f} s, {ratio:,.0f}×{verdict}", flush=True)
