"""Three-phase feeders: accuracy and speed beside OpenDSS and distopf, and a large circuit.

python -m benchmarks.three_phase [--circuits ../shared/opendss] [--distopf PYTHON] [CASE ...]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import timed_command, timed_run, year
from simulator.adversary.observers import resolve_observer
from simulator.arrays import Floats
from simulator.grid.feeder import Feeder
from simulator.grid.physics import grid_model
from simulator.grid.readers import FeederOptions, read_feeder

MASTERS = {
    "IEEE 13": "ieee13/IEEE13Nodeckt.dss",
    "IEEE 37": "ieee37/ieee37.dss",
    "IEEE 123": "ieee123/IEEE123Master.dss",
    "European LV": "european-lv/Master.dss",
}
LEVELS = np.r_[1.2:0.2:21j, 0.2:1.2:21j]  # of nominal load
MASKED = {
    "ders": {},
    "mechanism": {"kind": "masked"},
    "privacy": {"epsilon": 1.0, "delta": 1e-5, "beta_fraction": 0.03},
}

# distopf's least curtailment on its own IEEE 123 with 30 DERs: the best of five builds and solves.
_DISTOPF = """
import time, distopf
times = []
for _ in range(5):
    case = distopf.create_case(distopf.CASES_DIR / "csv" / "ieee123_30der")
    start = time.perf_counter()
    case.run_opf("curtail_min", control_variable="P", wrapper="matrix")
    times.append(time.perf_counter() - start)
print(min(times))
"""


def _verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def _feeder(master: Path, **options: bool) -> Feeder:
    return read_feeder(FeederOptions(source=str(master), **options), Path())


def _opendss(master: Path, *commands: str) -> Any:
    """The circuit as OpenDSS builds it from the master file, after these commands."""
    import dss

    dss.DSS.AllowChangeDir = False
    engine = dss.DSS.NewContext()
    for command in (f'redirect "{master.resolve()}"', *commands):
        engine.Text.Command = command
    return engine.ActiveCircuit


def _set_loads(circuit: Any, kw: Iterable[float], kvar: Iterable[float]) -> None:
    loads = circuit.Loads
    for number, power in enumerate(zip(kw, kvar, strict=True), start=1):
        loads.idx = number
        loads.kW, loads.kvar = power


def _solutions(master: Path, *commands: str, afresh: bool = False) -> tuple[Floats, Floats]:
    """OpenDSS's voltages and MW at each of `LEVELS`. Taps carry on, unless each starts afresh."""
    start = ("set maxiterations=100 maxcontroliter=100", "solve", *commands)
    circuit, voltage, supply = _opendss(master, *start), [], []
    kw, kvar = np.array([(load.kW, load.kvar) for load in circuit.Loads]).T
    for level in LEVELS:
        if afresh:
            circuit = _opendss(master, *start)
        _set_loads(circuit, level * kw, level * kvar)
        circuit.Solution.Solve()
        voltage.append(circuit.AllBusVmagPu)
        supply.append(-circuit.TotalPower[0] / 1e3)
    return np.array(voltage), np.array(supply)


def _errors(feeder: Feeder, voltage: Floats, supply: Floats) -> tuple[float, float]:
    """The linear model's worst errors in voltage and in supply, against those solutions."""
    scale = np.where(feeder.load_p > 0, LEVELS[:, None], 1.0)
    state = grid_model(feeder).settled(scale * feeder.net_load_p, scale * feeder.load_q)
    off = state.voltage[:, : voltage.shape[1]] - voltage
    return np.abs(off).max(), np.abs(state.flow_p[:, 0] / supply - 1).max()


def accuracy(args: argparse.Namespace) -> None:
    """Against OpenDSS on the authors' script, with its controls at work."""
    for name, file in MASTERS.items():
        master = args.circuits / file
        feeder, carried = _feeder(master), _solutions(master)
        voltage, supply = _errors(feeder, *carried)
        afresh, _ = _errors(feeder, *_solutions(master, afresh=True))
        frozen, _ = _errors(_feeder(master, freeze_controls=True), *carried)
        own = np.abs(carried[0] - carried[0][::-1]).max()
        print(
            f"{name}: off by {voltage:.4f} pu (target 0.015: {_verdict(voltage <= 0.015)}), "
            f"{afresh:.4f} from fresh solves, or {frozen:.4f} with frozen controls; supply by "
            f"{supply:.1%} (target 2%: {_verdict(supply <= 0.02)}). OpenDSS's own voltages at one "
            f"load, falling and rising, differ by {own:.4f} pu"
        )


def capacitors(args: argparse.Namespace) -> None:
    """What switched capacitors, which the linear model does not follow, add to the error."""
    master = args.circuits / "ieee8500/Master-unbal.dss"
    feeder = _feeder(master)
    for label, commands in (("held", ["disable capcontrol.*"]), ("switching", [])):
        voltage, supply = _errors(feeder, *_solutions(master, *commands))
        print(f"IEEE 8500, capacitors {label}: {voltage:.3f} pu, and supply {supply:.1%}")


def inverters(args: argparse.Namespace) -> None:
    """The same for volt-var control on 1.5 MW of solar in full sun, at IEEE 13's bus 675."""
    solar = "new pvsystem.roof bus1=675 kv=4.16 pmpp=1500 kva=1650"
    control = "new xycurve.vv npts=4 xarray=[0.5 0.97 1.03 1.5] yarray=[1 1 -1 -1]"
    control += "\nnew invcontrol.vv mode=voltvar vvc_curve1=vv deltaq_factor=0.2"
    for label, more in (("with no control", solar), ("under volt-var", f"{solar}\n{control}")):
        with tempfile.TemporaryDirectory() as folder:
            master, base = Path(folder, "solar.dss"), args.circuits / MASTERS["IEEE 13"]
            master.write_text(f'redirect "{base.resolve()}"\n{more}')
            voltage, _ = _errors(_feeder(master), *_solutions(master))
            print(f"IEEE 13, solar {label}: {voltage:.3f} pu")


def masked_year(args: argparse.Namespace) -> None:
    _masked_year(args, "DERs of ±1 times the load", {"size": 1, "min_fraction": -1})


def congested_year(args: argparse.Namespace) -> None:
    """These DERs export until voltage and line limits bind, at every step."""
    _masked_year(args, "DERs of 4 times the load", {})


def _masked_year(args: argparse.Namespace, label: str, ders: dict[str, float]) -> None:
    """OpenDSS sets each load, solves and gives its voltages, with its controls off."""
    master = (args.circuits / MASTERS["IEEE 123"]).resolve()
    with timed_run(year(str(master), **MASKED | {"ders": ders})) as (run, ours):
        kw = (run.array("load_p") - run.array("generation_p"))[:, 1:] * 1e3
        kvar = (run.array("load_q") - run.array("generation_q"))[:, 1:] * 1e3
    circuit = _opendss(master, "solve", "set controlmode=off")
    start = time.perf_counter()
    for step_kw, step_kvar in zip(kw.tolist(), kvar.tolist(), strict=True):
        _set_loads(circuit, step_kw, step_kvar)
        circuit.Solution.Solve()
        assert circuit.Solution.Converged and circuit.AllBusVmagPu.any()
    theirs = time.perf_counter() - start
    print(
        f"IEEE 123, a masked year, {label}: {ours:.1f} s, and OpenDSS {theirs:.1f} s "
        f"(target no slower: {_verdict(ours <= theirs)})"
    )


def one_plan(args: argparse.Namespace) -> None:
    from simulator.mechanisms.deterministic import Deterministic
    from simulator.scenario.study import load_study
    from simulator.solving.limits import Limits

    source = str(args.circuits / MASTERS["IEEE 123"])
    scenario = {"feeder": {"source": source}, "ders": {"share": 0.33}}
    times = []
    for _ in range(5):
        study = load_study(scenario | {"mechanism": {"kind": "deterministic"}})
        start = time.perf_counter()  # the linear model is built in here
        planner = Deterministic(Limits(study.feeder), study.scenario.mechanism)
        planner.dispatch(*study.feeder.nominal_loads)
        times.append(time.perf_counter() - start)
    peer = subprocess.run([args.distopf, "-c", _DISTOPF], capture_output=True, text=True)
    theirs = "not run" if peer.returncode else f"{float(peer.stdout.split()[-1]) * 1e3:.0f} ms"
    print(f"IEEE 123, one plan with 30 DERs: {min(times) * 1e3:.0f} ms; distopf: {theirs}")


def large_circuit(buses: int = 2_834, loads: int = 1_200) -> str:
    """A random 12.47 kV tree with three phases at every bus, and single-phase loads."""
    rng = np.random.default_rng(0)
    lines = ["New Circuit.large basekv=12.47 pu=1.04 bus1=b0 mvasc3=300 mvasc1=300"]
    for bus in range(1, buses):
        parent = bus - 1 if rng.random() < 0.9 else rng.integers(bus)
        lines.append(f"New Line.l{bus} b{parent} b{bus} r1=0.2 x1=0.4 r0=0.5 x0=1.2 length=0.05")
    for load, bus in enumerate(rng.choice(np.arange(1, buses), loads, replace=False)):
        lines.append(f"New Load.h{load} 1 b{bus}.{load % 3 + 1} 7.2 {rng.uniform(3, 9):.1f} 0.95")
    return "\n".join([*lines, "Set VoltageBases=[12.47]", "CalcVoltageBases"])


def large(args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        master, scenario = Path(folder, "large.dss"), Path(folder, "large.toml")
        master.write_text(large_circuit())
        lines = ['feeder.source = "large.dss"', "time.steps = 672"]
        lines += ['loads = [{pattern = "household"}]']
        for name, keys in MASKED.items():
            lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())]
        scenario.write_text("\n".join(lines))
        feeder = _feeder(master)
        seconds, peak = timed_command(str(scenario))
    print(
        f"{len(feeder.points):,} voltages and {len(feeder.nodes) - 1:,} loads, a masked week: "
        f"{seconds:.0f} s, {peak:,.0f} MB (target 4,000 MB: {_verdict(peak <= 4_000)})"
    )


def neighbours(args: argparse.Namespace) -> None:
    """What one voltage shows of each European home's day, with no protection."""
    master = str(args.circuits / MASTERS["European LV"])
    scenario = {"feeder": {"source": master}, "mechanism": {"kind": "deterministic"}}
    with timed_run(scenario) as (run, _):
        load, voltage, feeder = run.array("load_p"), run.array("voltage"), run.feeder
    for name in ("own-voltage", "neighbour-voltage", "other-phase-voltage"):
        shares = []
        for node, home in enumerate(feeder.nodes[1:], start=1):
            ((_, point),) = resolve_observer(name, feeder, home).sensors
            steps = np.diff([load[:, node], voltage[:, point]])
            shares.append(np.corrcoef(steps)[0, 1] ** 2)
        print(f"{name}: explains {np.median(shares):.1%} at the median, {max(shares):.1%} at most")


CASES = {
    case.__name__: case
    for case in (
        accuracy,
        capacitors,
        inverters,
        masked_year,
        congested_year,
        one_plan,
        large,
        neighbours,
    )
}


def main(argv: Sequence[str] | None = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--circuits", type=Path, default=Path("../shared/opendss"))
    parser.add_argument("--distopf", default=sys.executable, help="a Python that has distopf")
    args = parser.parse_args(argv)
    for name in args.cases or CASES:
        if name == "large" or args.circuits.is_dir():
            CASES[name](args)
        else:
            print(f"{name}: not run, since {args.circuits} does not hold the test feeders")


if __name__ == "__main__":
    main(None)
