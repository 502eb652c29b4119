import argparse
import os
import platform
from importlib.metadata import version

from benchmarks import (
    audits,
    batteries,
    corners,
    last_release,
    meter_files,
    peers,
    prices,
    refit,
    scale,
    shapes,
    speed,
    three_phase,
)

CASES = {
    "small": speed.small,
    "congested": speed.congested,
    "erratic": speed.erratic,
    "moving-prices": speed.moving_prices,
    "medium-voltage": last_release.medium_voltage,
    "european": last_release.european,
    "erratic-then": last_release.erratic,
    "variance": corners.variance,
    "perturbation": corners.perturbation,
    "joint": corners.joint,
    "wide": scale.wide,
    "chain": scale.chain,
    "large": speed.large,
    "simbench": speed.simbench,
    "peers": peers.main,
    "scale": scale.main,
    "batteries": batteries.main,
    "audits": audits.main,
    "refit": refit.main,
    "three-phase": three_phase.main,
    "prices": prices.main,
    "shapes": shapes.main,
    "meters": meter_files.main,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; default: all")
chosen = parser.parse_args().cases or list(CASES)
if unknown := set(chosen) - set(CASES):
    parser.error(f"no case is called {', '.join(unknown)}")
libraries = (
    f"{name} {version(name)}" for name in ("numpy", "pandas", "cvxpy", "clarabel", "highspy")
)
print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {', '.join(libraries)}")
for case in chosen:
    CASES[case]()
