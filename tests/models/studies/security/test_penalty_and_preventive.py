"""The preventive optimum and the penalty, against closed forms and a prototype's objective."""

import pyomo.environ as pyo
import pytest
from opf_support import DATA, IPOPT, small_case
from security_support import corridors, grid, named, pglib

from eciopf.models import build_secure_opf, solve_opf, solve_secure_opf
from eciopf.models.solving import Verdict
from eciopf.models.studies.security.optimisation import penalised
from eciopf.solvers import Status


@pytest.mark.parametrize("solver", ["pcipa", IPOPT])
@pytest.mark.parametrize(
    ("rules", "penalty", "transfer", "violation"),
    [
        ({"preventive": True}, None, 60, 0),
        ({"preventive": True}, 15, 60, 0),
        ({"preventive": True}, 5, 100, 80),
        ({"redispatch": 0}, 5, 100, 80),
        ({"redispatch": 0.1}, 15, 80, 0),
        ({"redispatch": 0.1}, 5, 100, 40),
    ],
)
def test_a_violation_is_bought_off_where_that_is_cheaper(
    solver, rules, penalty, transfer, violation
):
    # A MW less of transfer costs 20 $/h, and takes a MW off the overload of each of two outages.
    result = solve_secure_opf(corridors(60, 60), solver, penalty=penalty, flow_limit="mw", **rules)
    cost = 10 * transfer + 30 * (100 - transfer)
    assert result.optimal and result.base.cost == pytest.approx(cost, rel=1e-5)
    assert result.objective == pytest.approx(cost + (penalty or 0) * violation, rel=1e-5)
    assert len(named(result, "insecure" if violation else "secure")) == 2
    assert result.base.bus["lmp_p"] == pytest.approx([10, 20 if violation else 30], rel=1e-4)
    assert result.base.objective_unit == "$/h"


@pytest.mark.parametrize(("penalty", "objective"), [(5, 1000 + 5 * 80), (50, 2600)])
def test_load_that_has_to_be_shed_has_the_same_price(penalty, objective):
    # Unit 2 can replace only 20 MW of unit 1.
    result = solve_secure_opf(corridors(0, 0), contingencies=["gen_1"], penalty=penalty)
    assert result.optimal and result.objective == pytest.approx(objective, rel=1e-4)
    assert result.contingencies[0]["status"] == ("collapses" if penalty == 5 else "secure")


def test_after_a_collapse_operators_shed_load_rather_than_pass_the_voltage_limits():
    # One line carries at most 1.1² / 2X = 121 MW, and V √(1.1² − V²) / X to a bus at the voltage V.
    case = grid([(3, 0, 0), (1, 130, 0)], [(1, 130, 999, 1, 400)], [(1, 2, 0, 0.5, 0)] * 2, [10])
    rules, shed = {"contingencies": ["branch_1"], "penalty": 100}, 130 - 180 * 0.4**0.5
    result = solve_secure_opf(case, **rules)
    assert result.optimal and result.objective == pytest.approx(1300 + 100 * shed, rel=1e-5)
    assert result.after("branch_1").bus["vm"] == pytest.approx([1.1, 0.9], abs=1e-5)
    assert named(result, "collapses") == ["branch_1"]
    check = solve_secure_opf(result.base.to_network(), check=True, **rules)
    whole = solve_opf(build_secure_opf(case, **rules))
    assert [check.objective, whole.objective] == pytest.approx([result.objective] * 2, rel=1e-5)
    assert result.objective < solve_secure_opf(case, preventive=True, **rules).objective


@pytest.mark.parametrize("penalty", [None, 1000])
def test_a_unit_may_run_at_its_limit(penalty):
    # The cheap unit stays at its 50 MW when the third is lost. It need not leave room to respond.
    units = [(1, 0, 99, 1, 50), (2, 0, 99, 1, 100), (2, 0, 99, 1, 30)]
    case = grid([(3, 0, 0), (2, 100, 0)], units, [(1, 2, 0, 0.05, 0)], [10, 30, 20])
    result = solve_secure_opf(case, contingencies=["gen_3"], preventive=True, penalty=penalty)
    assert result.objective == pytest.approx(500 + 600 + 600, rel=1e-5)
    assert solve_secure_opf(case, contingencies=["gen_3"], redispatch=0).objective > 1800


@pytest.fixture(scope="module")
def case30():
    rules = {"emergency_rating": 1.2, "emergency_voltage": (0.9, 1.1), "participation": "pmax"}
    listed = [f"branch_{k}" for k in range(1, 42) if k not in (13, 16, 34)]
    rules |= {"preventive": True, "penalty": 100, "contingencies": listed}
    return solve_secure_opf(pglib("pglib_opf_case30_as"), **rules), rules


def test_the_objective_of_30_buses_is_that_of_an_independent_prototype(case30):
    result, _ = case30
    assert result.optimal and result.objective == pytest.approx(962.84, rel=2e-3)
    assert result.objective <= 962.84 and result.base.cost == pytest.approx(839.23, rel=1e-3)
    assert "bus 5, 8" in result.warnings[0] and "type 1" in result.warnings[0]


def test_a_secured_dispatch_passes_its_own_check(case30):
    result, rules = case30
    check = solve_secure_opf(result.base.to_network(), check=True, **rules)
    assert named(check, "secure") == named(result, "secure")
    assert check.objective == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("rules", [{"redispatch": 0}, {"preventive": True}])
def test_a_converter_supports_the_voltage_in_the_study_as_in_its_check(rules):
    rules |= {"contingencies": "all", "emergency_rating": 1.3}
    result = solve_secure_opf(DATA / "dc_line.m", **rules)
    check = solve_secure_opf(result.base.to_network(), check=True, **rules)
    assert named(check, "secure") == named(result, "secure") != []


@pytest.mark.parametrize("rules", [{"redispatch": 0.1}, {"redispatch": 0}, {"preventive": True}])
def test_the_cost_does_not_depend_on_the_reference_bus(rules):
    def study(reference):
        bus = [
            (3 if k == reference else 2, load, load / 5) for k, load in enumerate((0, 80, 40), 1)
        ]
        lines = [(i, j, 0.01, 0.1, 100) for i, j in ((1, 2), (2, 3), (1, 3))]
        case = grid(bus, [(k, 0, 100, 1, 150) for k in (1, 2, 3)], lines, [10, 30, 40])
        return solve_secure_opf(case, contingencies=["bus_1"], **rules)

    lost, kept = study(1), study(3)
    assert named(lost, "secure") == named(kept, "secure") == ["bus_1"]
    assert lost.objective == pytest.approx(kept.objective, rel=1e-6)


def test_a_narrow_miss_stays_in_the_problem_with_a_penalty_and_is_told_without():
    def connect(model):
        model.new = pyo.Var(bounds=(0.61, 3), initialize=1)
        model.p_demand[2] += model.new
        model.objective.set_value(100 * model.new)
        model.objective.sense = pyo.maximize

    case = corridors(60, 60, load=0, pmax=500)
    case.gen.pmax[1] = 0
    rules = {"contingencies": ["branch_1"], "customize": connect, "flow_limit": "mw"}
    dropped = solve_secure_opf(case, **rules)
    assert dropped.objective == pytest.approx(120, rel=1e-5) and named(dropped, "unsecurable")
    assert "its violation is 60 MVA" in dropped.warnings[0] and "--penalty" in dropped.warnings[0]
    kept = solve_secure_opf(case, penalty=10, **rules)
    assert (kept.base.objective, kept.objective) == pytest.approx((61, 51), rel=1e-5)


@pytest.mark.parametrize(
    "rules", [{"preventive": True}, {"preventive": True, "penalty": 20}, {"penalty": 20}]
)
def test_the_model_of_all_outages_has_the_same_optimum(rules):
    rules |= {"emergency_rating": 1.6, "emergency_voltage": (0.9, 1.1)}
    result = solve_secure_opf(small_case(), **rules)
    model = build_secure_opf(small_case(), **rules)
    assert result.optimal and len(model.outage) == 7
    assert solve_opf(model).objective == pytest.approx(result.objective, rel=1e-5)


def test_a_failure_of_the_solver_leaves_a_dispatch_that_is_not_called_optimal(monkeypatch):
    monkeypatch.setattr(
        penalised, "solve_joint", lambda *_, **__: Verdict(Status.NUMERICAL_FAILURE, "stuck")
    )
    result = solve_secure_opf(corridors(60, 60), preventive=True, penalty=15, flow_limit="mw")
    assert result.status == "feasible" and "stuck" in result.message
    assert result.objective == pytest.approx(1000 + 15 * 80, rel=1e-5)


def test_a_search_that_stalls_far_from_its_prediction_is_not_called_optimal(monkeypatch):
    soften = penalised.soften
    monkeypatch.setattr(penalised, "soften", lambda *block: [0.1 * soften(*block)[0]])
    result = solve_secure_opf(corridors(60, 60), preventive=True, penalty=15, flow_limit="mw")
    assert result.status == "feasible" and "stalled 1080 $/h short" in result.message


@pytest.mark.parametrize("solver", ["pcipa", "highs"])
@pytest.mark.parametrize(
    ("rules", "objective"),
    [
        ({"preventive": True}, 1800),
        ({"preventive": True, "penalty": 5}, 1400),
        ({}, 1400),
        ({"penalty": 5}, 1200),
    ],
)
def test_the_dc_model_has_the_same_closed_forms(solver, rules, objective):
    pytest.importorskip("highspy")
    result = solve_secure_opf(corridors(60, 60), solver, formulation="dc", **rules)
    assert result.optimal and result.objective == pytest.approx(objective, rel=1e-5)
    assert "DC" in str(result) and result.after("branch_1").formulation == "dc"


def test_a_dc_check_is_pypowers_dc_power_flow():
    from pypower.api import case30, ppoption, rundcpf

    rules = {"formulation": "dc", "participation": {1: 1}, "contingencies": ["branch_10", "gen_3"]}
    result = solve_secure_opf("case30", preventive=True, check=True, **rules)
    for name, table, row, column in (("branch_10", "branch", 9, 10), ("gen_3", "gen", 2, 7)):
        case = case30()
        case[table][row, column] = 0
        expected = rundcpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]
        assert result.after(name).branch["pf"] == pytest.approx(expected["branch"][:, 13], abs=1e-6)
