"""Pyomo's solvers in place of our own."""

import pyomo.environ as pyo
import pytest
from opf_support import eciopf, small_case
from pyomo.contrib.solver.solvers.highs import Highs

from eciopf.cases import CaseError
from eciopf.models import Controls, build_opf, read_solution, solve_opf
from eciopf.solvers import ModelError, OptionError, SolverUnavailable

pytest.importorskip("highspy")
# MATPOWER's rundcopf of case5.
COST, PRICES = 17479.8969, [16.9774, 26.3845, 30.0, 39.9427, 10.0]


@pytest.mark.parametrize(
    "solver",
    ["highs", "appsi_highs", Highs(), pyo.SolverFactory("highs"), pyo.SolverFactory("pcipa")],
    ids=["name", "legacy", "object", "wrapped", "ours"],
)
def test_each_interface_gives_matpowers_result(solver):
    solution = solve_opf("case5", solver, formulation="dc")
    assert solution.optimal and solution.objective == pytest.approx(COST)
    assert solution.bus["lmp_p"] == pytest.approx(PRICES, abs=1e-4)
    assert solution.gen["mu_pmax"][0] == pytest.approx(PRICES[0] - 14, abs=1e-4)
    assert solution.branch["mu_st"][5] == pytest.approx(62.3220, abs=1e-3)


@pytest.mark.parametrize("name", ["cyipopt", "pyomo:ipopt"])
def test_a_users_own_ipopt_solves_the_ac_model(name):
    try:
        solution = solve_opf("case30", name)
    except (SolverUnavailable, ModelError):
        pytest.skip(f"{name} is not installed")
    assert solution.optimal and solution.objective == pytest.approx(576.8923, abs=1e-3)
    assert solution.bus["lmp_p"][7] == pytest.approx(5.382, abs=1e-3)


def with_commitment(model):
    model.on = pyo.Var(within=pyo.Binary)
    model.running = pyo.Constraint(expr=model.pg[5] <= 6 * model.on)
    model.objective.expr += 1000 * model.on


def test_a_model_may_have_binaries_and_gets_the_prices_of_their_choice():
    model = build_opf("case5", formulation="dc")
    solution = solve_opf(model, "highs", customize=with_commitment)
    assert solution.optimal and solution.objective == pytest.approx(COST + 1000)
    assert solution.bus["lmp_p"] == pytest.approx(PRICES, abs=1e-4)
    assert model.on.is_binary() and not model.on.fixed and model.on.value == 1
    assert read_solution(model).optimal
    model.pd[2] = 2.0
    assert not read_solution(model).optimal


def test_the_diagnosis_and_the_steps_use_the_solver_too():
    failed = solve_opf(small_case("infeasible_pocket"), "highs", formulation="dc")
    assert failed.status == "infeasible" and "rating of branch" in failed.message
    assert solve_opf(small_case(gen_pmax=50), "highs", formulation="dc").diagnosis["certain"]
    controls = Controls(shifts={6: (-3, 3, 2)})
    stepped = solve_opf("case5", "highs", formulation="dc", controls=controls)
    assert stepped.optimal and round(stepped.controls[0]["value"], 6) in (-3, -1, 1, 3)


def test_a_conflict_among_integers_is_certain():
    model = build_opf("case5", formulation="dc")
    model.blocks = pyo.Var(within=pyo.Integers)
    model.whole = pyo.Constraint(expr=model.pg[1] == 0.1 + 0.5 * model.blocks)
    model.pg[1].setlb(0.2)
    solution = solve_opf(model, "highs")
    assert solution.message.startswith("infeasible") and solution.diagnosis["certain"]


def test_the_command_takes_a_name_and_its_options():
    arguments = "--solver", "highs", "--option", "presolve=off", "--time-limit", "60"
    outcome = eciopf("solve", "case5", "--formulation", "dc", *arguments, "--json", "-")
    assert outcome.code == 0 and outcome.json["solver"] == "highs"


@pytest.mark.parametrize(
    ("solver", "arguments", "error", "words"),
    [
        ("hihgs", {}, CaseError, "unknown solver"),
        (Highs, {}, CaseError, "solver object"),
        ("highs", {"options": {"tol": 1e-3}}, OptionError, "no option 'tol'"),
        ("highs", {"formulation": "eci"}, ModelError, "formulation 'dc'"),
        ("highs", {"case": "case30", "customize": with_commitment}, ModelError, "linear objective"),
    ],
)
def test_what_a_solver_cannot_do_is_named(solver, arguments, error, words):
    with pytest.raises(error, match=words):
        solve_opf(solver=solver, **{"case": "case5", "formulation": "dc"} | arguments)
