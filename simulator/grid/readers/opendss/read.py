"""A master file as a feeder: run it, solve it at nominal load, and read off its network."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from simulator.arrays import Floats
from simulator.errors import InputError, listing, plural
from simulator.grid.checks import check_size
from simulator.grid.feeder import Feeder
from simulator.grid.network import Network, Script
from simulator.grid.readers.opendss.circuit import read_network, sides, three_phases
from simulator.grid.readers.opendss.controls import protection_notes, stop_unfollowed
from simulator.grid.readers.opendss.customers import Customer, disable_opened, read_customers
from simulator.grid.readers.opendss.elements import read_elements
from simulator.grid.readers.opendss.engine import as_input_error, elements, phasors, private_engine
from simulator.grid.readers.opendss.rules import SERIES
from simulator.grid.readers.opendss.script import Session
from simulator.grid.readers.options import FeederOptions
from simulator.grid.regulators import TapEquations
from simulator.grid.tree import DEFAULT_COST, DEFAULT_V_MAX, DEFAULT_V_MIN

_TOLERANCE = 1e-8  # per unit
_AT_WORK = "set controlmode=static"  # for the controls that are left on
_DEFAULT_AMPS = 400.0  # what OpenDSS gives a line that has no rating
_HEADROOM = 1.5  # over the nominal current, where a rating that nobody stated is too low


def read_opendss(path: Path, options: FeederOptions) -> Feeder:
    """`root_voltage` and `load_scale` move the point about which the model is linear."""
    if options.open_between:
        raise InputError(f"{path}: feeder.open_between does not apply. Use OpenDSS's Open command.")
    with private_engine() as (engine, scratch), as_input_error(str(path)):
        session = Session(engine, scratch, options.encoding, path.parent)
        session.run(path)
        session.place, session.folder = str(path), path.parent
        if not engine.NumCircuits:
            raise InputError(f"{path} has no New Circuit. Give the OpenDSS master file, which has.")
        notes = session.warnings + disable_opened(session)
        profiles, shape_notes = read_elements(session, options)
        engine = session.engine  # a new one, which has seen no load shape
        notes += _settle(session, options)
        customers = _supplied(read_customers(engine), options, notes, session)
        notes += _freeze(session, customers, options)
        notes += protection_notes(engine, session.protection)
        network, amps = read_network(engine, customers)
        engine.ActiveCircuit.Vsources.Name = "source"
        root_voltage = engine.ActiveCircuit.Vsources.pu
        data = session.files_read(session.commands)
    _check_bases(network, path)
    nodes = ("vsource.source", *(one.name for one in customers))
    if twice := [name for name, times in Counter(nodes + network.branches).items() if times > 1]:
        raise InputError(f"{path}: two flows would be called {listing(twice)}. Rename the load.")
    notes += _taps_at_end(network)
    rating = _ratings(network, amps, session.rated, notes)
    script = Script((*session.commands, _AT_WORK), data, tuple(one.load for one in customers))

    # `apply_options` scales the loads, so they are handed over as the script has them.
    is_load = np.array([False, *(one.is_load and one.drawn.real >= 0 for one in customers)])
    scale, drawn = options.load_scale, network.drawn
    root, lines = np.arange(len(drawn)) == 0, len(customers) + len(rating)
    return Feeder(
        name=engine.ActiveCircuit.Name,
        nodes=nodes,
        parent=np.where(root, -1, 0),
        root_voltage=root_voltage,
        resistance=np.zeros(lines),
        reactance=np.zeros(lines),
        rating=np.r_[np.full(len(customers), np.inf), rating],
        tap=np.ones(lines),
        load_p=np.where(is_load, drawn.real / scale, 0.0),
        load_q=drawn.imag / scale,
        solar_p=np.where(is_load, 0.0, 0 - drawn.real),
        shunt_p=np.zeros(len(root)),
        shunt_q=np.zeros(len(root)),
        v_min=np.where(network.limited, DEFAULT_V_MIN, 0.0),
        v_max=np.where(network.limited, DEFAULT_V_MAX, np.inf),
        p_min=np.where(root, -np.inf, 0.0),
        p_max=np.where(root, np.inf, 0.0),
        q_min=np.where(root, -np.inf, 0.0),
        q_max=np.where(root, np.inf, 0.0),
        tan_phi=np.zeros(len(root)),
        cost=np.where(root, DEFAULT_COST, 0.0),
        notes=(*_summary(session, network, customers), *shape_notes, *notes),
        files=tuple(session.files),
        profiles=profiles.for_customers(customers),
        network=replace(network, script=script),
    )


def _settle(session: Session, options: FeederOptions) -> list[str]:
    """Solve the circuit as the script leaves it, with its controls at work."""
    engine, notes = session.engine, []
    circuit = engine.ActiveCircuit
    if options.root_voltage:
        session.send(f"edit vsource.source pu={options.root_voltage!r}")
    if options.load_scale != 1:
        session.send(f"set loadmult={circuit.Solution.LoadMult * options.load_scale!r}")
    session.send(f"set maxiterations={max(circuit.Solution.MaxIterations, 100)}")
    _solve(session)
    if any(bus.kVBase == 0 and bus.Voltages.any() for bus in circuit.Buses):
        if not any(command.startswith("set voltagebases") for command in session.commands):
            raise InputError(
                f"{session.place}: the circuit has no voltage bases, so nothing is per unit. Add "
                "Set VoltageBases=[...] with each level's line-to-line kV, then CalcVoltageBases."
            )
        session.send("calcvoltagebases")
        _solve(session)
    notes += _rebase_deltas(session)
    beside = sorted(p.name for p in session.folder.iterdir() if p.stem.lower() == "buscoords")
    if beside and not session.coordinates and not any(bus.Coorddefined for bus in circuit.Buses):
        session.coordinates.append(f"buscoords {session.copy(beside[0])}")
        notes.append(f"assumed: the buses' coordinates are those in {beside[0]}")
    return notes


def _rebase_deltas(session: Session) -> list[str]:
    """OpenDSS picks a bus's level by one voltage to ground, which in a delta can be anything."""
    circuit = session.engine.ActiveCircuit
    if not _better_bases(circuit):
        return []
    # With no load, a bus whose voltage has collapsed cannot pass for one of a lower level.
    solution, load_mult = circuit.Solution, circuit.Solution.LoadMult
    solution.LoadMult, session.engine.YMatrix.LoadsNeedUpdating = 0, True
    solution.SolveNoControl()
    found = _better_bases(circuit)
    solution.LoadMult = load_mult
    for name, kv in found.items():
        session.send(f'setkvbase bus="{name}" kvll={kv}')
    _solve(session)
    levels = listing(f"{kv:g} kV at {name}" for name, kv in found.items())
    return [f"assumed: bases that fit the line-to-line voltages: {levels}"] if found else []


def _better_bases(circuit: Any) -> dict[str, float]:
    """The listed kV that fits each bus whose own base is far from its line-to-line voltages."""
    buses, bases = circuit.AllBusNames, circuit.Settings.VoltageBases
    phases = three_phases(circuit.AllNodeNames, buses)
    (whole,) = np.nonzero((phases >= 0).all(axis=1))
    across = sides(phasors(circuit.AllBusVolts)[phases[whole]] / 1e3).mean(axis=1)
    nearest = bases[np.abs(bases - across[:, None]).argmin(axis=1)]
    found = {}
    for k, kv, level in zip(whole.tolist(), across.tolist(), nearest.tolist(), strict=True):
        own = 3**0.5 * circuit.Buses(k).kVBase
        if own and not 2 / 3 < kv / own < 3 / 2 and abs(kv - level) < level / 5:
            found[buses[k]] = level
    return found


def _solve(session: Session) -> None:
    session.solve()
    circuit = session.engine.ActiveCircuit
    if not (circuit.Solution.Converged and np.isfinite(circuit.AllBusVmag).all()):
        lowest = circuit.AllNodeNames[np.argmin(np.nan_to_num(circuit.AllBusVmagPu))]
        raise InputError(
            f"{session.place}: OpenDSS's power flow does not converge at nominal load in "
            f"{circuit.Solution.MaxIterations} iterations; the voltage is lowest at {lowest}. "
            "Check the loads and impedances there, and their units."
        )


def _supplied(
    customers: list[Customer], options: FeederOptions, notes: list[str], session: Session
) -> list[Customer]:
    if cut := [one for one in customers if not one.supplied]:
        names = listing(one.name for one in cut)
        if not options.drop_unsupplied:
            raise InputError(
                f"{session.place}: no voltage reaches {names}. {_why_cut(session, cut)}"
            )
        notes.append(f"ignored: {names}, which no voltage reaches")
        for one in cut:
            session.send(f'edit "{one.element}" kw=0 kvar=0' if one.is_load else one.freezing()[0])
    if len(cut) == len(customers):
        raise InputError(f"{session.place}: the circuit supplies no load. Add one with New Load.")
    check_size(len(customers) - len(cut) + 1, session.place)
    return [one for one in customers if one.supplied]


def _why_cut(session: Session, cut: list[Customer]) -> str:
    circuit = session.engine.ActiveCircuit
    circuit.Vsources.Name = "source"
    if (own := circuit.Vsources.Frequency) != circuit.Solution.Frequency:
        return (
            f"The source is at {own:g} Hz, and the circuit at {circuit.Solution.Frequency:g} Hz. "
            "Put Set DefaultBaseFrequency before New Circuit."
        )
    opened = [
        name
        for name, element in elements(session.engine, *SERIES)
        if any(element.IsOpen(terminal + 1, 0) for terminal in range(element.NumTerminals))
    ]
    buses = listing(dict.fromkeys(".".join(map(str, (one.bus, *one.conductors))) for one in cut))
    switches = f", and the open {listing(opened)}" if opened else ""
    return (
        f"Check what leads to each phase of {buses}{switches}, or leave these customers out with "
        "feeder.drop_unsupplied = true."
    )


def _freeze(session: Session, customers: list[Customer], options: FeederOptions) -> list[str]:
    """Stop unfollowed controls, put a plain load in each customer's place, and solve closely."""
    engine = session.engine
    circuit = engine.ActiveCircuit
    stopping, notes = stop_unfollowed(engine, options.freeze_controls)
    before = dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True))
    loose = circuit.Solution.Tolerance
    session.send(f"set controlmode=off loadmult=1 algorithm=normal tolerance={_TOLERANCE}")
    for command in [*stopping, *(command for one in customers for command in one.freezing())]:
        session.send(command)
    session.send("solve")
    if not circuit.Solution.Converged:  # rounding can shake an ungrounded part by more than that
        session.send(f"set tolerance={loose!r} miniterations=10")
        _solve(session)
    for command in session.coordinates:
        session.send(command)
    after = zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True)
    if (moved := max(abs(size - before.get(name, size)) for name, size in after)) > 1e-4:
        notes.append(f"assumed: the frozen circuit, up to {moved:.2g} pu from the script's own")
    return notes


def _taps_at_end(network: Network) -> list[str]:
    regulators = network.regulators
    at_rest = np.zeros((1, len(regulators)))
    shortfall = np.abs(TapEquations(network).shortfall(network.voltage[None], at_rest)[0])
    return [
        f"warning: at nominal load the tap of regulator {name} is at its end, with its voltage "
        f"{short / set_point:.1%} from the set-point. Stored voltages allow for that, but plans "
        "rest on voltages that can be wrong by as much"
        for name, short, band, set_point in zip(
            regulators.names, shortfall, regulators.band, regulators.set_point, strict=True
        )
        if short > band
    ]


def _check_bases(network: Network, path: Path) -> None:
    size = np.zeros(len(network.buses))
    wires = slice(len(network.voltage))
    np.maximum.at(size, network.point_bus[wires], np.abs(network.voltage) / network.point_kv[wires])
    for bus in network.node_bus[np.abs(np.log(size[network.node_bus] + 1e-9)) > np.log(2)]:
        raise InputError(
            f"{path}: bus {network.buses[bus]} is at {size[bus]:.3g} pu at nominal load. Add its "
            "level to Set VoltageBases or use SetkVBase, or check the impedances that lead to it."
        )


def _ratings(network: Network, amps: Floats, rated: set[str], notes: list[str]) -> Floats:
    """MVA on each phase: the normal amperes at the nominal solution's voltage."""
    names = np.array([name.rpartition(".")[0] for name in network.branches])
    unstated, is_line = ~np.isin(names, list(rated)), np.char.startswith(names, "line.")
    default = unstated & is_line & (amps == _DEFAULT_AMPS)
    carried = np.abs(network.branch_current) * 1e3
    # The solvers keep flows inside a 12-gon, which is up to 3.5% short of the circle.
    room = np.select([default, unstated & ~is_line], [_HEADROOM, 1.04])
    raised = room * carried > amps
    if count := len(set(names[default])):
        notes.append(
            f"assumed: OpenDSS's default of 400 A on {plural(count, 'line')} with no rating"
        )
    if raised.any():
        notes.append(
            f"assumed: a rating of {_HEADROOM:g} times the nominal current where OpenDSS's default "
            f"leaves no room, on {listing(dict.fromkeys(names[raised]))}; normamps or normhkva "
            "states one"
        )
    kv = np.abs(network.voltage[network.branch_wire])
    return np.where(raised, _HEADROOM * carried, amps) * kv / 1e3


def _summary(session: Session, network: Network, customers: list[Customer]) -> list[str]:
    kinds = Counter(one.element.partition(".")[0] for one in customers)
    notes = [
        f"read: an OpenDSS circuit of {len(network.buses):,} buses and {len(network.voltage):,} "
        f"voltages, with {listing(plural(count, kind) for kind, count in kinds.items())}",
        "assumed: flows and squared voltages are linear about OpenDSS's solution at nominal load",
        "assumed: a customer's DER or battery shares its load's connection and voltage model",
        f"assumed: voltage limits of {DEFAULT_V_MIN} to {DEFAULT_V_MAX} pu on each live phase",
        f"assumed: power from the substation costs ${DEFAULT_COST:g}/MWh",
    ]
    if floating := [network.buses[k] for k in np.unique(network.point_bus[len(network.voltage) :])]:
        notes.append(f"assumed: limits are line to line in the delta at {listing(floating)}")
    touched = np.isin(np.arange(len(network.voltage)), network.admittance_at)
    if loose := [network.points[wire] for wire in np.flatnonzero(~touched)]:
        notes.append(
            f"warning: only loads or generators are connected to {listing(loose)}. Such a neutral "
            "is held at its voltage at nominal load; a Reactor to ground gives it an impedance"
        )
    if generators := [one.name for one in customers if not one.is_load]:
        notes.append(f"assumed: uncontrolled, and behind no load's meter: {listing(generators)}")
    if session.skipped:
        notes.append(f"ignored: in the script, {listing(session.skipped, most=40)}")
    return notes
