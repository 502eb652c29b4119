"""pandapower's lines, transformers, impedances and switches as π sections on 1 MVA.

As in pandapower, a three-winding transformer is three two-winding ones around a star point.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simulator.arrays import Bools, Floats
from simulator.errors import listing
from simulator.grid.network import Phasors
from simulator.grid.readers.pandapower.buses import Buses
from simulator.grid.readers.pandapower.elements import Elements, Net, switches_of
from simulator.grid.readers.pandapower.settings import NetSettings
from simulator.grid.tree import Branch

_SWITCH_TYPE = {"line": "l", "trafo": "t", "trafo3w": "t3"}
_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "switch": ("bus", "element"),
}
_SIDES = ("hv", "mv", "lv")
# What each winding takes over as it stands.
_SHARED = (
    *("max_loading_percent", "tap_changer_type", "tap_phase_shifter"),
    *("tap_dependency_table", "tap_dependent_impedance"),
)


@dataclass(frozen=True)
class _Sections:
    """π sections: an ideal tap, the admittance `near`, the impedance, and the admittance `far`."""

    impedance: Phasors | Floats
    near: Phasors | Floats
    far: Phasors | Floats
    rating: Floats
    tap: Floats | float = 1.0
    shift: Floats | float = 0.0


def read_branches(
    net: Net, buses: Buses, windings: list[Elements], settings: NetSettings, notes: list[str]
) -> tuple[list[Branch], Phasors]:
    """The closed branches, and the MVA that all energised ones draw at each node at 1 per unit."""
    branches: list[Branch] = []
    admittance = np.zeros(buses.count, dtype=complex)
    for elements, sections in _sections(net, buses, windings, settings, notes):
        start, end = (buses.nodes_of(elements, column) for column in _ENDS[elements.kind])
        at_start, at_end = (_connected(net, buses, elements, key) for key in _ENDS[elements.kind])
        closed = at_start & at_end
        if not settings.open_branches_draw:
            at_start = at_end = closed
        z, near, far = sections.impedance, sections.near, sections.far
        tap, shift = (np.zeros(len(elements)) + value for value in (sections.tap, sections.shift))
        # A branch that is open at one end still draws its charging current at the other.
        from_start = (near + np.where(closed, 0, far / (1 + z * far))) / tap**2
        from_end = far + np.where(closed, 0, near / (1 + z * near))
        np.add.at(admittance, start[at_start], from_start[at_start])
        np.add.at(admittance, end[at_end], from_end[at_end])
        labels, rating, arm = elements.labels, sections.rating, elements.kind == "trafo3w"
        branches += [
            Branch(labels[i], start[i], end[i], z[i], rating[i], tap[i], shift[i], arm)
            for i in np.flatnonzero(closed).tolist()
        ]
        if not closed.all():
            notes.append(f"read: open at a switch, {elements.names(~closed)}")
    if admittance.any():
        notes.append("read: line charging and transformer magnetising, as shunts at the nodes")
    return branches, np.conj(admittance)


def _sections(
    net: Net, buses: Buses, windings: list[Elements], settings: NetSettings, notes: list[str]
) -> Iterator[tuple[Elements, _Sections]]:
    def in_service(elements: Elements) -> Elements:
        kind = elements.kind
        ends = np.array([buses.nodes_of(elements, column) >= 0 for column in _ENDS[kind]])
        # As in pandapower, a line to a bus out of service is a line with an open end.
        return elements.in_service(notes, ends.any(0) if kind == "line" else ends.all(0))

    lines, trafos, impedances = (
        in_service(Elements.of(net, kind, buses.table.where))
        for kind in ("line", "trafo", "impedance")
    )
    yield lines, _lines(lines, buses, settings.frequency)
    for table in (trafos, *map(in_service, windings)):
        yield table, _transformers(table, buses, settings, notes)
    loadings = [t.number("max_loading_percent", np.nan) for t in (lines, trafos, *windings)]
    if np.isnan(np.concatenate(loadings)).any():
        notes.append("assumed: a max_loading_percent of 100 where the net gives none")
    if len(impedances):
        notes.append("read: the sn_mva of an impedance as its rating, as in pandapower's OPF")
    yield impedances, _impedances(impedances)
    switches = switches_of(net, "b", buses.table.where)
    switches = switches.only(switches.flag("closed", True) & (switches.number("z_ohm", 0.0) > 0))
    yield switches, _switches(switches, buses, settings.switch_rx_ratio)


def _connected(net: Net, buses: Buses, elements: Elements, column: str) -> Bools:
    """Whether the end of each element that `column` names is closed onto a bus in service."""
    live = buses.nodes_of(elements, column) >= 0
    if elements.kind not in _SWITCH_TYPE:
        return live
    switches = switches_of(net, _SWITCH_TYPE[elements.kind], elements.where)
    switches = switches.only(~switches.flag("closed", True))
    opened = set(zip(switches.number("element"), switches.number("bus"), strict=True))
    ends = zip(elements.frame.index, elements.number(column), strict=True)
    return live & np.array([end not in opened for end in ends], dtype=bool)


def _allowed(elements: Elements) -> Floats:
    """The multiple of one unit's rating that the element may carry."""
    loading = elements.number("max_loading_percent", 100.0) / 100
    share = elements.positive("parallel", 1.0) * elements.positive("df", 1.0)
    return share * np.where(loading == 0, np.inf, loading)


def _lines(lines: Elements, buses: Buses, frequency: float) -> _Sections:
    kv = buses.kv_of(lines, "from_bus")
    length, parallel = lines.number("length_km"), lines.positive("parallel", 1.0)
    lines.refuse(length < 0, "length_km is negative. Give 0 or more.")
    ohms = (lines.number("r_ohm_per_km") + 1j * lines.number("x_ohm_per_km")) * length / parallel
    susceptance = 2 * np.pi * frequency * lines.number("c_nf_per_km", 0.0) * 1e-9
    siemens = (lines.number("g_us_per_km", 0.0) * 1e-6 + 1j * susceptance) * length * parallel
    current = lines.number("max_i_ka", 0.0)
    rating = np.sqrt(3) * kv * np.where(current == 0, np.inf, current) * _allowed(lines)
    return _Sections(ohms / kv**2, siemens * kv**2 / 2, siemens * kv**2 / 2, rating)


def _transformers(
    trafos: Elements, buses: Buses, settings: NetSettings, notes: list[str]
) -> _Sections:
    high, low, shift = _tapped_voltages(trafos, settings, notes)
    high, low = high / buses.kv_of(trafos, "hv_bus"), low / buses.kv_of(trafos, "lv_bus")
    size, parallel = trafos.positive("sn_mva"), trafos.positive("parallel", 1.0)
    total, real = trafos.number("vk_percent") / 100, trafos.number("vkr_percent") / 100
    trafos.refuse(np.abs(real) > np.abs(total), "vkr_percent is above vk_percent. Correct one.")
    z = (real + 1j * np.sign(total) * np.sqrt(total**2 - real**2)) * low**2 / (size * parallel)
    iron, no_load = trafos.number("pfe_kw", 0.0) / 1e3, trafos.number("i0_percent", 0.0) / 100
    y = (iron - 1j * np.sqrt(np.maximum((no_load * size) ** 2 - iron**2, 0))) * parallel / low**2
    near = far = y / 2
    if settings.t_model:
        upper = z.real * trafos.number("leakage_resistance_ratio_hv", 0.5)
        upper = upper + 1j * z.imag * trafos.number("leakage_reactance_ratio_hv", 0.5)
        lower = z - upper
        z = z + upper * lower * y
        solid = z == 0
        near, far = (
            np.where(solid, y / 2, y * arm / np.where(solid, 1, z)) for arm in (lower, upper)
        )
    return _Sections(z, near, far, size * _allowed(trafos), high / low, shift)


def _tapped_voltages(
    trafos: Elements, settings: NetSettings, notes: list[str]
) -> tuple[Floats, Floats, Floats]:
    """Each winding's rated kV at its tap position, and the phase shift in degrees."""
    trafos.refuse(
        trafos.flag("tap_dependency_table") | trafos.flag("tap_dependent_impedance"),
        "its values come from a table by tap position, which is not read. Enter the values at "
        "its present position, and set tap_dependency_table to False.",
    )
    kv = {"hv": trafos.positive("vn_hv_kv"), "lv": trafos.positive("vn_lv_kv")}
    shift = trafos.number("shift_degree", 0.0)
    for tap in ("tap", "tap2"):
        steps = _tap_steps(trafos, tap, tuple(kv), notes)
        change = steps * trafos.number(f"{tap}_step_percent", 0.0) / 100
        degrees = trafos.number(f"{tap}_step_degree", 0.0)
        kind = trafos.words(f"{tap}_changer_type")
        ideal = (kind == "Ideal") | trafos.flag(f"{tap}_phase_shifter")
        old_style = settings.before_version_3 or f"{tap}_phase_shifter" in trafos.frame
        untyped_applies = settings.all_taps or (
            old_style and f"{tap}_changer_type" not in trafos.frame
        )
        applied = np.isin(kind, ("Ratio", "Symmetrical")) | (untyped_applies & ~ideal)
        if (skipped := (change != 0) & ~applied & ~ideal).any():
            notes.append(
                f"ignored: the tap position of {trafos.names(skipped)}, as in pandapower, since "
                f"it has no {tap}_changer_type that sets a ratio; feeder.all_taps = true applies it"
            )
        factor = 1 + np.where(applied, change, 0) * np.exp(1j * np.radians(degrees))
        ideal_shift = np.where(degrees != 0, steps * degrees, np.degrees(change))
        tap_shift = np.where(ideal, ideal_shift, np.angle(factor, deg=True))
        side = trafos.words(f"{tap}_side")
        for winding, direction in (("hv", 1), ("lv", -1)):
            kv[winding] = kv[winding] * np.where(side == winding, np.abs(factor), 1)
            shift = shift + np.where(side == winding, direction * tap_shift, 0)
    return kv["hv"], kv["lv"], shift


def _tap_steps(trafos: Elements, tap: str, sides: tuple[str, ...], notes: list[str]) -> Floats:
    """How far "tap" or "tap2" stands from neutral, or 0 where that has no defined effect."""
    position, neutral = (trafos.number(f"{tap}_{key}", np.nan) for key in ("pos", "neutral"))
    has_step = trafos.flag(f"{tap}_step_percent") | trafos.flag(f"{tap}_step_degree")
    side = trafos.words(f"{tap}_side")
    defined = has_step & ~np.isnan(neutral) & np.isin(side, sides)
    steps = np.nan_to_num(position - np.nan_to_num(neutral))
    if (undefined := (steps != 0) & ~defined).any():
        notes.append(
            f"ignored: the {tap}_pos of {trafos.names(undefined)}, as in pandapower, since it "
            f"lacks a {tap}_side, {tap}_neutral or {tap}_step_percent"
        )
    return np.where(defined, steps, 0)


def _impedances(elements: Elements) -> _Sections:
    size = elements.positive("sn_mva")
    forward, backward = (
        elements.number(f"r{way}_pu") + 1j * elements.number(f"x{way}_pu") for way in ("ft", "tf")
    )
    elements.refuse(
        ~np.isclose(forward, backward, atol=0),
        "its impedance differs by direction, which cannot be modelled. Make the two equal.",
    )
    near, far = (
        (elements.number(f"g{end}_pu", 0.0) + 1j * elements.number(f"b{end}_pu", 0.0)) * size
        for end in "ft"
    )
    return _Sections(forward / size, near, far, size)


def _switches(switches: Elements, buses: Buses, rx_ratio: float) -> _Sections:
    direction = (rx_ratio + 1j) / abs(rx_ratio + 1j)
    impedance = switches.number("z_ohm") * direction / buses.kv_of(switches) ** 2
    none = np.zeros(len(switches), dtype=complex)
    return _Sections(impedance, none, none, np.full(len(switches), np.inf))


def star_points(
    net: Net, where: str, settings: NetSettings, notes: list[str]
) -> tuple[Elements, list[Elements]]:
    """net.bus with a row added for each star point, and the windings on each of the three sides."""
    buses, trafos = Elements.of(net, "bus", where), Elements.of(net, "trafo3w", where)
    if not len(trafos := trafos.in_service(notes)):
        return buses, []
    notes.append(f"read: {listing(trafos.labels)} as three lines that meet at an added node")
    ends = np.array([trafos.rows_in(f"{side}_bus", buses) for side in _SIDES])
    stars = int(buses.frame.index.max()) + 1 + np.arange(len(trafos))
    kv = buses.positive("vn_kv")
    low, high = buses.number("min_vm_pu", 0.0), buses.number("max_vm_pu", 2.0)
    columns = {
        "name": [*buses.text("name"), *(f"trafo3w {index} star" for index in trafos.frame.index)],
        "vn_kv": np.r_[kv, kv[ends[0]]],
        "in_service": np.r_[buses.flag("in_service", True), np.ones(len(trafos), dtype=bool)],
        # A star point is no real bus, so it has the loosest limits of the three.
        "min_vm_pu": np.r_[low, low[ends].min(axis=0)],
        "max_vm_pu": np.r_[high, high[ends].max(axis=0)],
    }
    frame = pd.DataFrame(columns, index=[*buses.frame.index, *stars])
    return Elements("bus", frame, where), _windings(trafos, stars.astype(float), settings, notes)


def _windings(
    trafos: Elements, stars: Floats, settings: NetSettings, notes: list[str]
) -> list[Elements]:
    size = np.array([trafos.positive(f"sn_{side}_mva") for side in _SIDES])
    total, real = (
        np.array([trafos.number(f"{part}_{side}_percent") for side in _SIDES])
        for part in ("vk", "vkr")
    )
    trafos.refuse((np.abs(real) > np.abs(total)).any(0), "a vkr is above its vk. Correct one.")
    # The rows are measured hv–mv, mv–lv and lv–hv, each on the smaller rating of its pair.
    pairs = (real + 1j * np.sqrt(total**2 - real**2)) / np.minimum(size, np.roll(size, -1, axis=0))
    arms = (pairs.sum(axis=0) / 2 - np.roll(pairs, -1, axis=0)) * size
    losses = np.array([side or settings.loss_side for side in trafos.text("loss_side")], dtype=str)
    trafos.refuse(~np.isin(losses, (*_SIDES, "star")), "loss_side must be hv, mv, lv or star.")

    windings = []
    for side, arm, rating in zip(_SIDES, arms, size, strict=True):
        upper = side == "hv"
        at_star = upper & (losses == "star")
        magnetised = (losses == side) | at_star
        columns = {
            "name": [f"{name} {side} winding" for name in trafos.text("name")],
            "hv_bus": trafos.number("hv_bus") if upper else stars,
            "lv_bus": stars if upper else trafos.number(f"{side}_bus"),
            "sn_mva": rating,
            "vn_hv_kv": trafos.positive("vn_hv_kv"),
            "vn_lv_kv": trafos.positive(f"vn_{side}_kv"),
            "vk_percent": np.copysign(np.abs(arm), arm.imag),
            "vkr_percent": arm.real,
            "pfe_kw": np.where(magnetised, trafos.number("pfe_kw", 0.0), 0),
            "i0_percent": np.where(magnetised, trafos.number("i0_percent", 0.0), 0),
            "leakage_resistance_ratio_hv": np.where(at_star, 1.0, 0.5),
            "leakage_reactance_ratio_hv": np.where(at_star, 1.0, 0.5),
            **_tap(trafos, side, settings.all_taps, notes),
            **{column: trafos.cells(column) for column in _SHARED if column in trafos.frame},
        }
        frame = pd.DataFrame(columns, index=trafos.frame.index)
        windings.append(Elements("trafo3w", frame, trafos.where))
    return windings


def _tap(trafos: Elements, side: str, all_taps: bool, notes: list[str]) -> dict[str, object]:
    """The winding's tap as a single step from neutral. At the star point its ratio is inverted."""
    steps = _tap_steps(trafos, "tap", _SIDES, notes)
    inner, degrees = trafos.flag("tap_at_star_point"), trafos.number("tap_step_degree", np.nan)
    if (skipped := inner & np.isnan(degrees) & (steps != 0) & (not all_taps)).any():
        notes.append(
            f"ignored: the tap position of {trafos.names(skipped)}, as in pandapower, since it is "
            "at the star point and has no tap_step_degree; feeder.all_taps = true applies it"
        )
    steps, angle = np.where(skipped, 0, steps), np.radians(np.nan_to_num(degrees))
    change = steps * trafos.number("tap_step_percent", 0.0) / 100 * np.exp(1j * angle)
    change = np.where(inner, 1 / (1 + change) - 1, change)
    own = trafos.words("tap_side") == side
    return {
        "tap_side": np.where(inner == (side == "hv"), "lv", "hv"),
        "tap_pos": np.where(own & (np.abs(change) > 0), 1.0, 0.0),
        "tap_neutral": 0.0,
        "tap_step_percent": 100 * np.abs(change),
        "tap_step_degree": np.angle(change, deg=True),
    }
