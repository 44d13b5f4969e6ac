"""What becomes of each column of a net's tables. docs/pandapower-columns.md shows this list."""

from __future__ import annotations

MODELLED = "modelled"
WARNED = "draws a warning when it is set"
DESCRIPTIVE = "describes the element, and enters no equation"
FAULTS = "used only for short circuits and unbalanced flows"
WEATHER = "used only with the option `tdpf`, which is refused"

_LIMITS = "controllable min_p_mw max_p_mw min_q_mvar max_q_mvar"
_CURVE = "reactive_capability_curve id_q_capability_characteristic"
_TAP = "{0}_side {0}_neutral {0}_step_percent {0}_step_degree {0}_pos {0}_changer_type"
_TRANSFORMER = (
    f"pfe_kw i0_percent {_TAP.format('tap')} tap_min tap_max tap_dependency_table "
    "id_characteristic_table"
)
_RATINGS = "max_loading_percent max_loading_percent_nminus1 max_loading_nminus1_percent"
_ASYMMETRIC = {
    MODELLED: "name bus in_service p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling",
    DESCRIPTIVE: "sn_a_mva sn_b_mva sn_c_mva sn_mva",
}
_WARD = "name bus in_service ps_mw qs_mvar pz_mw qz_mvar"

# By table and treatment, the columns. Any other is a user's own, which pandapower ignores too.
COLUMNS = {
    "bus": {
        MODELLED: "name in_service vn_kv min_vm_pu max_vm_pu min_vm_nminus1_pu max_vm_nminus1_pu "
        "zone area",
        DESCRIPTIVE: "type geo",
    },
    "load": {
        MODELLED: f"name bus in_service p_mw q_mvar scaling {_LIMITS} const_z_p_percent "
        "const_i_p_percent const_z_q_percent const_i_q_percent",
        DESCRIPTIVE: "sn_mva zone",
        FAULTS: "type",
    },
    "sgen": {
        MODELLED: f"name bus in_service p_mw q_mvar scaling {_LIMITS} {_CURVE}",
        WARNED: "curve_style",
        DESCRIPTIVE: "sn_mva",
        FAULTS: "type current_source k rx generator_type lrc_pu max_ik_ka kappa",
    },
    "storage": {
        MODELLED: f"name bus in_service p_mw q_mvar scaling {_LIMITS} soc_percent min_e_mwh "
        "max_e_mwh efficiency_percent self-discharge_percent_per_day",
        DESCRIPTIVE: "sn_mva type",
    },
    "motor": {
        MODELLED: "name bus in_service pn_mech_mw loading_percent cos_phi efficiency_percent "
        "scaling",
        FAULTS: "cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    },
    "asymmetric_load": _ASYMMETRIC | {FAULTS: "type"},
    "asymmetric_sgen": _ASYMMETRIC | {FAULTS: "type current_source"},
    "gen": {
        MODELLED: f"name bus in_service p_mw vm_pu scaling slack slack_weight {_LIMITS} {_CURVE} "
        "min_vm_pu max_vm_pu",
        WARNED: "curve_style",
        DESCRIPTIVE: "sn_mva type",
        FAULTS: "vn_kv xdss_pu rdss_ohm cos_phi power_station_trafo pg_percent",
    },
    "ext_grid": {
        MODELLED: f"name bus in_service vm_pu va_degree slack_weight {_LIMITS}",
        FAULTS: "s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max",
    },
    "shunt": {
        MODELLED: "bus in_service p_mw q_mvar vn_kv step max_step step_dependency_table "
        "id_characteristic_table",
        DESCRIPTIVE: "name",
    },
    "ward": {MODELLED: _WARD},
    "xward": {MODELLED: f"{_WARD} r_ohm x_ohm vm_pu slack_weight"},
    "switch": {MODELLED: "name bus element et closed z_ohm", WARNED: "in_ka", DESCRIPTIVE: "type"},
    "line": {
        MODELLED: "name from_bus to_bus in_service length_km r_ohm_per_km x_ohm_per_km c_nf_per_km "
        f"g_us_per_km max_i_ka df parallel {_RATINGS} alpha temperature_degree_celsius",
        DESCRIPTIVE: "std_type type geo",
        FAULTS: "r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree",
        WEATHER: "tdpf wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m "
        "air_temperature_degree_celsius reference_temperature_degree_celsius "
        "solar_radiation_w_per_sq_m solar_absorptivity emissivity r_theta_kelvin_per_mw "
        "mc_joule_per_m_k",
    },
    "trafo": {
        MODELLED: "name hv_bus lv_bus in_service sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent "
        f"shift_degree {_TRANSFORMER} {_TAP.format('tap2')} parallel df {_RATINGS} "
        "leakage_resistance_ratio_hv leakage_reactance_ratio_hv",
        WARNED: "tap2_min tap2_max",
        DESCRIPTIVE: "std_type",
        FAULTS: "vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial vector_group oltc "
        "power_station_unit xn_ohm pt_percent",
    },
    "trafo3w": {
        MODELLED: "name hv_bus mv_bus lv_bus in_service sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv "
        "vn_mv_kv vn_lv_kv vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent "
        f"vkr_lv_percent shift_mv_degree shift_lv_degree {_TRANSFORMER} tap_at_star_point "
        f"loss_side {_RATINGS}",
        DESCRIPTIVE: "std_type",
        FAULTS: "vector_group vk0_x vkr0_x",
    },
    "impedance": {
        MODELLED: "name from_bus to_bus in_service rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu "
        "bt_pu sn_mva",
        FAULTS: "rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu",
    },
    "dcline": {
        MODELLED: "name from_bus to_bus in_service p_mw loss_percent loss_mw vm_from_pu vm_to_pu "
        "max_p_mw min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar",
        WARNED: "min_p_mw",
    },
    "poly_cost": {
        MODELLED: "element et cp0_eur cp1_eur_per_mw cp2_eur_per_mw2 cq0_eur cq1_eur_per_mvar "
        "cq2_eur_per_mvar2",
        WARNED: "redispatch_up_eur_per_mw redispatch_down_eur_per_mw",
    },
    "pwl_cost": {MODELLED: "element et power_type points"},
    "controller": {
        MODELLED: "object in_service",
        DESCRIPTIVE: "name order level initial_run recycle",
    },
}
