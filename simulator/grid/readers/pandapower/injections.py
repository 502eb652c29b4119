"""What draws or supplies power in a pandapower net without being dispatched."""

from dataclasses import dataclass, replace

import numpy as np

from simulator.arrays import Bools, Floats
from simulator.grid.readers.pandapower.elements import Buses, Elements, Net
from simulator.grid.readers.pandapower.settings import NetSettings


@dataclass(frozen=True)
class Injection:
    """What the rows of one table add to one node array of the feeder."""

    key: str  # "load_p", "load_q", "solar_p", "shunt_p" or "shunt_q"
    elements: Elements
    values: Floats  # at 1 per unit
    impedance: Floats | float = 0.0  # the share that goes with the voltage squared
    current: Floats | float = 0.0  # the share that goes with the voltage

    @property
    def follows_voltage(self) -> Bools:
        return (self.values != 0) & ((self.impedance != 0) | (self.current != 0))

    def at(self, voltage: Floats) -> "Injection":
        """The constant power that each row amounts to at its voltage."""
        factor = 1 + self.impedance * (voltage**2 - 1) + self.current * (voltage - 1)
        return replace(self, values=self.values * factor, impedance=0.0, current=0.0)


def fixed_injections(
    net: Net, buses: Buses, sgens: Elements, gens: Elements, settings: NetSettings, notes: list[str]
) -> list[Injection]:
    """Every injection that is not dispatched. `sgens` and `gens` are the uncontrolled ones."""
    loads, storage, motors, wards, shunts = (
        buses.live(net, kind, notes) for kind in ("load", "storage", "motor", "ward", "shunt")
    )
    if len(sgens):
        notes.append(f"read: {len(sgens):,} static generators as uncontrolled generation")
    if len(storage):
        notes.append(
            f"assumed: {len(storage):,} storage units keep to their set-points or profiles, and "
            "count as uncontrolled generation, which is negative while they charge"
        )
    shunts.refuse(
        shunts.flag("step_dependency_table"),
        "its power comes from a table by step, which is not read. Enter its present power, with "
        "step 1, and set step_dependency_table to False.",
    )
    bus_kv = buses.kv_of(shunts)
    shunt_scale = shunts.number("step", 1.0) * (bus_kv / shunts.number("vn_kv", bus_kv)) ** 2
    shaft = _scaled(motors, "pn_mech_mw") * motors.number("loading_percent", 100.0)
    motor_p = shaft / motors.positive("efficiency_percent", 100.0)
    return [
        Injection("load_p", loads, _scaled(loads, "p_mw"), *_shares(loads, "p", settings)),
        Injection("load_q", loads, _scaled(loads, "q_mvar"), *_shares(loads, "q", settings)),
        Injection("solar_p", sgens, _scaled(sgens, "p_mw", settings.p_limited)),
        Injection("load_q", sgens, -_scaled(sgens, "q_mvar", settings.q_limited)),
        Injection("solar_p", gens, _scaled(gens, "p_mw", settings.p_limited)),
        Injection("solar_p", storage, -_scaled(storage, "p_mw")),
        Injection("load_q", storage, _scaled(storage, "q_mvar")),
        Injection("load_p", motors, motor_p),
        Injection("load_q", motors, motor_p * np.tan(np.arccos(motors.positive("cos_phi")))),
        Injection("load_p", wards, wards.number("ps_mw")),
        Injection("load_q", wards, wards.number("qs_mvar")),
        Injection("shunt_p", wards, wards.number("pz_mw")),
        Injection("shunt_q", wards, wards.number("qz_mvar")),
        Injection("shunt_p", shunts, shunts.number("p_mw") * shunt_scale),
        Injection("shunt_q", shunts, shunts.number("q_mvar") * shunt_scale),
        *_by_phase(buses.live(net, "asymmetric_load", notes), "load_p", 1, notes),
        *_by_phase(buses.live(net, "asymmetric_sgen", notes), "solar_p", -1, notes),
    ]


def _scaled(elements: Elements, column: str, limited: bool = False) -> Floats:
    values = elements.number(column)
    if limited:
        low, high = (elements.number(f"{end}_{column}", np.nan) for end in ("min", "max"))
        values = np.fmin(np.fmax(values, low), high)
    return values * elements.number("scaling", 1.0)


def _shares(loads: Elements, axis: str, settings: NetSettings) -> list[Floats]:
    """The constant-impedance and constant-current shares. Older nets have one for p and q."""
    return [
        loads.number(f"const_{kind}_{axis}_percent", loads.number(f"const_{kind}_percent", 0.0))
        * (settings.loads_follow_voltage / 100)
        for kind in "zi"
    ]


def _by_phase(elements: Elements, key: str, sign: int, notes: list[str]) -> list[Injection]:
    """The three phases added up, as in pandapower's balanced power flow."""
    power = np.array(
        [_scaled(elements, f"p_{x}_mw") + 1j * _scaled(elements, f"q_{x}_mvar") for x in "abc"]
    )
    if (uneven := ~np.isclose(power, power[0], atol=0).all(axis=0)).any():
        notes.append(
            f"assumed: the unbalanced {elements.names(uneven)} is spread over three phases, as in "
            "runpp, which understates the worst phase; an OpenDSS source keeps phases apart"
        )
    total = power.sum(axis=0)
    return [Injection(key, elements, total.real), Injection("load_q", elements, sign * total.imag)]
