"""Time `read_meters` beside `pandas.read_csv` on a year of 15-minute readings.

python benchmarks/meter_files.py [--customers 1000] [--days 365] [--repeats 3]
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from simulator.arrays import Ints
from simulator.loads.meters import MeterOptions, read_meters

TARGET_RATIO = 2.0
_KILOWATTS = [f"{watts / 1e3:.3f}" for watts in range(10_000)]


def write_columns(path: Path, times: list[str], names: list[str], watts: Ints) -> None:
    with path.open("w") as file:
        file.write(f"time,{','.join(names)}\n")
        for stamp, row in zip(times, watts, strict=True):
            file.write(f"{stamp},{','.join([_KILOWATTS[w] for w in row.tolist()])}\n")


def write_rows(path: Path, times: list[str], names: list[str], watts: Ints) -> None:
    with path.open("w") as file:
        file.write("customer,time,load\n")
        for name, column in zip(names, watts.T, strict=True):
            pairs = zip(times, column.tolist(), strict=True)
            file.write("".join([f"{name},{stamp},{_KILOWATTS[w]}\n" for stamp, w in pairs]))


LAYOUTS: dict[str, Callable[[Path, list[str], list[str], Ints], None]] = {
    "column per customer": write_columns,
    "row per reading": write_rows,
}


def measure(path: Path, names: list[str], watts: Ints, repeats: int) -> tuple[float, float]:
    """The best times of pandas and of dpopf, taken in turns. Every value read is checked."""
    plain, ours = [], []
    for _ in range(repeats):
        start = time.perf_counter()
        pd.read_csv(path)
        plain.append(time.perf_counter() - start)
        start = time.perf_counter()
        readings = read_meters(path, MeterOptions(unit="kW"), timezone="UTC", wanted=names)
        ours.append(time.perf_counter() - start)
        if not np.allclose(readings.power * 1e6, watts, rtol=1e-12, atol=0):
            raise AssertionError(f"{path.name} was misread")
    return min(plain), min(ours)


def main(argv: Sequence[str] | None = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--customers", type=int, default=1_000)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args(argv)

    index = pd.date_range("2023-01-01", periods=args.days * 96, freq="15min")
    times = list(index.strftime("%Y-%m-%d %H:%M:%S"))
    names = [f"c{number}" for number in range(args.customers)]
    draws = np.random.default_rng(0).gamma(2.0, 250.0, (len(times), len(names)))
    watts = np.minimum(draws, len(_KILOWATTS) - 1).astype(np.int16)
    print(f"{len(times):,} steps, {len(names):,} customers, pandas {pd.__version__}")
    for layout, write in LAYOUTS.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "meters.csv"
            write(path, times, names, watts)
            plain, ours = measure(path, names, watts, args.repeats)
            verdict = "met" if ours <= TARGET_RATIO * plain else "MISSED"
            print(
                f"{layout} ({path.stat().st_size / 1e6:,.0f} MB): read_csv {plain:.2f} s, "
                f"read_meters {ours:.2f} s, {ours / plain:.2f}× "
                f"(target {TARGET_RATIO:g}×: {verdict})"
            )


if __name__ == "__main__":
    main(None)
