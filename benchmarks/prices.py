"""What nodal prices add to a year's run."""

import tomllib

from benchmarks.harness import YEAR, timed_run
from simulator.scenario.bundled import bundled_scenarios


def main() -> None:
    for name in ("congested", "year"):
        scenario, seconds = tomllib.loads(bundled_scenarios()[name].read_text()), []
        scenario["time"]["steps"] = YEAR
        for prices in (False, True):
            with timed_run(scenario | {"run": {"prices": prices}}) as (_, taken):
                seconds.append(taken)
        without, priced = seconds
        print(f"{name}: {priced:.1f} s with nodal prices, {priced / without:.1f}× the run without")


if __name__ == "__main__":
    main()
