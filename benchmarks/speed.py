"""Runs and single plans against the plain baseline."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.baselines import PlainProgram
from benchmarks.harness import (
    GAP,
    YEAR,
    at_most,
    plain_seconds,
    report,
    timed_command,
    timed_run,
    year,
)
from simulator.grid.feeder import Feeder
from simulator.grid.synthetic import random_feeder
from simulator.scenario.study import load_study


def small() -> None:
    with timed_run("year", repeats=3) as (run, seconds):
        plain = plain_seconds(run, 100) * YEAR
    report("15 nodes, a year, imports excluded", seconds, plain, 2_500)
    whole = float(np.median([timed_command("year")[0] for _ in range(3)]))
    report("15 nodes, a year, whole process", whole, plain, 1_000)


def _congested_feeders() -> list[Feeder]:
    """Three random feeders with tight lines and voltages. The last has a tanφ for each DER."""
    feeders = [random_feeder(15, seed, congested=True) for seed in (0, 1)]
    return [*feeders, random_feeder(15, 2, congested=True, tan_phi=(0.2, 0.6))]


def congested() -> None:
    for number, feeder in enumerate(_congested_feeders()):
        with timed_run(year(feeder)) as (run, seconds):
            report(f"congested {number}, a year", seconds, plain_seconds(run, 50) * YEAR, 200)


def erratic_cases() -> Iterator[tuple[str, Feeder, pd.DataFrame]]:
    """The hardest case for reuse: a month of loads, in MW, in which no step resembles another.

    Of 32 random feeders of 12 nodes, the first here is among those on which release 0.2.0 was
    slowest. The second is a middling one.
    """
    times = pd.date_range("2016-01-01", periods=2_880, freq="15min")
    cases = [(f"congested {k}", feeder, 0.5) for k, feeder in enumerate(_congested_feeders())]
    cases += [
        ("12 nodes, hard", random_feeder(12, 13, congested=True, tan_phi=(0.2, 0.6)), 0.25),
        ("12 nodes, easy", random_feeder(12, 5, congested=True), 0.25),
    ]
    for name, feeder, spread in cases:
        shape = len(times), len(feeder.lines)
        level = np.random.default_rng(0).gamma(spread**-2, spread**2, shape)
        case = f"{name}, a month of independent loads with {spread:.0%} spread"
        yield case, feeder, pd.DataFrame(level * feeder.load_p[1:], times, feeder.lines)


def erratic() -> None:
    for case, feeder, loads in erratic_cases():
        with timed_run(year(feeder, time={}, loads=[{"data": loads, "unit": "MW"}])) as (
            run,
            seconds,
        ):
            report(case, seconds, plain_seconds(run, 50) * len(loads), 40)


def moving_prices() -> None:
    """The DERs of `year` cost from about $7 to $13 a MWh, and the spot price crosses them all."""
    times = pd.date_range("2016-01-01", periods=YEAR, freq="15min", tz="UTC")
    daily = np.sin(2 * np.pi * np.arange(YEAR) / 96)
    spot = pd.Series(12 + 6 * daily + np.random.default_rng(0).normal(0, 4, YEAR), times)
    windows = [
        {"price": 11},
        {"price": 6, "from": "22:00", "to": "07:00"},
        {"price": 25, "from": "14:00", "to": "20:00", "days": "weekdays"},
    ]
    with timed_run(year("radial15"), repeats=3) as (_, flat):
        pass
    for case, price, target in (
        ("a new price at every step", spot, 3),
        ("time of use", windows, 1.3),
    ):
        scenario = year("radial15") | {"feeder": {"source": "radial15", "substation_cost": price}}
        with timed_run(scenario, repeats=3) as (run, seconds):
            plain_seconds(run, 50)  # which checks the costs
        at_most(f"15 nodes, a year, {case} against one price", seconds, flat, target)


def large() -> None:
    for name, scenario in (
        ("a random tree of 69 nodes", year(random_feeder(69, 0))),
        ("case69", year("matpower:case69", ders={})),
    ):
        study = load_study(scenario)
        loads = study.feeder.load_p, study.feeder.load_q
        start = time.perf_counter()
        plain = PlainProgram(study.feeder, study.customers.protection().sigma)
        plain.solve(*loads)
        plain_first = time.perf_counter() - start
        start = time.perf_counter()
        optimum = plain.solve(1.01 * loads[0], 1.01 * loads[1])
        plain_next = time.perf_counter() - start

        load_study("year").mechanism()  # imports
        start = time.perf_counter()
        mechanism = study.mechanism()
        mechanism.moments(loads[0][None], loads[1][None])
        first = time.perf_counter() - start
        start = time.perf_counter()
        cost = mechanism.moments(1.01 * loads[0][None], 1.01 * loads[1][None]).expected_cost
        again = time.perf_counter() - start
        if abs(cost - optimum) > GAP * optimum:
            raise AssertionError(f"the plan costs {cost}, and the optimum {optimum}")
        report(f"{name}, one plan solved afresh, both already compiled", again, plain_next, 100)
        report(f"{name}, the first plan, with compilation", first, plain_first, 100)
        with timed_run(scenario) as (run, seconds):
            report(f"{name}, a year", seconds, plain_seconds(run, 2) * YEAR, 1_000)


def simbench() -> None:
    """The bundled SimBench scenario on a larger grid, as it is and with DERs worth dispatching."""
    for name, cost in (("dear", [25, 35]), ("cheap", [8, 12])):
        scenario = {
            "seed": 7,
            "feeder": {"source": "1-LV-rural3--2-sw"},
            "ders": {"size": 2, "cost": cost},
            "privacy": {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.02},
            "mechanism": {"kind": "masked"},
        }
        with timed_run(scenario) as (run, seconds):
            plain = plain_seconds(run, 200) * run.steps
        report(f"SimBench rural3, a year, masked, {name} DERs", seconds, plain, 20)
