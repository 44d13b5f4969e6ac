"""Commitments of a small case, against every commitment that there is."""

import itertools
import json
import pickle
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from opf_support import small_case

from eciopf.cases import CaseError
from eciopf.models import Controls, build_schedule, solve_opf, solve_schedule
from eciopf.models.studies.schedule.commitment.second_stage import SecondStage

pandas = pytest.importorskip("pandas")
pytest.importorskip("highspy")

DAY = {"period": [1, 2, 3, 4], "hours": [2, 1, 1, 3], "scale": [0.3, 1.1, 0.45, 0.8]}
UNITS = {"gen": [2, 3], "startup_cost": [120, 40], "shutdown_cost": [10, 0]}
TIMES = {"min_up_hours": [3, 2], "min_down_hours": [2, 2]}
HISTORY = {"min_up_hours": [4, 1], "min_down_hours": [1, 5], "initial_hours": [1, -3]}


def grid(name="base"):
    network = small_case("piecewise_cost" if name == "piecewise" else "base")
    network.gen.pmin[:] = 30, 25, 20
    if name == "weak":  # generator 1 could carry the load on the DC network, but not its MVAr
        network.gen.qmax[0], network.branch.rate_a[:] = 15, 0
    return network


def plan(units=UNITS, loads=DAY, case=None, **arguments):
    commitment = units if isinstance(units, str) else pandas.DataFrame(units)
    loads = pandas.DataFrame(loads)
    return solve_schedule(case or grid(), loads, commitment=commitment, **arguments)


@cache
def hourly_cost(name, scale, status):
    network = grid(name)
    network.gen.status[1:] = status
    network.bus.pd *= scale
    network.bus.qd *= scale
    solution = solve_opf(network, diagnose=False)
    return solution.objective if solution.optimal else np.inf


def switching_cost(on, unit):
    """One unit's cost of starts and stops; infinite if it breaks a minimum time."""
    history = unit.get("initial_hours")
    state, held = (on[0], np.inf) if history is None else (history > 0, abs(history))
    cost = 0
    for now, hours in zip(on, DAY["hours"], strict=True):
        if now != state:
            if held < unit.get("min_up_hours" if state else "min_down_hours", 0):
                return np.inf
            cost += unit["startup_cost" if now else "shutdown_cost"]
            state, held = now, 0
        held += hours
    return cost


def enumerated(name, units):
    rows = pandas.DataFrame(units).to_dict("records")
    costs = {}
    for on in itertools.product(itertools.product((0, 1), repeat=2), repeat=4):
        periods = zip(DAY["hours"], DAY["scale"], on, strict=True)
        costs[on] = sum(hours * hourly_cost(name, scale, now) for hours, scale, now in periods)
        costs[on] += sum(map(switching_cost, zip(*on, strict=True), rows))
    best = min(costs, key=costs.get)
    return costs[best], [list(now) for now in best]


@pytest.mark.parametrize(
    ("name", "rules"),
    [("base", {}), ("base", HISTORY), ("piecewise", TIMES), ("weak", TIMES), ("weak", HISTORY)],
)
def test_it_equals_the_best_of_all_commitments(name, rules):
    cost, status = enumerated(name, UNITS | rules)
    found = plan(UNITS | rules, case=grid(name))
    assert found.optimal and found.objective == pytest.approx(cost, rel=1e-6)
    assert found.series("gen", "status")[:, 1:].tolist() == status
    assert found.cost == pytest.approx(cost, rel=1e-6) and found.commitment.bound < cost


def test_prices_are_those_of_the_commitment_held():
    found = plan()
    status = found.series("gen", "status")
    assert not status.all() and not found.series("gen", "qg")[status == 0].any()
    network = grid()
    network.gen.status[:] = status[0]
    network.bus.pd *= 0.3
    network.bus.qd *= 0.3
    assert found.period(1).bus["lmp_p"] == pytest.approx(solve_opf(network).bus["lmp_p"], rel=1e-5)
    assert found.period(1).network.gen.status.tolist() == status[0].tolist()


def test_the_result_says_that_it_is_a_heuristic_and_is_stored_whole():
    found = pickle.loads(pickle.dumps(plan("all")))
    document = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert [unit["gen"] for unit in document["commitment"]["units"]] == [1, 2, 3]
    assert sum(period["cost"] for period in document["periods"]) == pytest.approx(found.objective)
    assert "heuristic" in found.message and f"{found.commitment.bound:.2f} $" in str(found)


def test_a_unit_starts_at_and_stops_from_the_larger_of_its_pmin_and_its_ramp():
    loads = {"period": [1, 2, 3, 4, 5], "scale": 0.9, "price:2": 1, "status:2": [1, 1, 1, 1, 0]}
    for rate, expected in (40, [40, 80, 80, 40, 0]), (10, [25, 35, 35, 25, 0]):
        found = plan({"gen": [2], "ramp_mw_per_hour": rate, "initial_hours": -9}, loads)
        assert found.series("gen", "pg")[:, 1] == pytest.approx(expected, abs=1e-3)


def test_an_outage_ends_a_minimum_up_time():
    units = {"gen": [3], "min_up_hours": 9, "initial_hours": 1}
    found = plan(units, DAY | {"scale": 0.3, "status:3": [1, 0, 1, 1]})
    assert found.series("gen", "status")[:, 2].tolist() == [1, 0, 0, 0]


def test_a_reserve_starts_a_unit_and_storage_spares_one():
    light = {"period": [1, 2], "scale": 0.3}
    assert plan(loads=light).series("gen", "status").sum(axis=1).tolist() == [1, 1]
    found = plan(loads=light | {"reserve": [0, 200]})
    assert found.series("gen", "status")[1].sum() == 2 and found.reserve["headroom_mw"][1] > 200

    peak = {"period": [1, 2], "scale": [0.2, 0.4], "pmax:1": 85}
    store = pandas.DataFrame([{"bus": 4, "power_mw": 30, "energy_mwh": 30}])
    assert plan(loads=peak).series("gen", "status")[1].sum() == 2
    assert plan(loads=peak, storage=store).series("gen", "status")[1].sum() == 1


def test_the_dc_formulation_needs_no_repair():
    found = plan(case=grid("piecewise"), formulation="dc", solver="highs")
    assert found.optimal and found.objective == pytest.approx(found.commitment.bound, rel=1e-3)
    assert "DC approximation" in str(found)


def test_changes_to_the_first_stage_hold_in_the_ac_schedule():
    model = build_schedule(grid(), pandas.DataFrame(DAY), commitment=pandas.DataFrame(UNITS))
    model = pickle.loads(pickle.dumps(model))
    model.on[1, 3].fix(1)
    model.period[4].pg[2].setub(0.3)
    energy = sum(model.hours[t] * model.period[t].pg[1] for t in model.periods)
    model.fuel = pyo.Constraint(expr=energy <= 5)
    for _ in range(2):  # the model is left as it was given
        found = solve_schedule(model)
        output = found.series("gen", "pg")
        assert found.optimal and not found.warnings and output[0, 2] > 19 and output[3, 1] < 30.001
        assert DAY["hours"] @ output[:, 0] == pytest.approx(500)
    model.angle = pyo.Constraint(expr=model.period[1].va[4] <= 1)
    assert "'angle' steered the commitment" in solve_schedule(model).warnings[0]


def test_a_change_that_needs_voltages_is_left_to_the_second_stage():
    def hold(block):
        block.held = pyo.Constraint(expr=block.vm[5] <= 1)

    found = plan(customize=hold, controls=Controls(shunts={5: (0, 30, 5)}))
    assert found.optimal and found.series("bus", "vm")[:, 4].max() < 1 + 1e-6
    assert "customize holds in the second stage only" in found.warnings[0]


@pytest.mark.parametrize("verified", [0, 1])
def test_an_interrupt_returns_the_best_verified_plan(monkeypatch, verified):
    verify, plans = SecondStage.verified, []

    def interrupt(*_):
        raise KeyboardInterrupt

    def then_interrupt(self, running):
        plans.append(verify(self, running))
        monkeypatch.setattr("eciopf.models.other_solvers.OtherSolver.solve_mip", interrupt)
        return plans[-1]

    monkeypatch.setattr(SecondStage, "verified", then_interrupt if verified else interrupt)
    found = plan()
    assert found.commitment.ending == "interrupted"
    if verified:
        assert found.optimal and found.objective == plans[0].objective
        assert "the search was interrupted" in found.warnings[0]
    else:
        assert found.status == "interrupted"


def test_without_time_there_is_no_plan():
    assert plan(options={"time_limit": 0}).status == "time_limit"


@pytest.mark.parametrize(
    ("loads", "units", "words"),
    [
        ({"scale": [1, 2.5]}, UNITS, "in period b the load is 587.5 MW, but at most 490 MW"),
        ({"scale": [1, 0.02]}, UNITS, "in period b the load is below the sum of Pmin"),
        ({"scale": 1, "reserve": [0, 300]}, UNITS, "in period b the reserve of 300 MW"),
        ({"scale": [1, 0.02]}, "all", "in period b: the best of"),
        ({"qd:5": [30, 400]}, UNITS, "in period b: the best of .* MVAr shortage at bus 5"),
    ],
)
def test_a_day_that_no_commitment_serves_names_its_period(loads, units, words):
    found = plan(units, {"period": ["a", "b"]} | loads)
    assert found.status == "infeasible" and found.diagnosis["items"][0]["period"] == "b"
    assert pandas.Series([found.message]).str.contains(words).all(), found.message


@pytest.mark.parametrize(
    ("units", "arguments", "cause"),
    [
        ({"gen": [4]}, {}, "the rows 1 to 3"),
        ({"gen": [2, 2]}, {}, "repeats row"),
        ({"gen": [2], "initial_hours": 0}, {}, "above 0 for a unit that is on"),
        ({"gen": [2], "min_up_hours": -1}, {}, "0 or more"),
        (UNITS, {"objective": "losses"}, "must be the cost"),
        (UNITS, {"commitment_solver": "pcipa"}, "takes no binary variables"),
        (UNITS, {"commitment_gap": 3}, "a share such as 0.003"),
        (UNITS, {"flow_limit": "amps"}, "unknown flow limit"),
    ],
)
def test_bad_input_is_named(units, arguments, cause):
    with pytest.raises(CaseError, match=cause):
        plan(units, **arguments)
