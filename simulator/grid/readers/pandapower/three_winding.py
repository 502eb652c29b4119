"""A three-winding transformer as pandapower models it: three two-winding ones around a star."""

import numpy as np
import pandas as pd

from simulator.arrays import Floats
from simulator.grid.readers.pandapower.branches import tap_steps
from simulator.grid.readers.pandapower.elements import Elements, Net
from simulator.grid.readers.pandapower.settings import NetSettings

_SIDES = ("hv", "mv", "lv")
# What each winding takes over as it stands.
_SHARED = (
    *("max_loading_percent", "tap_changer_type", "tap_phase_shifter"),
    *("tap_dependency_table", "tap_dependent_impedance"),
)


def star_points(
    net: Net, where: str, settings: NetSettings, notes: list[str]
) -> tuple[Elements, list[Elements]]:
    """net.bus with a row added for each star point, and the windings on each of the three sides."""
    buses, trafos = Elements.of(net, "bus", where), Elements.of(net, "trafo3w", where)
    if not (on := trafos.flag("in_service", True)).all():
        notes.append(f"ignored: out of service, {trafos.names(~on)}")
    if not len(trafos := trafos.only(on)):
        return buses, []
    notes.append(f"read: {trafos.names(on[on])} as three lines that meet at an added node")
    ends = np.array([trafos.rows_in(f"{side}_bus", buses) for side in _SIDES])
    stars = int(buses.frame.index.max()) + 1 + np.arange(len(trafos))
    kv = buses.positive("vn_kv")
    low, high = buses.number("min_vm_pu", 0.0), buses.number("max_vm_pu", 2.0)
    columns = {
        "name": [*buses.text("name"), *(f"trafo3w {index} star" for index in trafos.frame.index)],
        "vn_kv": np.r_[kv, kv[ends[0]]],
        "in_service": np.r_[buses.flag("in_service", True), on[on]],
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
            "pfe_kw": trafos.number("pfe_kw", 0.0) * magnetised,
            "i0_percent": trafos.number("i0_percent", 0.0) * magnetised,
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
    steps = tap_steps(trafos, "tap", _SIDES, notes)
    inner, degrees = trafos.flag("tap_at_star_point"), trafos.number("tap_step_degree", np.nan)
    if (skipped := inner & np.isnan(degrees) & (steps != 0) & (not all_taps)).any():
        notes.append(
            f"ignored: the tap position of {trafos.names(skipped)}, as in pandapower, since it is "
            "at the star point and has no tap_step_degree; feeder.all_taps = true applies it"
        )
    steps, angle = steps * ~skipped, np.radians(np.nan_to_num(degrees))
    change = steps * trafos.number("tap_step_percent", 0.0) / 100 * np.exp(1j * angle)
    change = np.where(inner, 1 / (1 + change) - 1, change)
    own = np.array(trafos.text("tap_side"), dtype=str) == side
    return {
        "tap_side": np.where(inner == (side == "hv"), "lv", "hv"),
        "tap_pos": (own & (np.abs(change) > 0)) * 1.0,
        "tap_neutral": 0.0,
        "tap_step_percent": 100 * np.abs(change),
        "tap_step_degree": np.angle(change, deg=True),
    }
