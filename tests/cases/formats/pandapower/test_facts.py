"""What a net knows of its elements reaches the network, with pandapower as the reference."""

import json

import numpy as np
import pandas as pd
import pytest
from pandapower_support import (
    after_runopp,
    after_runpp,
    assert_same_results,
    dc_line,
    everything,
    flexible,
    fresh,
    market,
    pp,
)

from eciopf.cases import CaseError, load_case, pandapower_keys
from eciopf.cases.network import elements, limits
from eciopf.cases.network.labels import labels
from eciopf.cases.network.loads import with_demand
from eciopf.cases.network.lookup import ElementIndex, area_names
from eciopf.cases.network.single_loads import with_single_loads
from eciopf.cases.network.taps import tap_positions, with_taps
from eciopf.models import Controls, solve_opf, solve_power_flow

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


@fresh
def substation():
    net = pp.create_empty_network()
    high = pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    low = pp.create_bus(net, 20, min_vm_pu=0.99, max_vm_pu=1.03)
    pp.create_poly_cost(net, pp.create_ext_grid(net, high, vm_pu=0.97), "ext_grid", 40)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV")
    pp.create_load(net, low, 18, 7)
    return net


def assert_same_voltages(case, net, **options):
    expected = after_runpp(net, **options).res_bus
    flow = solve_power_flow(case, tol=1e-11)
    for ours, theirs in (("vm", "vm_pu"), ("va", "va_degree")):
        np.testing.assert_allclose(flow.bus[ours][: len(expected)], expected[theirs], atol=1e-7)


def in_file(net, folder):
    pp.to_json(net, str(folder / "net.json"))
    return folder / "net.json"


def sources(network, table, rows):
    return sorted(np.array(labels(network, table)["source"])[rows])


def test_halving_the_demand_leaves_sgens_storage_and_wards():
    net = everything()
    network = with_demand(load_case(net, purpose="power_flow"), scale=0.5)
    row = ElementIndex(network).find("sgen 7").row
    ours = solve_power_flow(with_single_loads(network, [row], [-4.0]), tol=1e-11).to_pandapower(net)
    theirs = everything()
    theirs.load.scaling *= 0.5
    theirs.motor.scaling *= 0.5
    theirs.sgen.p_mw = 8.0  # its scaling is 0.5
    assert_same_results(ours, after_runpp(theirs), 1e-6)


def test_internal_buses_and_three_winding_transformers():
    network = load_case(everything())
    assert sources(network, "bus", ~elements.internal_buses(network)) == sorted(
        f"bus {index}" for index in everything().bus.index
    )
    legs = [sources(network, "branch", rows) for rows in elements.transformer_legs(network)]
    assert legs == [[f"trafo3w_{side} {k}" for side in ("hv", "lv", "mv")] for k in (0, 3)]
    assert len(ElementIndex(network).matches("trafo3w 3", "branch")) == 3
    assert sources(network, "branch", elements.internal_branches(network)) == ["xward_branch 6"]


def test_a_held_voltage_is_no_limit_of_the_bus():
    net = market()
    net.gen.controllable = False
    network = load_case(net, purpose="opf")
    assert (network.bus.vmin.tolist(), network.bus.vmax.tolist()) == ([0.95] * 4, [1.05] * 4)
    assert limits.voltage_limits(network)[0].tolist() == [1.02, 0.95, 1.01, 0.95]


def test_storage_and_controllable_loads():
    net = market()
    flexible(net, "load", 7, lower=15, upper=30)
    flexible(net, "storage", 7, lower=-5, upper=5, soc_percent=40, min_e_mwh=2)
    net.storage["efficiency_percent"], net.storage["self-discharge_percent_per_day"] = 0.95, 2.0
    network = load_case(net, purpose="opf")
    assert sources(network, "gen", elements.flexible_loads(network)) == ["load 23"]
    (row,), gen = np.flatnonzero(elements.storage_units(network)), network.gen
    assert (gen.energy_min[row], gen.energy_initial[row], gen.energy_max[row]) == (2, 20, 50)
    assert gen.charge_efficiency[row] == 0.95
    assert (1 - gen.self_discharge[row]) ** 24 == pytest.approx(0.98)


def test_emergency_limits_are_those_of_the_contingency_module():
    net, as_normal = everything(), everything()
    for kind in ("line", "trafo", "trafo3w"):
        net[kind]["max_loading_percent_nminus1"] = as_normal[kind]["max_loading_percent"] = 120.0
    net.bus["min_vm_nminus1_pu"] = 0.85
    network = load_case(net)
    expected = limits.ratings(load_case(as_normal))
    np.testing.assert_allclose(limits.emergency_ratings(network), expected)
    assert limits.voltage_limits(network, emergency=True)[0][1] == 0.85


def test_zones_are_areas():
    net = everything()
    net.bus["zone"] = np.where(net.bus.vn_kv == 110, "Transmission", "Town")
    assert area_names(load_case(net)) == {1: "Transmission", 2: "Town"}
    net.bus["area"] = np.where(net.bus.vn_kv == 110, 7.0, 3.0)
    assert area_names(load_case(net)) == {3: "", 7: ""}


@pytest.mark.parametrize(
    ("kind", "index", "side"),
    [("trafo", 4, "hv"), ("trafo", 4, "lv"), ("trafo3w", 3, "hv"), ("trafo3w", 3, "mv")],
)
def test_each_tap_position_is_that_of_runpp(kind, index, side):
    net = everything()
    net[kind].loc[index, ["tap_side", "tap_pos"]] = side, 2
    network = load_case(net, purpose="power_flow")
    row = pandapower_keys(network)[kind if kind == "trafo" else f"trafo3w_{side}"][index] - 1
    positions = tap_positions(network, row)[:: 1 if side == "hv" else -1]
    lowest, highest = net[kind].loc[index, ["tap_min", "tap_max"]]
    assert len(positions) == highest - lowest + 1
    net[kind].loc[index, "tap_pos"] = lowest + 3
    assert_same_voltages(with_taps(network, [row], [positions[3]]), net)


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_the_opf_chooses_the_best_of_the_nets_taps(side):
    net = substation()
    net.trafo.tap_side = side
    solution = solve_opf(net, controls=Controls(taps={"all": "file"}))
    chosen = solution.to_pandapower(net).res_tap.tap_pos[0]
    costs = {}
    for position in range(3, 9):
        net.trafo.tap_pos = -position if side == "hv" else position
        solved = after_runpp(net)
        if 0.99 <= solved.res_bus.vm_pu[1] <= 1.03:
            costs[net.trafo.tap_pos[0]] = 40 * solved.res_ext_grid.p_mw[0]
    assert solution.objective == pytest.approx(min(costs.values()), rel=1e-7)
    assert costs[chosen] == pytest.approx(solution.objective, rel=1e-7)


def test_an_ideal_phase_shifter_has_a_range_and_may_be_at_the_star_point():
    net = everything()
    columns = ["tap_changer_type", "tap_step_percent", "tap_step_degree", "tap_pos"]
    net.trafo3w.loc[3, columns] = "Ideal", np.nan, 0.5, 3
    at_star = everything()
    at_star["trafo3w"] = net.trafo3w.assign(tap_at_star_point=[True, False])
    assert_same_voltages(at_star, net)
    branch, row = load_case(at_star).branch, pandapower_keys(net)["trafo3w_hv"][3] - 1
    assert (branch.shift_min[row], branch.shift[row], branch.shift_max[row]) == (-5, 1.5, 5)
    network = load_case(net, purpose="power_flow")
    network.branch.shift[row] = -1.0
    moved = solve_power_flow(network).to_pandapower(net).res_tap
    assert moved.to_numpy().tolist() == [["trafo3w", 3, -2]]


@pytest.mark.parametrize("from_file", [False, True])
def test_controllers_say_what_taps_and_shunts_regulate(from_file, tmp_path):
    net = everything()
    pp.control.DiscreteTapControl(net, [4, 1], 0.99, 1.01)
    pp.control.ContinuousTapControl(net, 3, 1.02, element="trafo3w", side="mv")
    pp.control.DiscreteShuntController(net, 3, 1.0, bus_index=52, tol=0.01)
    pp.control.ConstControl(net, "load", "p_mw", 8)
    network = load_case(in_file(net, tmp_path) if from_file else net, purpose="power_flow")
    keys, branch, bus = pandapower_keys(network), network.branch, network.bus
    rows = np.array([keys["trafo"][4], keys["trafo"][1], keys["trafo3w_hv"][3]]) - 1
    assert branch.tap_bus[rows].tolist() == [50, 50, 54]
    assert branch.tap_vmin[rows].tolist() == [0.99, 0.99, 1.02]
    assert np.isnan(branch.tap_step[rows]).tolist() == [False, False, True]
    (row,), step = np.flatnonzero(bus.id == 50), (20 / 21) ** 2
    assert (bus.bs_bus[row], bus.bs_vmin[row], bus.bs_vmax[row]) == (52, 0.99, 1.01)
    assert (bus.bs_min[row], bus.bs_step[row], bus.bs_max[row]) == pytest.approx(
        (0, step, 3 * step)
    )
    assert "controller 3 is not run" in network.warnings


def test_shunts_of_several_sizes_give_their_bus_levels():
    net = substation()
    pp.create_shunt(net, 1, -2.0, step=1, max_step=2)
    pp.create_shunt(net, 1, 3.0, step=0, max_step=2)
    pp.create_shunt(net, 1, -0.5)
    levels = sorted(0.5 + 2 * k - 3 * m for k in range(3) for m in range(3))
    assert load_case(net).bus.bs_levels[1].tolist() == levels


def test_a_fixed_gen_gives_its_scaled_power():
    net = market()
    net.gen[["controllable", "scaling", "p_mw"]] = False, 0.5, 120.0
    solution = solve_opf(net)
    assert solution.gen["pg"][1] == pytest.approx(after_runpp(net).res_gen.p_mw[6])
    assert "gen 6 gives p_mw times scaling; in runopp it gives p_mw" in solution.warnings


def test_a_constant_reactive_cost_counts_with_a_warning():
    net = market()
    net.poly_cost.loc[0, "cq0_eur"] = 30.0
    solution = solve_opf(net)
    assert solution.objective == pytest.approx(after_runopp(net).res_cost + 30, rel=1e-6)
    assert solution.warnings[0].startswith("cq0_eur of ext_grid 0 counts")


def test_enforced_limits_cut_a_dc_line():
    net = market()
    dc_line(net, 30.0, 0.0, max_p_mw=10)
    net.dcline.loss_mw = 0.0
    pp.set_user_pf_options(net, enforce_p_lims=True)
    assert_same_voltages(net, net)


def test_a_line_from_a_bus_to_itself_keeps_its_charging():
    net = market()
    pp.create_line(net, 7, 7, 20, "149-AL1/24-ST1A 110.0")
    assert_same_voltages(net, net)


def test_a_tap_that_pandapower_ignores_draws_a_warning():
    net = substation()
    net.trafo[["tap_changer_type", "tap_pos"]] = None, 3.0
    assert_same_voltages(net, net)
    assert "trafo 0 has no tap_changer_type" in load_case(net, purpose="power_flow").warnings[0]


def test_an_impedance_that_depends_on_the_tap_is_read_from_a_file(tmp_path):
    net, plain = substation(), substation()
    net["trafo"] = net.trafo.drop(columns="tap_dependency_table")
    pp.control.SplineCharacteristic(net, [-9, 0, 9], [10.0, 12.0, 16.0])
    net.trafo[["tap_dependent_impedance", "vk_percent_characteristic", "tap_pos"]] = True, 0, 3.0
    plain.trafo[["vk_percent", "tap_pos"]] = 12 + 3 / 3 + 9 / 81, 3.0  # on the parabola
    assert_same_voltages(in_file(net, tmp_path), plain)
    del net["characteristic"]
    with pytest.raises(CaseError, match="names characteristic 0, which the file does not hold"):
        load_case(in_file(net, tmp_path))


def test_empty_limits_of_the_dtype_object_are_no_limits(tmp_path):
    net = market()
    expected = after_runopp(net).res_cost
    for column in ("min_q_mvar", "max_p_mw"):
        net.ext_grid[column] = pd.Series([np.nan], dtype=object)
    assert solve_opf(in_file(net, tmp_path)).objective == pytest.approx(expected, rel=1e-6)


def first_version(**more):
    """Version 1.4 saves each column by index, in kW, and counts generation as negative."""
    line = {"length_km": 5.0, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.3, "c_nf_per_km": 0.0}
    injection = {"bus": 1, "scaling": 1.0, "type": None}
    tables = {
        "bus": {"vn_kv": [20.0, 20.0], "type": "b"},
        "ext_grid": {"bus": [0], "vm_pu": 1.0, "va_degree": 0.0},
        "line": {"from_bus": [0], "to_bus": 1, "imax_ka": 0.3, "parallel": 1, **line},
        "load": {"p_kw": [3000.0], "q_kvar": 500.0, **injection},
        "sgen": {"p_kw": [-1000.0], "q_kvar": 0.0, **injection},
    }
    document = {
        name: json.loads(pd.DataFrame(columns | {"name": None, "in_service": True}).to_json())
        for name, columns in tables.items()
    }
    settings = {"name": "", "version": 1.4, "f_hz": 50.0, "sn_kva": 1000.0}
    return json.dumps(document | {"parameters": {"parameter": settings}} | more)


def test_a_file_of_version_1_is_read(tmp_path):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_buses(net, 2, 20)[0])
    pp.create_line_from_parameters(net, 0, 1, 5, 0.2, 0.3, 0, 0.3)
    pp.create_load(net, 1, 3 - 1, 0.5)
    (path := tmp_path / "old.json").write_text(first_version())
    assert_same_voltages(path, net)
    costs = {"type": {"0": "p"}, "element": {"0": 0}, "c": {"0": [[-1.0, 0.0]]}}
    path.write_text(first_version(polynomial_cost=costs))
    assert_same_voltages(path, net)
    with pytest.raises(CaseError, match="the costs of pandapower 1 are not read"):
        solve_opf(path)
