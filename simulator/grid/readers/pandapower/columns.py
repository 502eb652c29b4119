"""What becomes of every table and column of a pandapower net.

A column is used, inert or ignored. An inert one changes neither pandapower's balanced power flow
nor its OPF: labels, short-circuit and zero-sequence data, and the ranges of taps, which neither
moves. An ignored one is named in a note wherever it is set. Tests hold this table against the
installed pandapower, and against the columns that the reader asks for.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from simulator.errors import listing
from simulator.grid.readers.pandapower.elements import Elements, Net


@dataclass(frozen=True)
class ColumnRoles:
    """Names with spaces between. `ignored` gives the reason for each group of them."""

    used: str
    inert: str = ""
    ignored: Mapping[str, str] = field(default_factory=dict)

    @property
    def known(self) -> set[str]:
        return set(" ".join((self.used, self.inert, _LABELS, *self.ignored)).split())


_LABELS = "name type std_type zone geo"
_RANGE = "min_p_mw max_p_mw min_q_mvar max_q_mvar"
_CURVE = "id_q_capability_characteristic curve_style"
_BOX = {"reactive_capability_curve": "min_q_mvar and max_q_mvar stand for the curve"}
_TAP = "tap_side tap_neutral tap_pos tap_step_percent tap_step_degree tap_changer_type"
# tap_phase_shifter and tap_dependent_impedance are from before version 3.
_TRANSFORMER = (
    f"hv_bus lv_bus vn_hv_kv vn_lv_kv pfe_kw i0_percent max_loading_percent in_service {_TAP} "
    "tap_dependency_table tap_phase_shifter tap_dependent_impedance"
)
_TRANSFORMER_INERT = "tap_min tap_max id_characteristic_table vector_group"
_BY_PHASE = ColumnRoles(
    "bus p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling in_service",
    "sn_mva sn_a_mva sn_b_mva sn_c_mva current_source",
)

MODELLED = {
    "bus": ColumnRoles("vn_kv min_vm_pu max_vm_pu in_service"),
    "switch": ColumnRoles(
        "bus element et closed z_ohm",
        ignored={"in_ka": "pandapower's OPF does not limit a switch either"},
    ),
    "line": ColumnRoles(
        "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km max_i_ka df "
        "parallel max_loading_percent in_service",
        # The thermal columns act only through user_pf_options, which are refused.
        "r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree alpha tdpf "
        "temperature_degree_celsius wind_speed_m_per_s wind_angle_degree emissivity "
        "conductor_outer_diameter_m air_temperature_degree_celsius solar_absorptivity "
        "reference_temperature_degree_celsius solar_radiation_w_per_sq_m r_theta_kelvin_per_mw "
        "mc_joule_per_m_k",
    ),
    "trafo": ColumnRoles(
        f"{_TRANSFORMER} {_TAP.replace('tap_', 'tap2_')} tap2_phase_shifter sn_mva vk_percent "
        "vkr_percent shift_degree parallel df leakage_resistance_ratio_hv "
        "leakage_reactance_ratio_hv",
        f"{_TRANSFORMER_INERT} tap2_min tap2_max vk0_percent vkr0_percent mag0_percent mag0_rx "
        "si0_hv_partial xn_ohm rn_ohm oltc pt_percent power_station_unit",
    ),
    "trafo3w": ColumnRoles(
        f"{_TRANSFORMER} mv_bus vn_mv_kv sn_hv_mva sn_mv_mva sn_lv_mva vk_hv_percent vk_mv_percent "
        "vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent tap_at_star_point loss_side",
        # No branch can be parallel to a winding, so its phase shift changes no flow.
        f"{_TRANSFORMER_INERT} shift_mv_degree shift_lv_degree vk0_hv_percent vk0_mv_percent "
        "vk0_lv_percent vkr0_hv_percent vkr0_mv_percent vkr0_lv_percent vk0_x vkr0_x",
    ),
    "impedance": ColumnRoles(
        "from_bus to_bus rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu sn_mva in_service",
        "rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",
    ),
    "ext_grid": ColumnRoles(
        f"bus vm_pu {_RANGE} in_service",
        "va_degree slack_weight s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max r0x0_min "
        "x0x_min",
        {"controllable": "the substation's voltage stays at vm_pu"},
    ),
    "gen": ColumnRoles(
        f"bus p_mw vm_pu scaling slack controllable {_RANGE} min_vm_pu max_vm_pu in_service "
        "profile",
        f"{_CURVE} sn_mva slack_weight vn_kv xdss_pu rdss_ohm cos_phi pg_percent "
        "power_station_trafo",
        _BOX,
    ),
    "sgen": ColumnRoles(
        f"bus p_mw q_mvar scaling controllable {_RANGE} in_service profile",
        f"{_CURVE} sn_mva current_source k rx generator_type lrc_pu max_ik_ka kappa",
        _BOX,
    ),
    "load": ColumnRoles(
        "bus p_mw q_mvar scaling const_z_p_percent const_i_p_percent const_z_q_percent "
        "const_i_q_percent const_z_percent const_i_percent in_service profile",
        f"sn_mva {_RANGE}",
        {"controllable": "a load keeps to its set-point, whatever its limits"},
    ),
    "storage": ColumnRoles(
        "bus p_mw q_mvar scaling in_service profile",
        f"sn_mva soc_percent min_e_mwh max_e_mwh {_RANGE}",
        {"controllable": "storage is not dispatched, whatever its limits"},
    ),
    "motor": ColumnRoles(
        "bus pn_mech_mw loading_percent cos_phi efficiency_percent scaling in_service",
        "cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    ),
    "asymmetric_load": _BY_PHASE,
    "asymmetric_sgen": _BY_PHASE,
    "ward": ColumnRoles("bus ps_mw qs_mvar pz_mw qz_mvar in_service"),
    "shunt": ColumnRoles(
        "bus p_mw q_mvar vn_kv step step_dependency_table in_service",
        "max_step id_characteristic_table",
    ),
    "poly_cost": ColumnRoles(
        "element et cp1_eur_per_mw cp2_eur_per_mw2",
        ignored={
            "cp0_eur cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2 redispatch_up_eur_per_mw "
            "redispatch_down_eur_per_mw": "only active energy has a price"
        },
    ),
    "pwl_cost": ColumnRoles("element et power_type points"),
}
_NO_MODEL = "this kind of element cannot be modelled. Replace it"
# Refused while in service, with the cause and one fix.
REFUSED = {
    "xward": "it holds a voltage behind an impedance. Call pandapower.toolbox."
    "replace_xward_by_internal_elements and set feeder.freeze_generators = true",
    **dict.fromkeys(("svc", "ssc"), "it holds a voltage by its own control. Replace it by a gen"),
    **dict.fromkeys(("dcline", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar"), _NO_MODEL),
}
# Named in a note if they have rows. The DC side reaches the feeder only through a converter.
IGNORED = ("measurement", "controller", "group", "bus_dc", "line_dc", "source_dc", "load_dc")


def account_for_tables(net: Net, where: str) -> list[str]:
    """Refuse elements that would change the answer, and note whatever else is left out."""
    notes, unused, foreign = [], [], []
    for kind, frame in net.items():
        if not isinstance(frame, pd.DataFrame) or not len(frame):
            continue
        if str(kind).startswith(("res_", "_")) or "geodata" in str(kind):
            continue
        # A table of a later pandapower, or the user's own, is an element if it has a bus.
        has_bus = "in_service" in frame and any(re.search("(^|_)bus", str(name)) for name in frame)
        if kind not in MODELLED:
            if kind in REFUSED or (has_bus and kind not in IGNORED):
                table, cause = Elements.of(net, kind, where), REFUSED.get(kind, _NO_MODEL)
                table.refuse(table.flag("in_service", True), f"{cause}, or take it out of service.")
            unused.append(f"net.{kind}")
            continue
        table, columns = Elements.of(net, kind, where).in_service(notes=[]), MODELLED[kind]
        for names, reason in columns.ignored.items():
            if found := [name for name in names.split() if table.holds_numbers(name)]:
                notes.append(f"ignored: {listing(found)} of net.{kind}, as {reason}")
        foreign += [
            f"{kind}.{name}"
            for name in frame
            if name not in columns.known and table.holds_numbers(name)
        ]
    if foreign:
        notes.append(f"ignored: {listing(foreign)}, which pandapower does not define")
    return [*notes, f"ignored: {listing(unused)}"] if unused else notes
