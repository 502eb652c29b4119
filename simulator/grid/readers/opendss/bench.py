"""Generators, solar and storage, stepped through time by OpenDSS itself on a test bench.

The bench is one stiff bus at each element's rated voltage. An element's power there depends on its
own properties and shapes alone, so it cannot carry a trace of any customer's load.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from simulator.errors import InputError, listing
from simulator.grid.network import Phasors
from simulator.grid.profiles import ProfileAxis
from simulator.grid.readers.opendss import shapes
from simulator.grid.readers.opendss.engine import Engine, is_delta, phasors, private_engine, stated
from simulator.grid.readers.opendss.rules import GENERATORS
from simulator.grid.readers.opendss.script import Session
from simulator.grid.readers.opendss.shapes import ShapeClock
from simulator.progress import bar

_CLASSES = {*GENERATORS, "loadshape", "tshape", "xycurve", "spectrum"}
_DAY = 86_400


@dataclass(frozen=True)
class BenchElement:
    name: str  # such as pvsystem.roof
    mode: str  # daily, yearly or duty
    load_shapes: frozenset[str]  # those of every mode, since any one's peak can set its kW
    clocks: dict[str, ShapeClock]  # of the shapes of this mode, such as loadshape.sun
    timed: bool  # it has a store of energy or fuel, or the time of day switches it
    wiring: str  # properties that connect it to the bench

    def step_seconds(self, run_step: int) -> int:
        varying = [clock for clock in self.clocks.values() if clock.points > 1]
        steps = [clock.step_seconds for clock in varying]
        if self.timed or not varying or any(clock.times for clock in varying):
            steps.append(run_step)
        return math.gcd(*steps)


@dataclass(frozen=True, eq=False)
class Bench:
    elements: tuple[BenchElement, ...]
    commands: tuple[str, ...]  # those of the script that define the elements
    data: dict[str, bytes]  # the files that they read

    def powers(
        self, names: Sequence[str], run: ProfileAxis
    ) -> Iterator[tuple[list[str], ProfileAxis, Phasors]]:
        """Groups of these elements, with their steps and the kW and kvar drawn, (step, element).

        Stores start the run as the script leaves them. Fewer steps than the run needs repeat.
        """
        groups, wanted = defaultdict(list), set(names)
        for one in self.elements:
            if one.name in wanted:
                groups[one.mode, one.step_seconds(run.step_seconds), one.timed].append(one)
        for (_, step, _), group in groups.items():
            start = run.start - (run.start - shapes.START) % step
            steps = ProfileAxis(start, step, -(-(run.end - start) // step))
            drawn = self._run(group, steps)
            yield [one.name for one in group], ProfileAxis(start, step, len(drawn)), drawn

    def _run(self, group: list[BenchElement], steps: ProfileAxis) -> Phasors:
        clocks = [clock for one in group for clock in one.clocks.values() if clock.points > 1]
        period = math.lcm(steps.step_seconds, *(clock.period for clock in clocks))
        cycle = period // steps.step_seconds
        with private_engine() as (engine, folder):
            for name, content in self.data.items():
                (folder / name).write_bytes(content)
            self._build(engine, group, steps, math.lcm(period, _DAY))
            rows = _solutions(engine, [one.name for one in group], steps.steps)
            row: np.dtype[Any] = np.dtype((complex, (len(group),)))
            # An inverter remembers whether it is on, so a cycle must be seen to repeat.
            first = min(2 * cycle, steps.steps)
            _check_size(group, first, steps)
            drawn: Phasors = np.fromiter(islice(rows, first), row, first)
            if not group[0].timed and np.array_equal(
                drawn[:cycle].round(9), drawn[cycle:].round(9)
            ):
                return drawn[:cycle]
            _check_size(group, steps.steps, steps)
            if first == steps.steps:
                return drawn
            return np.vstack([drawn, np.fromiter(rows, row, steps.steps - first)])

    def _build(
        self, engine: Engine, group: list[BenchElement], steps: ProfileAxis, period: int
    ) -> None:
        intervals = {
            f'edit "{shape}" sinterval={clock.step_seconds}'
            for one in group
            for shape, clock in one.clocks.items()
            if not clock.times
        }
        elapsed = steps.start - shapes.START
        hour, second = divmod(elapsed if elapsed >= 0 else elapsed % period, 3_600)
        for command in (
            "new circuit.bench basekv=1 bus1=bench r1=0 x1=1e-7 r0=0 x0=1e-7",
            *self.commands,
            *intervals,
            *(f"batchedit {kind}..* enabled=no" for kind in GENERATORS),
            *(f'edit "{one.name}" enabled=yes {one.wiring}' for one in group),
            f"set mode={group[0].mode} number=1 stepsize={steps.step_seconds}",
            f"set controlmode=off tolerance=1e-10 hour={hour} sec={second}",
        ):
            engine.Text.Command = command


def build_bench(session: Session, elements: Sequence[BenchElement]) -> Bench:
    """What it takes to build these elements again, with none of the rest of the circuit."""
    if not elements:
        return Bench((), (), {})
    solution, commands = session.engine.ActiveCircuit.Solution, session.commands
    if "clear" in commands:
        commands = commands[len(commands) - commands[::-1].index("clear") :]
    named = {shape for one in elements for shape in one.load_shapes}
    own = [command for command in commands if shapes.target(command)[1] in _CLASSES]
    own = shapes.blank_shapes(own, named | {"default"})
    own.append(f"set loadmult={solution.LoadMult!r} genmult={solution.GenMult!r}")
    return Bench(tuple(elements), tuple(own), session.files_read(own))


def bench_wiring(engine: Engine) -> str:
    """The properties that put the active element on the bench's 1 kV bus, holding no voltage."""
    phases, model = int(stated(engine, "phases")), int(stated(engine, "model"))
    delta = is_delta(engine)
    conductors = min(phases + 1, 3) if delta else phases
    nodes = "".join(f".{1 + conductor % 3}" for conductor in range(conductors))
    kv = 1.0 if delta or phases in (2, 3) else 3**-0.5
    vminpu = min(float(stated(engine, "vminpu")), 0.999)  # it sets an inverter's current limit
    model = 1 if model == 3 else model
    return f"bus1=bench{nodes} kv={kv!r} vminpu={vminpu} vmaxpu=2 model={model}"


def _solutions(engine: Engine, names: list[str], steps: int) -> Iterator[Phasors]:
    """The kW and kvar that each of these elements draws, step after step."""
    circuit = engine.ActiveCircuit
    position = {name.lower(): at for at, name in enumerate(circuit.AllElementNames)}
    wanted, solve = np.array([position[name] for name in names]), circuit.Solution.Solve
    with bar("generators and storage", steps) as advance:
        for step in range(steps):
            solve()
            drawn = phasors(circuit.AllElementLosses)[wanted]  # a loss is all that an element draws
            if not np.isfinite(drawn).all():
                raise InputError(
                    f"OpenDSS finds no power for one of {listing(names)} at hour "
                    f"{circuit.Solution.dblHour:g}. Check their kVA, kvar and power factor."
                )
            yield drawn
            advance(step)


def _check_size(group: list[BenchElement], count: int, steps: ProfileAxis) -> None:
    if 2 * count * len(group) > shapes.MOST_VALUES:
        raise InputError(
            f"following {listing(one.name for one in group)} takes {count:,} steps of "
            f"{steps.step_seconds:,} s, which is too many. Shorten the run."
        )
