"""What each load, generator and store of a circuit does through time, as the feeder's profiles.

A load is a multiple of its shape, so its power is worked out batch by batch. The rest have rules
and a memory, and OpenDSS steps them on the `bench`. What neither follows is warned of or refused.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from simulator.errors import InputError, listing, plural
from simulator.grid.profiles import ProfileAxis, ProfileTable, constant_table
from simulator.grid.readers.opendss import shapes
from simulator.grid.readers.opendss.bench import Bench, BenchElement, bench_wiring, build_bench
from simulator.grid.readers.opendss.customers import Customer
from simulator.grid.readers.opendss.engine import Engine, elements, stated
from simulator.grid.readers.opendss.rules import GENERATORS
from simulator.grid.readers.opendss.script import Session
from simulator.grid.readers.opendss.shapes import ShapeSet
from simulator.grid.readers.options import FeederOptions

_MODES = ("yearly", "daily", "duty")  # with no Set Mode, the first that an element has a shape for
_CONTROLLERS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher")
# Options of Set that change the elements' power through time, and that never reach the engine.
_TIMED_OPTIONS = (
    *("year", "%growth", "hour", "sec", "time", "loadshapeclass"),
    *("defaultdaily", "defaultyearly", "pricecurve", "pricesignal"),
)
# The classes, the property and the value that make an element's power depend on its circuit.
_UNFOLLOWED_SETTINGS = {
    (("generator",), "model", "3"): (
        "the reactive power of {} stays as at nominal load, and holds no voltage"
    ),
    (("storage",), "model", "2"): (
        "constant-impedance storage ({}) fills and empties as at its rated voltage, so it can "
        "start or stop at another step than in OpenDSS"
    ),
    (("storage",), "varfollowinverter", "yes"): (
        "with VarFollowInverter, the reactive power of {} can differ from OpenDSS's while it idles"
    ),
    (("pvsystem", "storage"), "limitcurrent", "yes"): (
        "the LimitCurrent of {} is applied as at rated voltage, so power can differ from OpenDSS's "
        "where it binds"
    ),
}
_DEFAULT_KW = {"load": 10.0, "generator": 1_000.0}
_PROBE = "dpopf_probe"
_FAR_ABOVE = 2  # a mean load over this many times the nominal one is warned of

_BY_PEAK = "a load shape's peak sets the size of a load, so each step depends on every reading"
_BY_HISTORY = "the power of a generator or a store can depend on all of its earlier steps"


@dataclass(frozen=True)
class _Load:
    """It draws `per_unit` times its shape, and `steady` besides. Powers are in kW and kvar."""

    shape: str  # "" if it has none
    actual: bool  # the shape is in kW and kvar
    per_unit: complex  # for a mult and a qmult of 1. A shape with no qmult uses its mult for both
    steady: complex
    tan_phi: float  # of an actual shape: kvar for each kW, wherever qmult is zero or missing
    scalable: bool  # `feeder.load_scale` applies
    by_peak: bool = False  # a shape's peak sizes it, or its own shape's peak sizes another load

    @property
    def uses_kw(self) -> bool:
        """Whether its own kW and kvar count. On an actual shape, only a fixed kvar does."""
        return not self.actual or self.per_unit.imag == 0


@dataclass(frozen=True, eq=False)
class CircuitProfiles:
    """The `Profiles` of an OpenDSS circuit."""

    loads: dict[str, _Load]  # by element
    shape_sets: tuple[ShapeSet, ...]
    bench: Bench
    customers: tuple[Customer, ...] = ()  # node 1 and those after it
    load_scale: float = 1.0
    timezone = "UTC"
    repeats = True

    @property
    def own_steps(self) -> ProfileAxis | None:
        clocks = [one.clock for one in self.shape_sets]
        clocks += [clock for one in self.bench.elements for clock in one.clocks.values()]
        if not (varying := [clock for clock in clocks if clock.points > 1]):
            return None
        step = math.gcd(*(clock.step_seconds for clock in varying))
        return ProfileAxis(shapes.START, step, max(clock.period for clock in varying) // step)

    def scaled(self, factor: float) -> Self:
        return replace(self, load_scale=self.load_scale * factor)

    def tables(self, run: ProfileAxis, notes: list[str]) -> list[ProfileTable]:
        node_of = {one.element: node for node, one in enumerate(self.customers, start=1)}
        steady = np.array([0, *(one.drawn for one in self.customers)]) / 1e3
        followers: dict[str, dict[int, _Load]] = defaultdict(dict)
        by_peak = []
        for name, load in self.loads.items():
            if node := node_of.get(name):
                steady[node] = load.steady * self._megawatts(load)
                followers[load.shape][node] = load
                if load.by_peak:
                    by_peak.append(node)
        found = [table for one in self.shape_sets for table in self._followed(one, followers, run)]
        for names, steps, drawn in self.bench.powers(list(node_of), run):
            nodes = np.array([node_of[name] for name in names])
            holds_voltage = np.array([self.customers[node - 1].holds_voltage for node in nodes])
            steady[nodes] = np.where(holds_voltage, 1j * steady[nodes].imag, 0)
            found.append(
                ProfileTable(
                    nodes,
                    steps.start,
                    steps.step_seconds,
                    drawn.real,
                    drawn.imag,
                    np.arange(len(nodes)),
                    np.full(len(nodes), 1e-3),
                    np.where(holds_voltage, 0, 1e-3),
                    pervasive={_BY_HISTORY: nodes},
                )
            )
        coarse = [one for one in found if one.metered and one.step_seconds > run.step_seconds]
        if held := [node for table in coarse for node in table.nodes]:
            notes.append(
                f"warning: the shapes of {listing(self.customers[node - 1].name for node in held)} "
                "are coarser than the run's steps. Each value holds for its own interval, where "
                "OpenDSS takes the nearest point and so runs half an interval later"
            )
        if any(one.metered and one.step_seconds < run.step_seconds for one in found):
            notes.append("assumed: a step has the mean of the shapes over it, not their last value")
        nodes = np.flatnonzero(steady)
        constant = constant_table(nodes, steady.real[nodes], steady.imag[nodes], run)
        return [replace(constant, pervasive={_BY_PEAK: np.array(by_peak, dtype=int)}), *found]

    def _megawatts(self, load: _Load) -> float:
        return (self.load_scale if load.scalable else 1.0) / 1e3

    def _followed(
        self, shape_set: ShapeSet, followers: dict[str, dict[int, _Load]], run: ProfileAxis
    ) -> list[ProfileTable]:
        rows = [
            (node, column, load)
            for column, name in enumerate(shape_set.names)
            for node, load in followers[name].items()
        ]
        if not rows:
            return []
        nodes, series, loads = zip(*rows, strict=True)
        size = np.array([self._megawatts(load) for load in loads])
        per_unit = size * [load.per_unit for load in loads]
        tan_phi = size * [load.tan_phi for load in loads]
        step, mult, qmult = shape_set.evenly(run.step_seconds)
        from_mult = [qmult is None and load.actual for load in loads]
        table = ProfileTable(
            np.array(nodes),
            shapes.START,
            step,
            mult,
            mult if qmult is None else qmult,
            np.array(series),
            per_unit.real,
            np.where(from_mult, tan_phi, per_unit.imag),
            metered=shape_set.clock.points > 1,
            spread=shape_set.spread(step),
        )
        if qmult is None or not tan_phi.any():
            return [table]
        # Where an actual qmult is exactly zero, OpenDSS falls back on the load's power factor.
        gaps = (tan_phi != 0) & (np.count_nonzero(qmult, axis=0)[table.series] < len(qmult))
        columns = table.series[gaps]
        filler = np.where(qmult[:, columns] == 0, mult[:, columns], 0.0)
        own, nothing = np.arange(len(columns)), np.zeros(len(columns))
        filled = ProfileTable(
            table.nodes[gaps], shapes.START, step, filler, filler, own, nothing, tan_phi[gaps]
        )
        return [table, replace(filled, metered=False)]

    def for_customers(self, customers: Sequence[Customer]) -> Self | None:
        """The profiles of a feeder with these customers, or None if they are its nominal loads."""
        loads = [(self.loads[one.element], one.drawn) for one in customers if one.is_load]
        departs = any(
            load.shape or load.by_peak or (not load.scalable and load.steady != nominal)
            for load, nominal in loads
        )
        return replace(self, customers=tuple(customers)) if departs or self.bench.elements else None


def read_elements(session: Session, options: FeederOptions) -> tuple[CircuitProfiles, list[str]]:
    """What the elements of a script that has just run do through time, and notes on that.

    `session` is left with the same circuit, less the values of its load shapes.
    """
    engine, where = session.engine, session.place
    mode = next((m for m in _MODES if session.mode and m.startswith(session.mode[:2])), "")
    stepped = [
        found
        for name, _ in elements(engine, *GENERATORS)
        if (found := _bench_element(engine, name, mode, where))
    ]
    warnings = _unfollowed(session, mode, options, [one.name for one in stepped])
    bench = build_bench(session, stepped)

    followed = {name: _load_shape(engine, mode) for name, _ in elements(engine, "load")}
    shape_sets = shapes.read_shapes(engine, filter(None, followed.values()), where)
    actual = {shape.Name.lower() for shape in engine.ActiveCircuit.LoadShapes if shape.UseActual}
    actual_of = {
        name: actual & {stated(engine, key) for key in _MODES}
        for name, _ in elements(engine, "load", "generator")
    }
    scripted_kw = _kilowatts(engine, followed)
    loads = _read_loads(engine, followed, mode, actual, where)
    peaks_used = shapes.normalised_shapes(session.commands, actual | {*followed.values()})
    peaks_used |= actual & {n for one in shape_sets if one.clock.points == 1 for n in one.names}

    if any(shapes.target(command)[1] == "loadshape" for command in session.commands):
        shapes.restart_without_shapes(session)
    nominal_kw = _kilowatts(session.engine, actual_of)
    # A `useactual` shape leaves its peak in a load's kW, which OpenDSS uses if the load follows
    # some other shape. Like and AllocateLoads can pass it on to other loads.
    resized = {
        name
        for name, load in loads.items()
        if load.uses_kw and (actual_of[name] or scripted_kw[name] != nominal_kw[name])
    }
    peaks_used.update(*(actual_of[name] or actual for name in resized))
    for name, load in loads.items():
        if name in resized or (load.shape and load.shape in peaks_used):
            loads[name] = replace(load, by_peak=True)

    profiles = CircuitProfiles(loads, tuple(shape_sets), bench)
    stated_kw = {name: kw for name, kw in nominal_kw.items() if actual_of[name]}
    return profiles, _summary(profiles, mode) + _nominal_notes(profiles, stated_kw) + warnings


def _own_mode(engine: Engine, mode: str, prefixes: Sequence[str] = ("",)) -> str:
    """The script's mode, or else the first for which the active element has a shape of its own."""
    if mode:
        return mode
    for own in _MODES:
        for prefix in prefixes:
            shape = stated(engine, prefix + own)
            # OpenDSS copies a daily shape to the yearly one.
            if shape and (own != "yearly" or shape != stated(engine, f"{prefix}daily")):
                return own
    return "daily"


def _shape_in(engine: Engine, mode: str, prefix: str = "") -> str:
    """The active element's shape in this mode, for which the daily one may stand in."""
    return stated(engine, prefix + mode) or stated(engine, f"{prefix}daily")


def _load_shape(engine: Engine, mode: str) -> str:
    if stated(engine, "status") == "fixed":
        return ""
    own = _own_mode(engine, mode)
    return stated(engine, own) if own == "yearly" else _shape_in(engine, own)


def _kilowatts(engine: Engine, names: Iterable[str]) -> dict[str, float]:
    found = {}
    for name in names:
        engine.ActiveCircuit.SetActiveElement(name)
        found[name] = float(stated(engine, "kw"))
    return found


def _read_loads(
    engine: Engine, followed: dict[str, str], mode: str, actual: set[str], where: str
) -> dict[str, _Load]:
    """Each load's rule. Finding it spoils the engine's loads."""
    circuit, found = engine.ActiveCircuit, {}
    engine.Text.Command = f"new loadshape.{_PROBE} npts=1 mult=[1] useactual=yes"
    for name, shape in followed.items():
        load = circuit.Loads
        load.Name = name.removeprefix("load.")
        status, rated = stated(engine, "status"), complex(load.kW, load.kvar)
        multiplied = status == "variable" or (status == "exempt" and mode == "yearly")
        per_unit, tan_phi = rated * (circuit.Solution.LoadMult if multiplied else 1.0), 0.0
        if shape in actual:
            # Only the engine knows whether a power factor was stated. This shape makes it say.
            engine.Text.Command = f'edit "{name}" yearly={_PROBE}'
            per_unit, tan_phi = 1 + 1j, load.kvar
        steady = 0j
        if load.Model in (6, 7):  # their reactive power follows neither shapes nor LoadMult
            per_unit, steady, tan_phi = complex(per_unit.real), 1j * rated.imag, 0.0
        if not shape:
            per_unit, steady = 0j, steady + per_unit
        if not np.isfinite([per_unit, steady, tan_phi]).all():
            raise InputError(f"{where}: OpenDSS finds no power for {name}. State its kW and pf.")
        scalable = status == "variable"
        found[name] = _Load(shape, shape in actual, per_unit, steady, tan_phi, scalable)
    return found


def _bench_element(engine: Engine, name: str, mode: str, where: str) -> BenchElement | None:
    """The active generator, solar or storage, or None if nothing makes its power change."""
    kind = name.partition(".")[0]
    classes = {"": "loadshape", "t": "tshape"} if kind == "pvsystem" else {"": "loadshape"}
    own = _own_mode(engine, mode, list(classes))
    followed = [
        f"{classes[prefix]}.{shape}"
        for prefix in classes
        if (shape := _shape_in(engine, own, prefix))
    ]
    timed = kind == "storage" or (
        kind == "generator"
        and (stated(engine, "usefuel") == "yes" or float(stated(engine, "dispvalue")) > 0)
    )
    named = frozenset(filter(None, (stated(engine, key) for key in _MODES)))
    if not (named or followed or timed):
        return None
    wiring = bench_wiring(engine)
    clocks = {shape: shapes.read_clock(engine, shape, where) for shape in followed}
    return BenchElement(name, own, named, clocks, timed, wiring)


def _unfollowed(
    session: Session, mode: str, options: FeederOptions, stepped: list[str]
) -> list[str]:
    """Warnings of what OpenDSS would do through time and dpopf does not. The worst is refused."""
    engine, found = session.engine, []
    for name, _ in elements(engine, "vsource"):
        if shape := _shape_in(engine, _own_mode(engine, mode)):
            cause = f"the voltage of {name} follows load shape {shape}, but dpopf holds it constant"
            if options.root_voltage is None:
                raise InputError(
                    f"{session.place}: {cause}. Set feeder.root_voltage to the per-unit voltage "
                    "at which to hold the source."
                )
            found.append(cause)
    controlled = engine.ActiveCircuit.Solution.ControlMode >= 0
    inverters_vary = any(not name.startswith("generator.") for name in stepped)
    for name, _ in elements(engine, "invcontrol"):
        curtails = stated(engine, "mode") == "voltwatt" or stated(engine, "combimode") == "vv_vw"
        if curtails and controlled and inverters_vary and not options.freeze_controls:
            raise InputError(
                f"{session.place}: {name} turns solar down as the voltage rises (volt-watt), which "
                "dpopf cannot follow through time. Set feeder.freeze_controls = true to run with "
                "the solar never turned down."
            )
    if controlled and (controllers := [name for name, _ in elements(engine, *_CONTROLLERS)]):
        found.append(
            f"the controls {listing(controllers)} are not followed through time. Storage, and "
            "whatever has a shape, runs on its own settings; the rest stays as at nominal load"
        )
    for (kinds, key, value), text in _UNFOLLOWED_SETTINGS.items():
        if names := [name for name, _ in elements(engine, *kinds) if stated(engine, key) == value]:
            found.append(text.format(listing(names)))
    if curved := [name for name, _ in elements(engine, "load") if stated(engine, "cvrcurve")]:
        found.append(
            f"the CVRCurve of {listing(curved)} is not followed; CVRwatts and CVRvars hold"
        )
    if skipped := [f"Set {key}" for key in _TIMED_OPTIONS if f"set {key}" in session.skipped]:
        found.append(f"the script's {listing(skipped)} can change the loads, but is not followed")
    return [f"warning: {text}" for text in found]


def _summary(profiles: CircuitProfiles, mode: str) -> list[str]:
    notes = []
    if steps := profiles.own_steps:
        count = sum(1 for load in profiles.loads.values() if load.shape)
        count += sum(1 for one in profiles.bench.elements if one.clocks)
        which = f"{mode} shapes" if mode else "shapes (yearly, else daily, else duty; see Set Mode)"
        notes += [
            f"read: the {which} of {plural(count, 'customer')}, as {steps.steps:,} steps of "
            f"{steps.step_seconds:,} s",
            "assumed: the load shapes start at 2016-01-01 00:00 UTC, and each repeats at its end",
        ]
    edged = [one for one in profiles.shape_sets if one.clock.stepped and one.qmult is None]
    if names := listing(name for one in edged for name in one.names):
        notes.append(
            f"warning: reactive power follows the mult of {names} throughout, where OpenDSS draws "
            "none between the points of an Interpolation=Edge shape. A qmult makes them agree"
        )
    if stores := [one.name for one in profiles.bench.elements if one.name.startswith("storage.")]:
        notes.append(f"assumed: the run starts with the script's own charge in {listing(stores)}")
    return notes


def _nominal_notes(profiles: CircuitProfiles, nominal_kw: dict[str, float]) -> list[str]:
    """Notes on the elements with a `useactual` shape, given the kW that the script states."""
    if not nominal_kw:
        return []
    notes = [
        f"assumed: the nominal power of {listing(nominal_kw)} is the kW that the script states, "
        "since the peak of a useactual shape is a secret"
    ]
    means = {
        name: mean
        for one in profiles.shape_sets
        for name, mean in zip(one.names, one.mult.mean(axis=0), strict=True)
    }
    doubtful = []
    for name, kw in nominal_kw.items():
        load = profiles.loads.get(name)
        unstated = kw == _DEFAULT_KW[name.partition(".")[0]]
        if unstated or (load and load.actual and abs(means[load.shape]) > _FAR_ABOVE * abs(kw)):
            doubtful.append(name)
    if doubtful:
        notes.append(
            f"warning: the kW of {listing(doubtful)} is OpenDSS's default, or is far below the "
            "mean of the useactual shape. β, the DERs and the linear model rest on it, so give "
            "each a typical kW, chosen without its readings"
        )
    return notes
