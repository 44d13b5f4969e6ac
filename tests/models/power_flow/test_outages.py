"""The states after outages, against PYPOWER, pandapower, closed forms and finite differences."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from network_support import add_buses, add_rows, add_switches, pypower_case, set_optional
from raw_support import grid_text

from eciopf.cases import load_case
from eciopf.cases.formats.outages.outage import LoadChange, Outage
from eciopf.cases.formats.outages.reader import read_outages
from eciopf.models import Controls, solve_power_flow
from eciopf.models.formulation.spec import make_spec
from eciopf.models.power_flow.outages import OutageFlows, Responder, gradients, many, solve_response
from eciopf.models.power_flow.run import base_flow


def flows_of(network, weights=None, **options):
    spec = make_spec(load_case(network, purpose="q_limits"), "eci", "mva", Controls())
    weights = spec.network.gen.pmax if weights is None else np.array(weights, dtype=float)
    point, verdict, _ = base_flow(spec, weights)
    assert verdict.status == "converged"
    return OutageFlows(Responder(spec.network, spec.topo, point, weights, **options))


def every_state(network, outages="all"):
    listed = read_outages(outages, load_case(network, purpose="q_limits"))[0]
    return [states[k] for states in flows_of(network).solve(listed) for k in range(len(states))]


def grid(loads, units, lines):
    """Lossless lines (from, to, x), and units (bus, MW, Pmax, Qmax) that hold 1 p.u."""
    kinds = {unit[0]: 2 for unit in units} | {1: 3}
    bus = [[n, kinds.get(n, 1), p, 0, 0, 0, 1, 1, 0, 0, 1, 2, 0] for n, p in enumerate(loads, 1)]
    gen = [[at, p, 0, q, -q, 1, 100, 1, most, 0] for at, p, most, q in units]
    branch = [[i, j, 0, x, 0, 0, 0, 0, 0, 0, 1] for i, j, x in lines]
    tables = {"bus": bus, "gen": gen, "branch": branch}
    return load_case({"baseMVA": 100.0, **{k: np.array(v, float) for k, v in tables.items()}})


@pytest.mark.parametrize("case", ["case39", "case57"])
def test_each_state_is_a_power_flow_of_pypower_and_keeps_the_rules(case):
    api, stopped = pytest.importorskip("pypower.api"), Counter()
    for state in every_state(case):
        if not state.solved:
            continue
        network, point, before, on = (
            state.network,
            state.point,
            state.response.before,
            state.topo.gen_on,
        )
        gen, at, data = network.gen, state.topo.gen_bus, pypower_case(network)
        data["gen"][:, 1], data["gen"][:, 5] = 100 * point.pg, np.nan_to_num(point.vm[at], nan=1)
        theirs, _ = api.runpf(data, api.ppoption(VERBOSE=0, OUT_ALL=0))
        live = state.topo.bus_on
        assert point.vm[live] == pytest.approx(theirs["bus"][live, 7], abs=1e-6)
        p, q = theirs["gen"][on, 1], theirs["gen"][on, 2]
        assert 100 * point.qg[on] == pytest.approx(q, abs=1e-3)

        start, share = 100 * before.pg[on], gen.pmax[on]
        lower, upper = np.minimum(gen.pmin[on], start), np.maximum(share, start)
        delta = max((p - start) / share, key=abs)
        assert p == pytest.approx(np.clip(start + share * delta, lower, upper), abs=1e-3)
        rise = (point.vm - before.vm)[at[on]]
        assert q == pytest.approx(np.clip(q, gen.qmin[on], gen.qmax[on]), abs=1e-3)
        assert q[rise < -1e-6] == pytest.approx(gen.qmax[on][rise < -1e-6], abs=1e-3)
        assert q[rise > 1e-6] == pytest.approx(gen.qmin[on][rise > 1e-6], abs=1e-3)
        stopped.update(p=int(state.p_regime.any()), q=int(state.q_regime.any()))
    assert stopped["q"] and (stopped["p"] or case == "case57")


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
def test_the_states_are_pandapowers_unless_it_leaves_a_plant_at_a_limit():
    pytest.importorskip("pandapower")
    from eciopf.scripts.secure import analysis_agreement as agreement

    counts = Counter(verdict for _, verdict in agreement.verdicts(agreement.net_of("case14")))
    assert counts[agreement.SAME] >= 20 and not counts[agreement.UNEXPLAINED]


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
def test_near_a_collapse_the_state_is_the_upper_solution():
    """The steps for many outages at once end at 0.63 p.u. here, where pandapower finds 0.78."""
    pp = pytest.importorskip("pandapower")
    net = pytest.importorskip("pandapower.networks").case_illinois200()
    network = load_case(net, purpose="q_limits")
    network.gen.pmin[0], network.gen.pmax[0] = -np.inf, np.inf
    state = flows_of(network, np.arange(len(network.gen)) == 0).after(Outage("a", (44,)))
    net.line.loc[44, "in_service"] = False
    pp.runpp(net, enforce_q_lims=True, max_iteration=30, numba=False)
    assert state.point.vm == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)


def test_many_at_once_are_as_each_alone_on_a_raw_files_equipment(tmp_path):
    (tmp_path / "grid.raw").write_text(grid_text())
    network = load_case(tmp_path / "grid.raw")
    buses = [f"bus_{number}" for number in network.bus.id]
    states = every_state(network) + every_state(network, [*buses, "branch_1+gen_2"])
    assert sum(state.solved for state in states) >= 8
    for state in states:
        alone = solve_response(state.response, thorough=True)
        assert state.cause == alone.cause
        for ours, expected in zip(state.point, alone.point, strict=True):
            assert ours == pytest.approx(expected, abs=1e-6, nan_ok=True)


def test_outages_that_do_not_fit_into_memory_together_are_solved_alone(monkeypatch):
    expected = [state.point.voltage for state in every_state("case9")]
    monkeypatch.setattr(many, "_MOST_INVERSE_ENTRIES", 200)
    found = [state.point.voltage for state in every_state("case9")]
    assert np.array(found) == pytest.approx(np.array(expected), abs=1e-7, nan_ok=True)


def test_a_state_does_not_depend_on_the_reference_bus():
    network = solve_power_flow("case30").to_network()
    other = network.copy()
    other.bus.type[[0, 12]] = 2, 3
    outages = ["bus_1", "bus_13", "gen_1", "gen_6", "branch_16", "branch_2"]
    for one, two in zip(every_state(network, outages), every_state(other, outages), strict=True):
        assert one.solved and two.solved
        for name in ("vm", "pg", "qg"):
            expected = pytest.approx(getattr(two.point, name), abs=1e-7, nan_ok=True)
            assert getattr(one.point, name) == expected


@pytest.mark.parametrize("load", [300, 499, 499.99, 500.01, 600])
def test_a_collapse_begins_at_the_nose(load):
    state = flows_of(grid([0, load], [(1, 0, 900, 900)], [(1, 2, 0.1)] * 2)).after(
        Outage("a", (0,))
    )
    assert state.solved == (load < 500)
    if state.solved:
        upper_branch = np.sqrt(0.5 + np.sqrt(0.25 - (load / 1000) ** 2))
        assert state.point.vm[1] == pytest.approx(upper_branch, abs=1e-5)
    else:
        assert "collapses near bus 2" in state.cause


def test_a_plant_at_its_limit_lets_its_voltage_fall():
    network = grid([0, 200], [(1, 0, 900, 900), (2, 0, 0, 12)], [(1, 2, 0.1)] * 2)
    state = flows_of(network).after(Outage("a", (0,)))
    # V⁴ − (1 + 2·Q·X)·V² + X²·(P² + Q²) = 0
    expected = np.sqrt(np.roots([1, -1.024, 0.01 * (4 + 0.12**2)]).max())
    assert (state.point.vm[1], state.q_regime.tolist()) == (pytest.approx(expected), [0, 1])
    assert flows_of(network, limits=False).after(Outage("a", (0,))).point.vm[1] == pytest.approx(1)


def three_units():
    units = [(1, 40, 200, 99), (2, 50, 60, 99), (3, 90, 100, 99)]
    return grid([0, 0, 0, 180], units, [(1, 4, 0.05), (2, 4, 0.05), (3, 4, 0.05)])


def test_units_share_a_loss_until_they_reach_their_limits():
    lost = Outage("a", gen=(2,))
    state = flows_of(three_units(), [1, 1, 1]).after(lost)
    assert 100 * state.point.pg == pytest.approx([120, 60, 0])
    assert state.p_regime.tolist() == [0, 1, 0]
    unlimited = flows_of(three_units(), [1, 1, 1], limits=False).after(lost)
    assert 100 * unlimited.point.pg == pytest.approx([85, 95, 0])
    assert "20 MW short" in flows_of(three_units()).after(Outage("a", gen=(0,))).cause
    assert "90 MW short" in flows_of(three_units(), [0, 0, 1]).after(lost).cause
    assert "50 MW short" in flows_of(three_units(), band=np.full(3, 0.3)).after(lost).cause


def test_a_change_of_load_is_shared_too():
    state = flows_of(three_units(), [3, 1, 0]).after(Outage("a", loads=(LoadChange(3, -40, 0),)))
    assert 100 * state.point.pg == pytest.approx([10, 40, 90])


def test_the_main_island_goes_on_when_the_reference_is_cut_off():
    network = three_units()
    network.bus.pd[[0, 3]] = 30, 150
    (states,) = flows_of(network, [1, 1, 1]).solve([Outage("a", (0,))])
    assert states.splits[0][0].tolist() == [0] and states.splits[0][1:] == pytest.approx((30, 40))
    assert 100 * states.p[:, 0] == pytest.approx([0, 55, 95])
    assert states.voltage[:, 0] == pytest.approx(states[0].point.voltage, nan_ok=True)
    assert states[0].network.bus.type.tolist() == [4, 3, 2, 1]


def test_an_internal_bus_splits_nothing():
    network = add_rows(add_buses(three_units(), 5), "branch", [4, 5, 0, 0.1, 0.2, 0, 0, 0, 0, 0, 1])
    assert flows_of(network).after(Outage("a", (3,))).split.buses.tolist() == [4]
    state = flows_of(set_optional(network, "bus", internal={4: 1})).after(Outage("a", (3,)))
    assert state.solved and state.split is None


def test_a_unit_with_a_fixed_q_keeps_it_and_remote_control_stays_remote():
    network = set_optional(three_units(), "gen", q_fixed={1: 1}, regulated_bus={2: 4})
    network.gen.qg[1] = 7
    flows, surge = flows_of(network), (LoadChange(3, 0, 30),)
    point = flows.after(Outage("a", loads=surge)).point
    assert (100 * point.qg[1], point.vm[3]) == pytest.approx((7, 1))
    assert point.vm[2] > 1.01


def test_plants_that_a_switch_joined_hold_their_own_voltages_once_it_opens():
    network = add_switches(three_units(), (2, 3))
    state = flows_of(network).after(Outage("a", (3,)))
    # Each sends its P over 0.05 p.u. from 1 p.u.
    across = state.point.va[1:3] - state.point.va[3]
    assert state.point.vm[1:3] == pytest.approx(1)
    assert state.point.vm[3] * np.sin(across) / 0.05 == pytest.approx([0.5, 0.9])


def test_an_island_behind_a_dc_line_draws_on_it_and_collapses_without_it():
    network = grid([0, 20, 30], [(1, 0, 200, 99)], [(2, 3, 0.1)])
    network = add_rows(
        network, "dcline", [1, 2, 1, 0, 0, 0, 0, 1, 1, 0, 99, -99, 99, -99, 99, 0, 0.2]
    )
    flows = flows_of(network)
    assert 100 * flows.after(Outage("a", (0,))).point.pg == pytest.approx([25])
    assert "no generator or DC line supplies" in flows.after(Outage("a", dcline=(0,))).cause


def test_gradients_match_finite_differences():
    state = flows_of("case39").after(Outage("a", gen=(2,)))
    response, random = state.response, np.random.default_rng(1)
    assert state.q_regime.any() and state.p_regime.any()
    weights = [random.normal(size=(len(column), 1)) for column in state.point[:4]]
    by_p, by_v, by_q = gradients(state, *weights)

    def derivative(name, row):
        values = []
        for step in (1e-4, -1e-4):
            column = getattr(response, name) + step * (
                np.arange(len(getattr(response, name))) == row
            )
            point = solve_response(replace(response, **{name: column}), state.point).point
            values.append(sum(w[:, 0] @ part for w, part in zip(weights, point, strict=False)))
        return (values[0] - values[1]) / 2e-4

    for name, rows, found in (
        ("p_set", np.flatnonzero(response.on), by_p),
        ("v_set", range(len(by_v)), by_v),
        ("q_max", np.flatnonzero(state.q_regime > 0), by_q),
    ):
        expected = [derivative(name, row) for row in rows]
        assert found[rows, 0] == pytest.approx(expected, rel=1e-3, abs=1e-3)
