"""A circuit's shapes: their values, their clocks, and a script from which they are left out.

A load shape may be a customer's readings. OpenDSS makes the peak of a `useactual` shape its load's
kW, from which it would reach the taps, the ratings, β and the linear model. So the shapes are read
from the circuit as its script builds it, and all else from one in which they are blank.
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from simulator.arrays import Floats, Ints
from simulator.errors import InputError
from simulator.grid.readers.opendss.engine import Engine, private_engine
from simulator.grid.readers.opendss.script import Session

START = 1_451_606_400  # 2016-01-01, since OpenDSS has hours but no dates
MOST_VALUES = 200_000_000  # in a table that is worked out, and not read as it stands

_ROUNDED = 1.81  # seconds by which a time in hours is off when it is written to three decimals
_OBJECT = re.compile(r'(new|edit|batchedit) "(\w+)\.([^"]*)"')
_LIKE = re.compile(r"\blike=\W?([^\s\"')\]}]+)")
_NORMALISE = re.compile(r"\baction=\W?n", re.IGNORECASE)


@dataclass(frozen=True)
class ShapeClock:
    """When a shape's values stand. Time 0 is the start of the first interval."""

    points: int
    step_seconds: int  # the interval, or else the longest step on which all of `times` fall
    times: tuple[int, ...] = ()  # seconds, if the shape lists them and has no interval
    stepped: bool = False  # between listed times a value holds, in place of a straight line

    @property
    def period(self) -> int:
        return self.times[-1] if self.times else self.points * self.step_seconds


@dataclass(frozen=True, eq=False)
class ShapeSet:
    """Load shapes on one clock, which all have a qmult or all lack one."""

    clock: ShapeClock
    names: tuple[str, ...]
    mult: Floats  # (point, shape)
    qmult: Floats | None

    def evenly(self, run_step: int) -> tuple[int, Floats, Floats | None]:
        """An interval in seconds, with mult and qmult as they stand at the end of each."""
        clock = self.clock
        if not clock.times:
            return clock.step_seconds if clock.points > 1 else run_step, self.mult, self.qmult
        step = math.gcd(clock.step_seconds, run_step)
        if clock.period // step * len(self.names) > MOST_VALUES:
            raise InputError(
                f"load shape {self.names[0]} lists times that share no step longer than {step} s, "
                "which makes too many values. Round its hours, or give it an interval."
            )
        ends = np.arange(step, clock.period + 1, step)
        position = np.interp(ends, clock.times, np.arange(clock.points))
        before = position.astype(int)
        after, share = np.minimum(before + 1, clock.points - 1), (position - before)[:, None]

        def at_ends(values: Floats) -> Floats:
            if clock.stepped:
                return values[before]
            return values[before] + share * (values[after] - values[before])

        return step, at_ends(self.mult), None if self.qmult is None else at_ends(self.qmult)

    def spread(self, step: int) -> int:
        """The most intervals in a row, of those from `evenly`, that one value changes."""
        if not self.clock.times:
            return 1
        edges: Ints = np.array([0, *self.clock.times, self.clock.period])
        return int((edges[2:] - edges[:-2]).max()) // step + 1


def read_clock(engine: Engine, shape: str, where: str) -> ShapeClock:
    """The clock of a shape such as loadshape.day or tshape.summer, in whole seconds."""
    kind, _, name = shape.partition(".")
    engine.SetActiveClass(kind)
    engine.ActiveClass.Name = name
    properties = engine.ActiveCircuit.ActiveDSSElement.Properties
    points, interval = int(properties("npts").Val), float(properties("sinterval").Val)
    if points == 1:
        return ShapeClock(1, 1)
    hours = [] if interval > 0 else properties("hour").Val.strip("[] ").replace(",", " ").split()
    stated = np.array([interval]) if interval > 0 else np.array(hours, dtype=float) * 3_600
    seconds = _whole_seconds(stated)
    if interval > 0:
        sound = (
            points > 1 and 0 < interval * points < 1e10 and abs(seconds[0] / interval - 1) < 0.05
        )
    else:
        sound = 1 < points == len(seconds) and 0 <= seconds[0] < seconds[-1] < 1e10
    if not (sound and (np.diff(seconds) > 0).all()):
        raise InputError(
            f"{where}: load shape {name} needs values at rising times that are a whole number of "
            "seconds apart. Correct its npts, and its interval or hour."
        )
    if interval > 0:
        return ShapeClock(points, int(seconds[0]))
    times = tuple(seconds.astype(int).tolist())
    stepped = kind == "loadshape" and properties("interpolation").Val.lower() == "edge"
    return ShapeClock(points, math.gcd(*times), times, stepped)


def _whole_seconds(seconds: Floats) -> Floats:
    """Hours such as 0.0833 stand for whole minutes."""
    whole, minutes = np.rint(seconds), 60 * np.rint(seconds / 60)
    exact = (np.abs(seconds - whole) < 1e-6).all()
    near_minutes = minutes.any() and (np.abs(seconds - minutes) < _ROUNDED).all()
    return minutes if near_minutes and not exact else whole


def read_shapes(engine: Engine, names: Iterable[str], where: str) -> list[ShapeSet]:
    """These load shapes, each held once however many loads follow it."""
    shapes, alike = engine.ActiveCircuit.LoadShapes, defaultdict(list)
    for name in dict.fromkeys(names):
        clock = read_clock(engine, f"loadshape.{name}", where)
        shapes.Name = name
        # With no qmult the engine gives one zero, which only its text tells from a stated zero.
        has_qmult = len(shapes.Qmult) > 1 or bool(
            engine.ActiveCircuit.ActiveDSSElement.Properties("qmult").Val
        )
        alike[clock, has_qmult].append(name)

    def values(key: str, clock: ShapeClock, names: list[str]) -> Floats:
        table = np.empty((clock.points, len(names)))
        for column, name in enumerate(names):
            shapes.Name = name
            found = getattr(shapes, key)
            if len(found) != clock.points or not np.isfinite(found).all():
                raise InputError(
                    f"{where}: load shape {name} needs {clock.points:,} finite values. Correct "
                    "its npts, or its mult and qmult."
                )
            table[:, column] = found
        return table

    return [
        ShapeSet(
            clock,
            tuple(names),
            values("Pmult", clock, names),
            values("Qmult", clock, names) if has_qmult else None,
        )
        for (clock, has_qmult), names in alike.items()
    ]


def target(command: str) -> tuple[str, str, str]:
    """The verb, class and name of a command that makes or edits objects, or else blanks."""
    found = _OBJECT.match(command)
    return (found[1], found[2], found[3]) if found else ("", "", "")


def normalised_shapes(commands: Sequence[str], names: Collection[str]) -> set[str]:
    """Which of these load shapes the script may have divided by their own peak."""
    found: set[str] = set()
    for command in commands:
        verb, kind, name = target(command)
        if kind != "loadshape":
            continue
        copied = any(other.lower() in found for other in _LIKE.findall(command))
        action = _NORMALISE.search(command)
        by_base = action and "pbase=" in command[: action.start()] and "qmult=" not in command
        if copied or (action and not by_base):
            found |= {name} if verb != "batchedit" else set(names)
    return found


def blank_shapes(commands: Sequence[str], kept: Collection[str] = ()) -> list[str]:
    """The commands, with every load shape but those in `kept` made a constant 1."""
    needed, left = set(kept), []
    for command in reversed(commands):
        verb, kind, name = target(command)
        if kind != "loadshape":
            left.append(command)
        elif name in needed or (needed and verb == "batchedit"):
            needed |= {other.lower() for other in _LIKE.findall(command)}
            left.append(command)
        elif verb == "new":
            left.append(f'new "loadshape.{name}" npts=1 mult=[1]')
    return left[::-1]


def restart_without_shapes(session: Session) -> None:
    """Build the circuit again in a new engine, which never sees a load shape's values."""
    commands, session.commands = blank_shapes(session.commands), []
    session.engine.Text.Command = "clear"
    with private_engine() as (session.engine, _):
        session.engine.DataPath = str(session.scratch)
    for command in commands:
        session.send(command)
