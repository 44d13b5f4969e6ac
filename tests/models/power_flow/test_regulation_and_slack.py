"""Remote voltage control, a distributed slack, ZIP loads and end shunts in the power flow."""

import numpy as np
import pytest
from network_support import add_buses, add_rows, add_switches, pypower_case, set_optional
from opf_support import DATA, eciopf, small_case
from scipy import sparse

from eciopf.cases import CaseError, load_case
from eciopf.models import Controls, solve_opf, solve_power_flow
from eciopf.models.formulation.spec import make_spec
from eciopf.models.power_flow.result import summary
from eciopf.models.power_flow.run import Run
from eciopf.solvers.options import Options

both_methods = pytest.mark.parametrize("method", ["auto", "newton"])


def dispatched(name="base", **edits):
    return small_case(name, gen_pg={1: 70, 2: 60}, **edits)


def assert_pypower_agrees(flow, network):
    """With the units' outputs and their own buses' voltages as set points, as a plain case."""
    api = pytest.importorskip("pypower.api")
    assert flow.converged
    case = pypower_case(network)
    case["gen"][:, 1], case["gen"][:, 5] = flow.gen["pg"], flow.bus["vm"][network.gen.bus - 1]
    result, _ = api.runpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))
    assert flow.bus["vm"] == pytest.approx(result["bus"][:, 7], abs=1e-7)
    assert flow.bus["va"] == pytest.approx(result["bus"][:, 8], abs=1e-5)
    assert flow.gen["pg"] == pytest.approx(result["gen"][:, 1], abs=1e-4)
    assert flow.gen["qg"] == pytest.approx(result["gen"][:, 2], abs=1e-4)


@pytest.mark.parametrize("method", ["eci", "newton"])
def test_a_unit_holds_a_remote_bus(method):
    network = set_optional(dispatched(gen_vg={1: 0.99}), "gen", regulated_bus={1: 5})
    flow = solve_power_flow(network, method=method)
    assert flow.bus["vm"][4] == pytest.approx(0.99, abs=1e-8)
    assert_pypower_agrees(flow, network)


@both_methods
@pytest.mark.parametrize("target", [5, 3])
def test_buses_that_hold_one_voltage_share_by_their_weights(method, target):
    columns = {"regulated_bus": {1: target, 2: target}, "q_share": {1: 25, 2: 75}}
    network = set_optional(dispatched(), "gen", **columns)
    flow = solve_power_flow(network, method=method)
    assert flow.bus["vm"][target - 1] == pytest.approx(1, abs=1e-8)
    assert flow.gen["qg"][2] == pytest.approx(3 * flow.gen["qg"][1], abs=1e-4)
    assert_pypower_agrees(flow, network)


def test_without_weights_they_sit_at_the_same_fraction_of_their_ranges():
    network = set_optional(dispatched(gen_qmin={1: 0}), "gen", regulated_bus={1: 5, 2: 5})
    q = solve_power_flow(network).gen["qg"]
    assert q[1] / 90 == pytest.approx((q[2] + 70) / 160, abs=1e-7)


def test_a_unit_at_its_limit_leaves_the_remote_bus_to_the_others():
    columns = {"regulated_bus": {1: 5, 2: 5}, "q_share": {1: 1, 2: 1}}
    network = set_optional(dispatched(gen_qmax={1: 40}), "gen", **columns)
    flow = solve_power_flow(network, q_limits=True)
    assert flow.q_limited == [2]
    assert (flow.gen["qg"][1], flow.bus["vm"][4]) == pytest.approx((40, 1))
    assert_pypower_agrees(flow, network)


def test_the_slack_can_move_to_a_unit_that_holds_a_remote_bus():
    network = set_optional(
        dispatched(gen_qmin={0: 10, 2: -200}, gen_qmax={1: 200}), "gen", regulated_bus={1: 5}
    )
    flow = solve_power_flow(network, q_limits=True)
    assert flow.bus["type"][:2].tolist() == [1, 3]
    assert (flow.gen["qg"][0], flow.bus["vm"][4]) == pytest.approx((10, 1))
    assert_pypower_agrees(flow, network)


def test_a_bus_outside_the_island_is_not_regulated():
    network = add_buses(dispatched(), 7)
    flow = solve_power_flow(set_optional(network, "gen", regulated_bus={1: 7}))
    assert flow.bus["vm"][1] == pytest.approx(1)
    assert any("generator 2 holds its own" in warning for warning in flow.warnings)


def test_the_power_flow_of_a_solved_opf_with_remote_control_is_that_solution():
    found = solve_opf(set_optional(small_case(), "gen", regulated_bus={1: 5}))
    assert solve_power_flow(found.to_network()).bus["vm"] == pytest.approx(found.bus["vm"], 1e-6)


@both_methods
@pytest.mark.parametrize(
    ("given", "weights"),
    [
        (True, (0, 1, 3)),
        ("pmax", (220, 140, 130)),
        ("pg", (0, 70, 60)),
        ("equal", (1, 1, 1)),
        (np.array([2, 0, 1]), (2, 0, 1)),
        ({3: 0.5}, (0, 0, 1)),
    ],
)
def test_a_distributed_slack_moves_each_unit_by_its_weight(method, given, weights):
    network = dispatched(gen_apf={1: 1, 2: 3})
    flow = solve_power_flow(network, distributed_slack=given, method=method)
    missing = 235 + flow.losses - 130
    moved = flow.gen["pg"] - network.gen.pg
    assert moved == pytest.approx(missing * np.array(weights) / sum(weights), abs=1e-5)
    assert_pypower_agrees(flow, network)


def test_each_island_has_its_own_distributed_slack():
    network = add_switches(add_buses(dispatched(), 7, 8), (7, 8), x=0.1)
    network.gencost, network.bus.type[6:], network.bus.pd[7] = None, 3, 40
    add_rows(network, "gen", *([bus, 0, 0, 50, -50, 1, 100, 1, 99, 0] for bus in (7, 8)))
    flow = solve_power_flow(network, distributed_slack=[1, 1, 1, 3, 1])
    assert flow.gen["pg"][3:] == pytest.approx([30, 10], abs=1e-5)
    flow = solve_power_flow(network, distributed_slack={1: 1, 2: 1})
    assert flow.converged
    assert any("bus 7, 8 stays a single slack" in warning for warning in flow.warnings)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (True, "whose APF is above 0"),
        ("droop", "choose from apf"),
        ([1, 2], "each of the 3 generators"),
        ([1, -1, 1], "generator 2 is -1"),
        ({0: 1}, "no generator 0"),
        (["a", "b", "c"], "must be numbers"),
    ],
)
def test_bad_weights_are_refused(given, cause):
    with pytest.raises(CaseError, match=cause):
        solve_power_flow(dispatched(), distributed_slack=given)


def test_the_command_distributes_the_slack():
    outcome = eciopf("pf", DATA / "base.m", "--distributed-slack", "equal", "--json", "-")
    assert np.ptp([unit["pg"] for unit in outcome.json["gen"]]) < 1e-6


def test_the_tables_carry_the_names_in_the_case():
    network = dispatched()
    network.extra_fields["gen_name"] = ["North", "East", "South"]
    flow = solve_power_flow(network)
    assert [unit["name"] for unit in flow.to_dict()["gen"]] == ["North", "East", "South"]
    assert "South" in summary(flow, full=True)


def test_a_dc_terminal_with_fixed_reactive_power_holds_no_voltage():
    plain = dispatched(bus_pd={3: 95, 5: 50}, bus_qd={3: 28, 5: 19})
    network = dispatched()
    add_rows(network, "dcline", [4, 6, 1, 10, 10, -3, -4, 1, 1, 0, 20, -9, 9, -9, 9, 0, 0])
    flow = solve_power_flow(set_optional(network, "dcline", q_fixed_from={0: 1}, q_fixed_to={0: 1}))
    assert_pypower_agrees(flow, plain)
    assert (flow.dcline["qf"][0], flow.dcline["qt"][0]) == pytest.approx((-3, -4))


@pytest.fixture(scope="module")
def pandapower_net():
    """Iron losses, an asymmetric impedance, a switch, a ZIP load and a distributed slack."""
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 5, 100.0)
    pp.create_ext_grid(net, 0, 1.02, slack_weight=1)
    pp.create_gen(net, 1, 30, 1.01, slack_weight=2)
    pp.create_line_from_parameters(net, 0, 1, 1, 2, 10, 0, 1, g_us_per_km=100)
    ends = {"rtf_pu": 0.03, "xtf_pu": 0.09, "gf_pu": 0.01, "bf_pu": 0.02, "gt_pu": 0.0}
    pp.create_impedance(net, 1, 2, 0.02, 0.1, 100, bt_pu=-0.03, **ends)
    pp.create_line_from_parameters(net, 0, 3, 1, 2, 10, 0, 1)
    pp.create_line_from_parameters(net, 3, 4, 1, 2, 10, 0, 1)
    pp.create_switch(net, 2, 3, "b")
    shares = {"const_z_p_percent": 50, "const_i_p_percent": 30, "const_i_q_percent": 100}
    pp.create_load(net, 4, 80, 30, **shares)
    return pp, net


def the_same_network():
    buses = [[n, 1, 0, 0, 0, 0, 1, 1, 0, 100, 1, 1.1, 0.9] for n in range(5)]
    buses[0][1], buses[1][1], buses[4][2:4] = 3, 2, (80, 30)
    gens = [[0, 0, 0, 99, -99, 1.02, 100, 1, 99, 0], [1, 30, 0, 99, -99, 1.01, 100, 1, 99, 0]]
    lines = [[*ends, 0.02, 0.1, 0, 0, 0, 0, 0, 0, 1] for ends in ((0, 1), (1, 2), (0, 3), (3, 4))]
    tables = {"bus": buses, "gen": gens, "branch": lines}
    network = load_case({"baseMVA": 100.0} | {name: np.array(t) for name, t in tables.items()})
    add_switches(network, (2, 3)).branch.b[1] = 0.04
    asymmetry = {"r_asym": {1: 0.01}, "x_asym": {1: -0.01}, "g_asym": {1: -0.02}}
    set_optional(network, "branch", g={0: 0.01, 1: 0.02}, b_asym={1: -0.1}, **asymmetry)
    return set_optional(
        network, "bus", pd_impedance={4: 0.5}, pd_current={4: 0.3}, qd_current={4: 1}
    )


@both_methods
@pytest.mark.parametrize("distributed", [False, True])
def test_against_pandapower(pandapower_net, method, distributed):
    pp, net = pandapower_net
    pp.runpp(net, distributed_slack=distributed, numba=False, max_iteration=50)
    weights = distributed and [1, 2]
    flow = solve_power_flow(the_same_network(), distributed_slack=weights, method=method)
    assert flow.converged
    assert flow.bus["vm"] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
    assert flow.bus["va"] == pytest.approx(net.res_bus.va_degree.to_numpy(), abs=1e-5)
    assert flow.bus["pd"][4] == pytest.approx(net.res_load.p_mw[0], abs=1e-5)
    assert flow.branch["qt"][1] == pytest.approx(net.res_impedance.q_to_mvar[0], abs=1e-5)
    assert flow.branch["pf"][4] == pytest.approx(-net.res_impedance.p_to_mw[0], abs=1e-5)


@pytest.mark.parametrize("regime", [0, 1])
def test_newtons_jacobian_matches_finite_differences(regime):
    network = set_optional(the_same_network(), "gen", regulated_bus={1: 4})
    set_optional(network, "bus", pd_impedance={0: 1}).bus.pd[0] = 20
    spec = make_spec(network, "eci", "mva", Controls())
    run = Run(spec, "newton", Options(), np.array([1.0, 2.0]), limits=True)
    equations = run.equations.with_regime(np.array([0, regime]))
    state = equations.moved(run.state, 0.1 * np.random.default_rng(1).normal(size=15))
    row, column, value = equations.jacobian(state)

    def mismatch(step):
        return equations.mismatch(equations.moved(state, step))

    expected = [(mismatch(-h) - mismatch(h)) / 2e-6 for h in 1e-6 * np.eye(15)]
    jacobian = sparse.coo_array((value, (row, column))).toarray()
    assert jacobian == pytest.approx(np.transpose(expected), abs=1e-7)
