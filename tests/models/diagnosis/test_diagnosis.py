"""A diagnosis is judged by following its advice, and by sums that can be done by hand."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from opf_support import FORMULATIONS, IPOPT, small_case

from eciopf.cases import load_case
from eciopf.cases.formats.structs import struct_from_network
from eciopf.models import Controls, build_opf, declare_opf, diagnose, read_solution, solve_opf
from eciopf.models.diagnosis.proofs import prove_infeasible
from eciopf.solvers import OptionError

SOLVERS = ("pcipa", "pcipa-decoupled", IPOPT)


def items_of(diagnosis, remedy):
    return [item for item in diagnosis["items"] if item["remedy"] == remedy]


def with_dc_line(network, start, end, pmax):
    row = [start, end, 1, 0, 0, 0, 0, 1, 1, 0, pmax, -50, 50, -50, 50, 1, 0.05]
    return load_case(struct_from_network(network) | {"dcline": np.array([row])})


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    ("name", "cause", "first"),
    [
        ("infeasible_island", "island_without_supply", ("bus", 60, 85.0)),
        ("infeasible_capacity", "capacity", ("bus", 1, 705.0 - 490.0)),
    ],
)
def test_balance_is_proved_without_iterating(name, cause, first, formulation):
    model = build_opf(small_case(name), formulation=formulation)
    solution = solve_opf(model)
    diagnosis, item = solution.diagnosis, solution.diagnosis["items"][0]
    assert (solution.status, solution.iterations) == ("infeasible", 0)
    assert (diagnosis["cause"], diagnosis["certain"]) == (cause, True)
    assert (item["element"], item["id"], item["amount"]) == pytest.approx(first)
    assert solution.message == diagnosis["summary"]
    assert "locally" not in solution.message
    assert read_solution(model).status == "infeasible"


def test_a_proof_does_not_hide_a_bad_option():
    with pytest.raises(OptionError, match="nonsense"):
        solve_opf(small_case("infeasible_island"), options={"nonsense": 1})


def test_capacity_is_counted_by_island():
    diagnosis = diagnose(small_case("islands", bus_pd={7: 300}))
    assert diagnosis["cause"] == "capacity"
    assert "the island of buses" in diagnosis["summary"]
    assert len([item for item in diagnosis["items"] if item["element"] == "gen"]) == 1


def test_minimum_generation_is_certain_only_beyond_any_losses():
    far, near = (diagnose(small_case(gen_pmin=pmin)) for pmin in (120, 82))
    assert (far["cause"], far["certain"]) == ("minimum_generation", True)
    assert 0 < far["items"][0]["amount"] < 360 - 235
    assert (near["cause"], near["certain"]) == ("generator_limits", False)
    assert "lower limit" in near["summary"]


def test_losses_may_absorb_minimum_generation():
    assert solve_opf(small_case(gen_pmin=79)).optimal  # 237 MW for 235 MW of load


def test_a_dc_line_delivers_its_rating_less_its_losses():
    island = small_case("infeasible_island")
    assert diagnose(with_dc_line(island, 1, 60, 60))["items"][0]["amount"] == pytest.approx(85 - 56)
    assert solve_opf(with_dc_line(island, 2, 60, 100)).optimal


def test_islands_that_a_dc_line_joins_share_their_capacity():
    network = small_case("infeasible_island", gen_pmax=100)
    diagnosis = diagnose(with_dc_line(network, 1, 60, 100))
    assert (diagnosis["cause"], diagnosis["certain"]) == ("capacity", True)
    assert diagnosis["items"][0]["amount"] == pytest.approx(235 + 85 + 1 - 300)


def own_generator(model):
    model.own = pyo.Var(bounds=(0, 0.5))
    model.p_demand[4] = model.pd[4] - model.own


def own_voltages(model):
    model.voltage_limit.deactivate()
    model.wider = pyo.Constraint(model.buses, rule=lambda m, n: (0.8**2, m.vm2[n], 1.1**2))


# Capacity is 234 MW and the load 235 MW, and yet each of these has a solution.
@pytest.mark.parametrize(
    ("edits", "arguments"),
    [
        ({"branch_r": -0.03}, {}),
        ({"bus_gs": {3: -10}}, {}),
        ({"bus_pd": {1: -20}}, {}),
        ({}, {"controls": Controls(shedding={4: 1000})}),
        ({}, {"objective": "loadability"}),
        ({}, {"customize": lambda m: m.pd[4].set_value(0.5)}),
        ({}, {"customize": lambda m: m.pg[2].setub(1.2)}),
        ({}, {"customize": own_generator}),
        ({"bus_pd": {1: 0, 3: 0}, "bus_gs": {1: 20, 3: 100}}, {"customize": own_voltages}),
    ],
)
def test_nothing_is_claimed_that_is_not_certain(edits, arguments):
    assert prove_infeasible(build_opf(small_case(gen_pmax=78)))["cause"] == "capacity"
    assert solve_opf(small_case(gen_pmax=78, **edits), **arguments).optimal


def test_a_rewritten_balance_proves_nothing():
    model = build_opf(small_case(gen_pmax=78))
    model.own = pyo.Var(bounds=(0, 0.5))
    model.p_balance[2] = model.p_balance[2].body - model.own == 0
    assert diagnose(model)["cause"] == "feasible"


def test_a_dispatchable_load_can_absorb_minimum_generation():
    network = small_case("dispatchable_load", gen_pmin={0: 85, 1: 85, 2: 85}, branch_r=0.001)
    assert solve_opf(network).optimal


def test_changed_params_count():
    model = build_opf(small_case())
    model.pd[4] = 4.0
    assert diagnose(model)["items"][0]["amount"] == pytest.approx(550 - 490)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_pocket_has_two_remedies(formulation, solver):
    solution = solve_opf(small_case("infeasible_pocket"), solver, formulation=formulation)
    diagnosis = solution.diagnosis
    assert (solution.status, diagnosis["certain"]) == ("infeasible", True)
    assert solution.message.startswith("infeasible, as even its convex relaxation")
    (rating,), (shed,) = items_of(diagnosis, "limits"), items_of(diagnosis, "shedding")
    assert (rating["element"], rating["id"], rating["unit"]) == ("branch", 8, "MVA")
    assert (shed["element"], shed["id"], shed["unit"]) == ("bus", 50, "MW")
    # The branch delivers 25 of the load's |40 + 5j| MVA, give or take its own losses.
    assert rating["amount"] == pytest.approx(np.hypot(40, 5) - 25, abs=0.3)
    assert shed["amount"] == pytest.approx(40 * (1 - 25 / np.hypot(40, 5)), abs=0.3)


def follow(network, items, share):
    """The case after this share of a remedy."""
    network = network.copy()
    bus, gen, branch = network.bus, network.gen, network.branch
    columns = {
        "flow_limit": (None, branch.rate_a),
        "angle_limit": (branch.angmin, branch.angmax),
        "voltage_limit": (bus.vmin, bus.vmax),
        "pg": (gen.pmin, gen.pmax),
        "qg": (gen.qmin, gen.qmax),
    }
    for item in items:
        row = bus.id.tolist().index(item["id"]) if item["element"] == "bus" else item["id"] - 1
        amount, is_lower = share * item["amount"], "lower limit" in item["description"]
        if item["kind"] == "shed":
            kept = max(1 - amount / bus.pd[row], 0.0)
            bus.pd[row], bus.qd[row] = kept * bus.pd[row], kept * bus.qd[row]
        else:
            columns[item["kind"]][not is_lower][row] += -amount if is_lower else amount
    return network


@pytest.mark.parametrize("flow_limit", ["mva", "mw", "current"])
def test_the_amounts_follow_the_kind_of_rating(flow_limit):
    network = small_case("infeasible_pocket")
    items = items_of(diagnose(build_opf(network, flow_limit=flow_limit)), "limits")
    assert solve_opf(follow(network, items, 1.01), flow_limit=flow_limit).optimal
    assert not solve_opf(
        follow(network, items, 0.99), flow_limit=flow_limit, diagnose=False
    ).optimal


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    ("cause", "edits"),
    [
        ("branch_ratings", {"branch_rate_a": 35}),
        ("angle_limits", {"branch_angmin": -3, "branch_angmax": 3}),
        ("generator_limits", {"gen_qmax": 10}),
        ("generator_limits", {"gen_pmax": 78.5}),
        ("voltage_limits", {"bus_vmin": 1.03}),
    ],
)
def test_each_remedy_is_enough_and_less_is_not(cause, edits, formulation):
    network = small_case(**edits)
    diagnosis = solve_opf(network, formulation=formulation).diagnosis
    assert diagnosis["cause"] == cause
    for remedy in ("limits", "shedding"):
        items = items_of(diagnosis, remedy)
        assert solve_opf(follow(network, items, 1.02)).optimal
        assert not solve_opf(follow(network, items, 0.95), diagnose=False).optimal


def test_remedies_are_combined_when_none_is_enough():
    model = build_opf(small_case("infeasible_pocket"))
    model.x = pyo.Var(bounds=(0, 1))
    model.own = pyo.Constraint(expr=model.x >= 3)
    found = {item["id"]: item["amount"] for item in items_of(diagnose(model), "combined")}
    assert found == pytest.approx({"own": 2, 8: 15.5}, abs=0.1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_users_constraint_is_named_first(solver):
    def budget(model):
        model.budget = pyo.Constraint(expr=model.cost <= 5000)

    diagnosis = solve_opf(small_case(), solver, customize=budget).diagnosis
    item = diagnosis["items"][0]
    assert diagnosis["cause"] == "user_constraints"
    assert (item["element"], item["id"]) == ("constraint", "budget")
    assert item["amount"] == pytest.approx(5330.03326 - 5000, abs=0.1)


def test_both_sides_of_a_conflict_are_named():
    model = build_opf(small_case())
    model.x = pyo.Var(bounds=(0, 1))
    model.y = pyo.Var()
    model.tie = pyo.Constraint(expr=model.y == 2 * model.x)
    model.need = pyo.Constraint(expr=model.y >= 5)
    model.idle = pyo.Constraint(expr=model.pg[1] <= 2)
    assert {item["id"] for item in diagnose(model)["items"]} == {"x", "tie", "need"}


def test_a_fixed_output_is_a_limit():
    model = build_opf(small_case())
    model.pg[1].fix(2.1)
    assert (1, "gen") in [(item["id"], item["element"]) for item in diagnose(model)["items"]]


def test_crossed_bounds_are_certain():
    diagnosis = solve_opf(small_case(), customize=lambda m: m.pg[2].setlb(1.5)).diagnosis
    assert (diagnosis["cause"], diagnosis["certain"]) == ("crossed_bounds", True)
    assert diagnosis["items"][0]["id"] == "pg[2]"


def test_two_references_that_cannot_both_hold():
    network = small_case(bus_type={2: 3}, bus_va={2: 25}, branch_rate_a=0, gen_pmax={2: 60})
    model = build_opf(network)
    assert {item["kind"] for item in diagnose(model)["items"]} & {"reference_angle", "pg"}


def two_periods():
    model = pyo.ConcreteModel()
    model.hour = pyo.Block([1, 2], rule=lambda block, _: declare_opf(block, small_case()))
    model.objective = pyo.Objective(expr=model.hour[1].cost + model.hour[2].cost)
    return model


def test_blocks_are_named():
    model = two_periods()
    model.hour[2].pd[6] = 1.9
    diagnosis = diagnose(model)
    assert {item["block"] for item in diagnosis["items"]} == {"hour[2]"}
    assert "in 'hour[2]'" in diagnosis["summary"]
    assert diagnose(model.hour[2])["cause"] == diagnosis["cause"]
    assert diagnose(model.hour[1])["cause"] == "feasible"
    model.hour[1].pd[6] = 9
    assert "the network in 'hour[1]'" in diagnose(model)["summary"]


def test_a_constraint_between_blocks():
    model = two_periods()
    model.step = pyo.Constraint(expr=model.hour[2].pg[3] - model.hour[1].pg[3] >= 1.5)
    assert diagnose(model)["items"][0]["id"] == "step"


def test_the_model_is_left_as_it_was():
    def printed():
        model.pprint(ostream=(text := io.StringIO()))
        return text.getvalue().replace("True", "False").replace(" ", "")  # all but staleness

    def flags():
        members = model.component_data_objects((pyo.Constraint, pyo.Objective, pyo.Var))
        return [m.fixed if m.ctype is pyo.Var else m.active for m in members]

    model = build_opf(small_case("infeasible_pocket"))
    model.cap = pyo.Constraint(expr=model.pg[1] <= 1.5)
    model.qg[2].fix(0.3)
    pyo.SolverFactory("pcipa").solve(model)
    before = printed(), flags(), read_solution(model).message
    assert diagnose(model)["cause"] == "branch_ratings"
    assert (printed(), flags(), read_solution(model).message) == before


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize(
    "name",
    ["base", "equal_bounds", "piecewise_cost", "dc_line", "shift_150", "no_limits", "islands"],
)
def test_a_feasible_case_is_called_feasible(name, formulation):
    diagnosis = diagnose(build_opf(small_case(name), formulation=formulation))
    assert (diagnosis["cause"], diagnosis["items"]) == ("feasible", [])


def test_a_numerical_failure_on_a_feasible_case_says_so():
    def undefined_objective(model):
        model.objective.set_value(pyo.log(-model.vm2[1]))

    solution = solve_opf(small_case(), customize=undefined_objective)
    assert (solution.status, solution.diagnosis["cause"]) == ("numerical_failure", "feasible")
    assert "the case is feasible" in solution.message


def test_the_time_limit_holds_for_the_diagnosis():
    diagnosis = diagnose(small_case("infeasible_pocket"), options={"time_limit": 0})
    assert (diagnosis["cause"], diagnosis["items"]) == ("unknown", [])


def test_a_failed_search_claims_nothing():
    diagnosis = diagnose(small_case(), options={"max_iter": 1})
    assert (diagnosis["cause"], diagnosis["certain"]) == ("unknown", False)


def test_the_relaxation_decides_where_the_search_fails():
    diagnosis = diagnose(small_case("infeasible_pocket"), options={"max_iter": 1})
    assert (diagnosis["cause"], diagnosis["certain"]) == ("relaxation", True)


@pytest.mark.parametrize("solver", [IPOPT])
def test_the_chosen_solver_does_the_search(solver):
    diagnose(small_case("infeasible_pocket"), solver, tee=(log := io.StringIO()))
    assert "Ipopt" in log.getvalue()


def test_it_can_be_skipped_and_is_not_run_at_the_users_own_limit():
    skipped = solve_opf(small_case("infeasible_capacity"), diagnose=False)
    assert (skipped.optimal, skipped.diagnosis) == (False, None)
    stopped = solve_opf(small_case(), options={"max_iter": 2})
    assert (stopped.status, stopped.diagnosis) == ("iteration_limit", None)


def test_text_and_notebook_show_it_and_names_stay_text():
    def marked_up(model):
        model.add_component("<b>", pyo.Constraint(expr=model.pg[1] >= 3))

    solution = solve_opf(small_case(), customize=marked_up)
    assert "Remedy: relax your own constraints" in str(solution)
    assert "&lt;b&gt;" in solution._repr_html_()
    assert "<b>" not in solution._repr_html_()
