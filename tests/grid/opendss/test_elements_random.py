"""Seeded random circuits, stepped by OpenDSS as their scripts stand, against dpopf's loads."""

import random

import numpy as np
import pytest

from simulator import InputError
from simulator.grid.load_curves import power_factors
from simulator.scenario.study import load_study
from tests.grid.opendss.circuits import dss

STEPS = 30


class Script:
    """Random elements behind a source so stiff that each stays at one voltage, near its rating."""

    def __init__(self, seed):
        self.rng, self.count, self.elements = random.Random(seed), 0, []
        self.mode = self.rng.choice(["daily", "yearly", "duty"])
        self.minutes = self.rng.choice([15, 60, 120])
        self.lines = [
            f"New Circuit.c basekv=0.4 pu={self.number(0.98, 1.02)} bus1=a",
            "~ r1=0 r0=0 x1=1e-8 x0=1e-8",
            "New Line.l bus1=a bus2=b r1=0 r0=0 x1=1e-8 x0=1e-8 c1=0 c0=0",
            "New XYCurve.eff npts=4 xarray=[0.1 0.2 0.4 1] yarray=[0.86 0.9 0.93 0.97]",
            "New XYCurve.heat npts=3 xarray=[0 25 75] yarray=[1.2 1 0.8]",
        ]
        for add in [self.load] * 5 + [self.generator, self.solar, self.storage] * 2:
            add()
        self.lines += ["Set VoltageBases=[0.4]", "CalcVoltageBases"]
        self.lines += [f"Set {x}" for x in self.some(LoadMult=(0.5, 1.5), GenMult=(0.5, 1.5))]
        self.lines.append(f"Set Mode={self.mode} StepSize={self.minutes}m Number=1")

    def number(self, low, high):
        return round(self.rng.uniform(low, high), 3)

    def some(self, **choices):
        """About half of these properties in any order, each from a range or from a list."""
        chosen = [key for key in choices if self.rng.random() < 0.5]
        self.rng.shuffle(chosen)
        return [f"{key.replace('pct_', '%')}={self.value(choices[key])}" for key in chosen]

    def value(self, choice):
        if callable(choice):
            return choice()
        return self.number(*choice) if isinstance(choice, tuple) else self.rng.choice(choice)

    def values(self, points, low, high):
        values = (self.rng.choice([0, *[self.number(low, high)] * 5]) for _ in range(points))
        return f"[{' '.join(map(str, values))}]"

    def shape(self, low=0.0, actual=False):
        self.count += 1
        points, minutes = self.rng.choice([1, 5, 12, 40]), self.minutes
        clock = self.rng.choice(
            [f"minterval={minutes}", f"sinterval={60 * minutes}", f"interval={minutes / 60}"]
        )
        if points == 12 and self.rng.random() < 0.5:  # at listed times, which outlast the run
            times = [1, *sorted(self.rng.sample(range(2, 60), 10)), 60]
            clock = f"interval=0 hour=[{' '.join(str(t * minutes / 60) for t in times)}]"
            clock += self.rng.choice(["", " interpolation=edge"])
        actual = actual and self.rng.random() < 0.4
        high = 20 if actual else 1.2
        words = [f"npts={points}", clock, f"mult={self.values(points, low, high)}"]
        if "edge" in clock or self.rng.random() < 0.5:
            words.append(f"qmult={self.values(points, -high / 2, high / 2)}")
        words.append("useactual=yes" if actual else self.rng.choice(["", "", "action=normalize"]))
        self.lines.append(f"New Loadshape.s{self.count} {' '.join(words)}")
        return f"s{self.count}"

    def heat(self):
        self.count += 1
        temp = self.values(8, 5, 70)
        self.lines.append(f"New TShape.t{self.count} npts=8 minterval={self.minutes} temp={temp}")
        return f"t{self.count}"

    def add(self, kind, fixed, shape, **choices):
        wiring = self.rng.choice(
            [
                "phases=3 bus1=b kv=0.4",
                "phases=3 bus1=b kv=0.4 conn=delta",
                "phases=1 bus1=b.2 kv=0.231",
                "phases=1 bus1=b.1.3 kv=0.4 conn=delta",
                "phases=2 bus1=b.1.3 kv=0.4",
            ]
        )
        words = self.some(daily=shape, yearly=shape, duty=shape, **choices)
        self.count += 1
        self.elements.append(f"{kind.lower()}.e{self.count}")
        self.lines.append(f"New {kind}.e{self.count} {wiring} {fixed} {' '.join(words)}")

    def load(self):
        self.add(
            "Load",
            "zipv=[0.2 0.3 0.5 0.5 0.2 0.3 0.5]",
            lambda: self.shape(actual=True),
            kw=(-2, 20),
            kvar=(-5, 10),
            kva=(5, 20),
            pf=[0.9, -0.95, 1],
            model=[1, 2, 3, 4, 5, 6, 7, 8],
            status=["variable", "fixed", "exempt"],
        )

    def generator(self):
        self.add(
            "Generator",
            "kw=12 fuelkwh=60",
            lambda: self.shape(actual=True),
            kvar=(-5, 5),
            pf=[0.9, -0.95, 1],
            model=[1, 2, 4, 5, 7],
            status=["variable", "fixed"],
            usefuel=["yes", "no"],
            dispmode=["default", "loadlevel"],
            dispvalue=[0, 0.7],
        )

    def inverter(self):
        return {
            "kva": (6, 14),
            "pf": [0.9, -0.9, 1],
            "kvar": (-6, 6),
            "kvarmax": (1, 5),
            "effcurve": ["eff"],
            "pct_cutin": (20, 45),
            "pct_cutout": (0, 20),
            "pct_pminnovars": (0, 20),
            "wattpriority": ["yes", "no"],
            "pfpriority": ["yes", "no"],
        }

    def solar(self):
        self.add(
            "PVSystem",
            "pmpp=10 kva=11 p-tcurve=heat",
            self.shape,
            irradiance=(0.1, 1.2),
            pct_pmpp=(50, 100),
            temperature=(10, 60),
            tdaily=self.heat,
            tyearly=self.heat,
            tduty=self.heat,
            dutystart=[0, 2],
            model=[1, 2],
            varfollowinverter=["yes", "no"],  # on idle storage, OpenDSS's own answer flickers
            **self.inverter(),
        )

    def storage(self):
        self.add(
            "Storage",
            "kwrated=8 kva=9 kwhrated=30",
            lambda: self.shape(low=-1.0),
            pct_stored=(20, 100),
            pct_reserve=(0, 30),
            pct_idlingkw=(0, 3),
            pct_effcharge=(80, 100),
            pct_discharge=(20, 100),
            state=["idling", "charging", "discharging"],
            dispmode=["default", "external", "follow", "loadlevel"],
            dischargetrigger=(0.6, 0.9),
            chargetrigger=(0.2, 0.5),
            timechargetrig=[-1, 4],
            **self.inverter(),
        )


def stepped_by_opendss(lines, names):
    """The kW and kvar that each of these elements draws, (step, element)."""
    engine = dss.DSS.NewContext()
    for line in [*lines, "Set Tolerance=1e-10"]:
        engine.Text.Command = line
    circuit, drawn = engine.ActiveCircuit, np.empty((STEPS, len(names)), dtype=complex)
    for step in range(STEPS):
        circuit.Solution.Solve()
        for column, name in enumerate(names):
            circuit.SetActiveElement(name)
            drawn[step, column] = circuit.ActiveCktElement.Powers.view(complex).sum()
    return drawn


def at_true_voltage(network, loads):
    """The kW and kvar that dpopf's loads draw at the circuit's voltages, (step, node)."""
    ends = np.r_[network.voltage, 0][network.leg_ends]
    size = np.abs(ends[:, 0] - ends[:, 1]) / network.leg_kv
    first_leg = np.unique(network.leg_node, return_index=True)[1]
    per_p, per_q = (factor[first_leg] for factor in power_factors(network.leg_curve, size))
    return 1e3 * (loads.load_p[:, 1:] * per_p + 1j * loads.load_q[:, 1:] * per_q)


@pytest.mark.parametrize("seed", range(25))
def test_each_element_does_at_each_step_what_opendss_makes_it_do(tmp_path, monkeypatch, seed):
    monkeypatch.chdir(tmp_path)  # a plain engine may change the working folder
    script = Script(seed)
    (tmp_path / "master.dss").write_text("\n".join(script.lines))
    time = {"step": f"{script.minutes}min", "steps": STEPS}
    scenario = {"feeder": {"source": str(tmp_path / "master.dss")}, "time": time}
    theirs = stepped_by_opendss(script.lines, script.elements)
    if np.isnan(theirs).any():  # some inverters' limits leave OpenDSS itself with no answer
        with pytest.raises(InputError, match=r"finds no power|does not converge"):
            load_study(scenario)
        return
    study = load_study(scenario)
    ours = at_true_voltage(study.feeder.network, study.loads.batch(0, STEPS))
    columns = [study.feeder.nodes.index(name.removeprefix("load.")) - 1 for name in script.elements]
    wrong = ~(np.abs(ours[:, columns] - theirs).max(axis=0) < 1e-4)
    assert not np.array(script.elements)[wrong].tolist()
