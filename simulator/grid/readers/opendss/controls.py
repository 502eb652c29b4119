"""A solved circuit's controls: the regulators that the model follows, and notes on the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from simulator.arrays import Ints
from simulator.errors import listing
from simulator.grid.network import GROUND, NO_REGULATORS, Network, Phasors, Regulators
from simulator.grid.readers.opendss.engine import Engine, elements, phasors, stated
from simulator.grid.readers.opendss.rules import CONTROLS

_NUMBERS = ("vreg", "band", "ptratio", "remoteptratio", "ctprim", "r", "x", "ldc_z", "vlimit")
_MEASURING = ("voltage", "current", "kvar", "powerfactor")  # capacitor controls that need no clock


@dataclass(frozen=True)
class _Regulator:
    """One row of `Regulators`, with its own transformer's conductors."""

    name: str
    transformer: str
    tap: float
    tap_step: float
    tap_room: tuple[float, float]
    direction: int
    set_point: float
    band: float
    sensed_ends: tuple[int, int]
    sensed_conductor: int
    compensation: complex
    wires: Ints
    tapped: Ints
    admittance: Phasors


def stop_unfollowed(engine: Engine, freeze: bool) -> tuple[list[str], list[str]]:
    """Commands that leave only the followed controls at work, and notes on all of them.

    Each control that stays at work must act on the present power flow alone, so that a step of
    an AC check depends on no earlier one.
    """
    circuit = engine.ActiveCircuit
    controls = [name for name, _ in elements(engine, *CONTROLS)]
    regulators = [name for name in controls if name.startswith("regcontrol.")]
    taps = {name: _tap_note(engine, name) for name in regulators}
    banks = [f"{bank.Name} {'on' if bank.States.any() else 'off'}" for bank in circuit.Capacitors]
    switches = [name for name in controls if name.startswith("swtcontrol.")]
    held = {
        "assumed: capacitors frozen as at nominal load": banks,
        "assumed: switches frozen as at nominal load": switches,
    }
    if freeze or circuit.Solution.ControlMode < 0:
        notes = {"assumed: taps frozen as at nominal load": list(taps.values()), **held}
        return [f'disable "{name}"' for name in controls], _listed(notes)

    faults = _unfollowed_regulators(engine, regulators)
    followed = [name for name in regulators if name not in faults]
    switched = [
        name for name, _ in elements(engine, "capcontrol") if stated(engine, "type") in _MEASURING
    ]
    commands = [f'disable "{name}"' for name in controls if name not in {*followed, *switched}]
    commands += [f'edit "{name}" deadtime=0' for name in switched]

    one_way, limited = [], []
    for name in followed:
        circuit.SetActiveElement(name)
        if _reverses(engine):
            one_way.append(name)
            commands.append(f'edit "{name}" reversible=no cogen=no')
        if float(stated(engine, "vlimit")) > 0:
            limited.append(name)
    timed = [name for name in controls if name.startswith("capcontrol.") and name not in switched]
    notes = {
        "read: regulators that hold their voltages, with these taps at nominal load": [
            taps[name] for name in followed
        ],
        **held,
        "warning: these taps stay as at nominal load, in run.ac too": [
            f"{taps[name]} ({fault})" for name, fault in faults.items()
        ],
        "warning: these regulators keep their forward settings when power flows back": one_way,
        "warning: only run.ac applies the VLimit of": limited,
        "warning: capacitors stay as at nominal load, which can move voltages by a few percent at "
        "other loads; only run.ac works these controls": switched,
        "warning: these controls go by the clock, and never switch their capacitors here": timed,
    }
    return commands, _listed(notes)


def _listed(notes: dict[str, list[str]]) -> list[str]:
    """Each note that concerns anything, with the names that it concerns."""
    return [f"{text}: {listing(names)}" for text, names in notes.items() if names]


def protection_notes(engine: Engine, names: list[str]) -> list[str]:
    """Notes on the fuses, relays and reclosers, which were disabled before they could trip."""
    if not names:
        return []
    circuit, overloaded = engine.ActiveCircuit, []
    for name in names:
        if name.startswith("fuse."):
            circuit.SetActiveElement(name)
            rating = float(stated(engine, "ratedcurrent"))
            circuit.SetActiveElement(stated(engine, "monitoredobj"))
            element = circuit.ActiveCktElement
            if element.Enabled and np.abs(phasors(element.Currents)).max() > rating:
                overloaded.append(name)
    notes = [f"assumed: no fuse, relay or recloser ever trips: {listing(names)}"]
    if overloaded:
        notes.append(
            f"warning: nominal load is above the rated current of {listing(overloaded)}, which "
            "OpenDSS might blow and dpopf never does"
        )
    return notes


def _tap_note(engine: Engine, name: str) -> str:
    controls = engine.ActiveCircuit.RegControls
    controls.Name = name.partition(".")[2]
    return f"{controls.Name} at {controls.TapNumber:+d}"


def _reverses(engine: Engine) -> bool:
    return "yes" in (stated(engine, "reversible"), stated(engine, "cogen"))


def _unfollowed_regulators(engine: Engine, names: list[str]) -> dict[str, str]:
    """Why each regulator that the model cannot follow is frozen."""
    circuit, faults, taken = engine.ActiveCircuit, {}, set()
    transformers = {name for name, _ in elements(engine, "transformer")}
    for name in names:
        circuit.SetActiveElement(name)
        transformer, winding = stated(engine, "transformer"), int(stated(engine, "winding"))
        reverses, moves = _reverses(engine), int(stated(engine, "maxtapchange")) > 0
        if f"transformer.{transformer}" not in transformers:
            faults[name] = "on an autotransformer, or on one that is switched off"
            continue
        circuit.SetActiveElement(f"transformer.{transformer}")
        element = circuit.ActiveCktElement
        taken_in = phasors(element.Powers).reshape(-1, element.NumConductors)[winding - 1].sum()
        if not moves:
            faults[name] = "its MaxTapChange is 0"
        elif np.abs(element.Voltages).max() < 1:
            faults[name] = "no voltage reaches it"
        elif transformer in taken:
            faults[name] = "the second control of its transformer"
        elif reverses and taken_in.real > 0:
            faults[name] = "power flows back through it"
        else:
            taken.add(transformer)
    return faults


def read_regulators(engine: Engine, network: Network, wire_of: Ints) -> Regulators:
    """The regulators that are at work. `wire_of` gives the wire for each of OpenDSS's nodes."""
    found = [
        _regulator(engine, name, wire_of, network.voltage)
        for name in [name for name, _ in elements(engine, "regcontrol")]
    ]
    if not found:
        return NO_REGULATORS
    branch_of = {
        (name.rpartition(".")[0], wire): branch
        for branch, (name, wire) in enumerate(
            zip(network.branches, network.branch_wire, strict=True)
        )
    }
    branches, owners = [], []
    for number, one in enumerate(found):
        for conductor, wire in enumerate(one.wires):
            measured = conductor < len(one.tapped)  # flows are those into the first terminal
            key = (f"transformer.{one.transformer}", wire)
            branches.append(branch_of.get(key, -1) if measured else -1)
            owners.append(number if conductor in one.tapped else -1)
    admittance = sparse.block_diag([one.admittance for one in found], format="coo")
    first = np.cumsum([0, *(len(one.wires) for one in found[:-1])])

    def column(field: str) -> Any:
        return np.array([getattr(one, field) for one in found])

    return Regulators(
        names=tuple(one.name for one in found),
        tap=column("tap"),
        tap_step=column("tap_step"),
        tap_room=column("tap_room"),
        direction=column("direction"),
        set_point=column("set_point"),
        band=column("band"),
        sensed_ends=column("sensed_ends"),
        sensed_conductor=first + column("sensed_conductor"),
        compensation=column("compensation"),
        conductor_wire=np.concatenate([one.wires for one in found]),
        conductor_regulator=np.array(owners),
        conductor_branch=np.array(branches),
        admittance=admittance.data,
        admittance_at=np.column_stack(admittance.coords),
    )


def _regulator(engine: Engine, name: str, wire_of: Ints, voltage: Phasors) -> _Regulator:
    circuit, kv = engine.ActiveCircuit, np.r_[voltage, 0]
    circuit.SetActiveElement(name)
    setting = {key: float(stated(engine, key)) for key in _NUMBERS}
    watched, winding = int(stated(engine, "winding")), int(stated(engine, "tapwinding"))
    choice, remote = stated(engine, "ptphase"), stated(engine, "bus")
    remote_wires = wire_of[circuit.ActiveCktElement.NodeRef]

    transformer = circuit.Transformers
    transformer.Name = stated(engine, "transformer")
    element = circuit.ActiveCktElement
    wires, count = wire_of[element.NodeRef], element.NumConductors
    transformer.Wdg = watched
    own = wires[(watched - 1) * count : watched * count]
    # Each phase of the winding ends at the neutral, or in a delta at one of the other phases.
    across = phasors(transformer.WdgVoltages) / 1e3
    ends = [np.abs(kv[own[k]] - kv[own] - size).argmin() for k, size in enumerate(across)]
    pairs = [(own[k], own[end]) for k, end in enumerate(ends)]
    if remote:
        pairs = [(remote_wires[0], remote_wires[1] if transformer.IsDelta else GROUND)]
    sensed = np.array([kv[a] - kv[b] for a, b in pairs])
    by_size = {"max": np.abs(sensed).argmax(), "min": np.abs(sensed).argmin()}
    phase = int(by_size[choice] if choice in by_size else min(int(choice), len(pairs)) - 1)
    conductor = (watched - 1) * count + phase

    ratio = setting["remoteptratio" if remote else "ptratio"]
    drop = 0j if remote else complex(setting["r"], setting["x"])
    if setting["ldc_z"] and not remote:  # takes magnitudes, so it acts as if in phase
        current = phasors(element.Currents)[conductor]
        drop = -setting["ldc_z"] * np.exp(1j * (np.angle(sensed[phase]) - np.angle(current)))

    transformer.Wdg = winding
    tap, step = transformer.Tap, (transformer.MaxTap - transformer.MinTap) / transformer.NumTaps
    return _Regulator(
        name=name.partition(".")[2],
        transformer=transformer.Name.lower(),
        tap=tap,
        tap_step=step,
        tap_room=((transformer.MinTap - tap) / step, (transformer.MaxTap - tap) / step),
        direction=1 if winding == watched else -1,
        set_point=setting["vreg"] * ratio / 1e3,
        band=setting["band"] * ratio / 1e3,
        sensed_ends=pairs[phase],
        sensed_conductor=conductor,
        compensation=drop * ratio / setting["ctprim"],
        wires=wires,
        tapped=np.arange((winding - 1) * count, winding * count),
        admittance=phasors(element.Yprim).reshape(len(wires), -1).T,
    )
