"""Time and peak memory of whole masked runs, by feeder size and by length."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import at_most, timed_command, write_feeder
from simulator.grid.feeder import Feeder
from simulator.grid.synthetic import random_feeder

TARGET = 1.2


def main() -> None:
    """Ten years of 1,000 nodes would take 25 GB of disk, so they keep only the ledger."""
    cases = (("masked", 15, 15), ("masked", 150, 15), ("masked", 1_000, 60))
    for kind, nodes, minutes in (*cases, ("chance-constrained", 15, 15)):
        with tempfile.TemporaryDirectory() as folder:
            write_feeder(random_feeder(nodes, 0), path := Path(folder) / "feeder.csv")
            settings = [
                f"feeder.source={path}",
                f"time.step={minutes}min",
                f"mechanism.kind={kind}",
                f"run.keep={'ledger' if nodes > 150 else 'all'}",
            ]
            steps = 365 * 24 * 60 // minutes
            (short, low), (long, high) = (
                timed_command("masked", *(f"--set={s}" for s in (*settings, f"time.steps={n}")))
                for n in (steps, 10 * steps)
            )
        verdict = "met" if high <= TARGET * low else "MISSED"
        print(
            f"{kind}, {nodes:,} nodes, {minutes}-minute steps: a year {short:.1f} s and "
            f"{low:.0f} MB, "
            f"ten years {long:.1f} s and {high:.0f} MB, {high / low:.2f}× the memory "
            f"(target {TARGET}×: {verdict})",
            flush=True,
        )


def wide() -> None:
    """A masked year of hourly steps, of which the ledger is kept."""
    (small, _), (large, peak) = (_masked(random_feeder(n, 0), 8_760) for n in (1_000, 10_000))
    at_most("a masked year, 10,000 nodes against 1,000", large, small, 12)
    print(f"  its peak is {peak:,.0f} MB (target 4,000: {'met' if peak <= 4_000 else 'MISSED'})")


def chain() -> None:
    """A masked day on one long line, whose voltages hold the cheap DERs back."""
    for nodes in (1_000, 10_000):
        feeder = random_feeder(nodes, 0)
        impedance = np.full(nodes - 1, 0.02 / nodes**2)
        feeder = replace(
            feeder,
            parent=np.arange(-1, nodes - 1),
            resistance=impedance,
            reactance=impedance,
            rating=np.full(nodes - 1, 10.0 * nodes),
            v_max=np.full(nodes, 1.0001),
            v_min=np.full(nodes, 0.9999),
        )
        seconds, peak = _masked(feeder, 24)
        print(f"a masked day on a chain of {nodes:,} nodes: {seconds:.1f} s and {peak:,.0f} MB")


def _masked(feeder: Feeder, hours: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        write_feeder(feeder, path := Path(folder) / "feeder.csv")
        settings = f"feeder.source={path}", "time.step=1h", f"time.steps={hours}", "run.keep=ledger"
        return timed_command("masked", *(f"--set={setting}" for setting in settings))
