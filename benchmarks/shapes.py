"""A year of 15-minute OpenDSS load shapes for 2,000 homes, each with a mult and a qmult."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import YEAR, timed_command

HOMES, HOMES_ON_A_BUS, TARGET_MB = 2_000, 10, 4_000

_SCENARIO = """\
feeder.source = "town.dss"
mechanism.kind = "deterministic"
"""


def write_town(folder: Path, homes: int = HOMES) -> Path:
    """A circuit whose shapes are text files, as SMART-DS writes them, and its scenario."""
    rng = np.random.default_rng(0)
    levels = np.array([f"{level:.4f}\n" for level in np.linspace(0.05, 1, 5_000)], dtype="S7")
    lines = ["New Circuit.town basekv=12.47 pu=1.03 bus1=b0 mvasc3=300 mvasc1=300"]
    for bus in range(1, homes // HOMES_ON_A_BUS + 1):
        lines.append(f"New Line.l{bus} b{rng.integers(bus)} b{bus} r1=0.2 x1=0.4 length=0.1")
    for home in range(homes):
        for power in "pq":
            (folder / f"{power}{home}.csv").write_bytes(rng.choice(levels, YEAR).tobytes())
        bus = f"b{home // HOMES_ON_A_BUS + 1}.{home % 3 + 1}"
        lines += [
            f"New Loadshape.s{home} npts={YEAR} minterval=15 mult=(file=p{home}.csv) "
            f"qmult=(file=q{home}.csv)",
            f"New Load.h{home} phases=1 bus1={bus} kv=7.2 kw=3 pf=0.95 yearly=s{home}",
        ]
    lines += ["Set VoltageBases=[12.47]", "CalcVoltageBases"]
    (folder / "town.dss").write_text("\n".join(lines))
    (folder / "town.toml").write_text(_SCENARIO)
    return folder / "town.toml"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak = timed_command(str(write_town(Path(folder))))
    verdict = "met" if peak <= TARGET_MB else "MISSED"
    print(
        f"a year of shapes for {HOMES:,} homes: {seconds:.0f} s, {peak:,.0f} MB "
        f"(target {TARGET_MB:,} MB: {verdict})"
    )


if __name__ == "__main__":
    main()
