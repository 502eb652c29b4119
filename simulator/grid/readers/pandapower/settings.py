"""The net-wide values and `user_pf_options` that change pandapower's answer."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

from simulator.errors import InputError
from simulator.grid.readers.pandapower.elements import Elements, Net


@dataclass(frozen=True)
class NetSettings:
    frequency: float  # Hz
    t_model: bool  # a transformer's magnetising branch sits between its windings
    loss_side: str  # where that of a three-winding transformer sits
    switch_rx_ratio: float
    open_branches_draw: bool  # a branch that is open at one end is charged from the other
    loads_follow_voltage: bool
    p_limited: bool  # set-points are cut to their limits
    q_limited: bool
    before_version_3: bool  # tap changers had no kinds, and every tap applied
    all_taps: bool  # apply a tap position even if the transformer names no kind of tap changer


def read_settings(net: Net, where: str, all_taps: bool, notes: list[str]) -> NetSettings:
    options = net.get("user_pf_options")
    options = options if isinstance(options, Mapping) else {}
    for option in ("consider_line_temperature", "tdpf"):
        if options.get(option):
            raise InputError(
                f"{where}: net.user_pf_options sets {option}, and resistance here does not depend "
                "on temperature. Enter the warm resistances, and clear the option."
            )
    if options.get("distributed_slack"):
        notes.append("ignored: distributed_slack, as the substation alone balances the feeder")
    frequency, rx_ratio = net.get("f_hz", 50.0), options.get("switch_rx_ratio", 2.0)
    if not all(
        isinstance(value, Real) and 0 <= float(value) < 1e6 for value in (frequency, rx_ratio)
    ):
        raise InputError(f"{where}: net.f_hz and switch_rx_ratio must be numbers, 0 or more.")
    typed = "tap_changer_type" in Elements.of(net, "trafo", where).frame
    version = str(net.get("version") or ("3" if typed else "2"))
    return NetSettings(
        frequency=frequency,
        t_model=options.get("trafo_model") != "pi",
        loss_side=str(options.get("trafo3w_losses", "hv")).lower(),
        switch_rx_ratio=rx_ratio,
        open_branches_draw=not options.get("neglect_open_switch_branches"),
        loads_follow_voltage=bool(options.get("voltage_depend_loads", True)),
        p_limited=bool(options.get("enforce_p_lims")),
        q_limited=bool(options.get("enforce_q_lims")),
        before_version_3=version.partition(".")[0] in ("1", "2"),
        all_taps=all_taps,
    )
