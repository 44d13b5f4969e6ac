"""Sensitivities against central differences and closed forms."""

import random
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from opf_support import FORMULATIONS, needs_ipopt, small_case

from eciopf.cases import load_case
from eciopf.models import (
    Controls,
    build_opf,
    build_schedule,
    maximum,
    read_solution,
    sensitivity,
    solve_opf,
    solve_schedule,
)
from eciopf.solvers import ModelError

pytestmark = pytest.mark.filterwarnings("error:there is no derivative")
EXACT = {"tol": 1e-12}


def solve(m, options=None):
    pyo.assert_optimal_termination(pyo.SolverFactory("pcipa").solve(m, options=options))
    return m


def central(m, read, data, step=1e-5):
    """A column for each of the data. At the end the model is solved at the usual tolerance."""
    columns = []
    for member in data:
        middle, sides = member.value, []
        for sign in (1, -1):
            member.set_value(middle + sign * step)
            sides.append(np.array(read(solve(m, EXACT)), dtype=float))
        member.set_value(middle)
        columns.append((sides[0] - sides[1]) / (2 * step))
    solve(m)
    return np.column_stack(columns)


def values(*quantities):
    return lambda m: [
        m.dual[q] if getattr(q, "ctype", None) is pyo.Constraint else pyo.value(q)
        for q in quantities
    ]


def assert_close(found, expected):
    """Within 1e-4 of the largest entry of each row."""
    scale = np.maximum(np.abs(expected).max(axis=1, keepdims=True), 1e-2)
    assert found.shape == expected.shape
    assert np.abs((found - expected) / scale).max() < 1e-4


@pytest.mark.parametrize("case", ["case9", "case14", "case30", "case57", "case118", "case300"])
def test_dispatch_emissions_and_prices_by_load(case):
    m, rng = build_opf(case), random.Random(0)
    emissions = sum(rng.random() * pg for pg in m.pg.values())
    loads = rng.sample(list(m.pd.values()), 2)

    def read(m):
        return [pyo.value(emissions), *values(*m.pg.values())(m), *read_solution(m).bus["lmp_p"]]

    expected = central(m, read, loads, 1e-5 * sum(load.value for load in m.pd.values()))
    assert_close(sensitivity(m, [emissions, m.pg, "lmp_p"], loads), expected)
    every = sensitivity(m, emissions, m.pd)  # in reverse, where the other was forward
    assert_close(every[:, [list(m.pd).index(load.index()) for load in loads]], expected[:1])


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("flow_limit", ["mva", "mw"])
def test_ratings_and_prices_are_in_the_units_of_the_results(formulation, flow_limit):
    how = {"formulation": formulation, "flow_limit": flow_limit}

    def result(rating=0.0, price=0.0):
        network = load_case("case9")
        network.branch.rate_a[0] = 70 + rating
        network.gencost.values[1, 1] += price
        m = solve(build_opf(network, **how), EXACT if rating or price else None)
        found = read_solution(m)
        return m, np.array([found.objective, found.cost, *found.bus["lmp_p"]])

    m = result()[0]
    found = sensitivity(m, [m.objective, m.cost, "lmp_p"], ["rate_a", "price"])
    assert found.shape == (11, 12)
    assert_close(found[:, [0]], ((result(1e-3)[1] - result(-1e-3)[1]) / 2e-3)[:, None])
    assert_close(found[:, [10]], ((result(0, 1e-3)[1] - result(0, -1e-3)[1]) / 2e-3)[:, None])
    assert read_solution(m).optimal and not found[:, 1:9].any()


@pytest.mark.parametrize("seed", range(6))
def test_changed_models(seed):
    rng = random.Random(seed)
    controls = Controls(shunts={5: (-10, 30)}, shedding={9: rng.uniform(20, 60)})
    m = build_opf(
        rng.choice(["case9", "case14"]), formulation=rng.choice(FORMULATIONS), controls=controls
    )
    for name, number in (("cap", 0.8), ("tax", 300), ("most", 0.3)):
        m.add_component(name, pyo.Param(initialize=number * rng.uniform(0.9, 1.1), mutable=True))
    m.limit = pyo.Constraint(expr=m.pg[1] ** 2 + m.cap * m.pg[2] / 4 <= m.cap**2)
    m.pg[3].setub(2 * m.most)
    m.vm[1].fix(1.02)
    peak = maximum(m.pg[1], m.pg[2])
    m.objective.set_value(m.cost + pyo.sqrt(m.tax) * m.losses**2 + m.tax * peak)
    data = [m.cap, m.tax, m.most, m.vm[1], m.qd[9]]
    of = [m.objective, m.limit, m.vm[4], m.p_from[3] * m.tax, abs(m.q_to[2]), m.pg[2]]
    expected = central(m, values(*of), data, 1e-4)
    assert_close(sensitivity(m, of, data), expected)


def test_a_model_without_a_network_has_its_closed_form():
    m = pyo.ConcreteModel()
    m.x, m.y, m.a = (
        pyo.Var(initialize=1),
        pyo.Var(initialize=1),
        pyo.Param(initialize=3, mutable=True),
    )
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 4)
    m.objective = pyo.Objective(expr=m.a * m.x + 4 * m.y, sense=pyo.maximize)
    # With n = √(a² + 16) and the bound b: x = a·√b/n, the objective is n·√b, and the dual n/(2√b).
    expected = [[2 * 16 / 125, 3 / 20], [6 / 5, 5 / 4], [3 / 20, -5 / 32]]
    found = sensitivity(solve(m), [m.x, m.objective, m.disc], [m.a, m.disc])
    assert found == pytest.approx(np.array(expected), rel=1e-9)


@pytest.mark.parametrize("unit", [1e-6, 1e8])
def test_the_unit_of_a_variable_does_not_matter(unit):
    def derivative(unit):
        m = build_opf("case9")
        m.wind = pyo.Var(bounds=(0, unit), initialize=0.5 * unit)
        m.p_demand[5] -= m.wind / unit
        m.objective.set_value(m.cost + 3000 * (m.wind / unit) ** 2)
        return sensitivity(solve(m), m.wind, m.pd) / unit

    assert derivative(unit) == pytest.approx(derivative(1.0), rel=1e-6)


def test_a_schedule_has_its_prices_by_the_hour(tmp_path):
    (day := tmp_path / "day.csv").write_text("period,hours,scale\nnight,8,0.6\nday,16,1.0\n")
    m = build_schedule("case9", day, ramp={1: 0.005})

    def read(m):
        return solve_schedule(m, options=EXACT).series("bus", "lmp_p").ravel()

    load = [m.period["night"].pd[5]]
    expected = central(m, read, load, 1e-4)
    assert_close(sensitivity(m, "lmp_p", load), expected)
    assert np.abs(expected[9:]).max() > 0.1


def test_controls_stay_on_their_steps():
    m = build_opf("case14", controls=Controls(taps={"all": (0.9, 1.1, 0.025)}))
    solve_opf(m)
    found = sensitivity(m, [m.pg[1], m.tap], m.pd[9])
    m.tap.fix()
    assert_close(found, central(m, values(m.pg[1], *m.tap.values()), [m.pd[9]], 1e-4))


@needs_ipopt
def test_the_optimum_may_be_ipopts():
    solve_opf(m := build_opf("case30"), "ipopt")
    assert sensitivity(m, m.pg, m.pd) == pytest.approx(sensitivity(solve(m), m.pg, m.pd), abs=1e-8)


def test_a_limit_that_only_just_binds_is_named():
    free = solve(build_opf("case9"), EXACT)
    m = build_opf("case9")
    m.pg[2].setub(free.pg[2].value)
    with pytest.warns(UserWarning, match="active power of generator 2.* only just binds"):
        sensitivity(solve(m), m.pg, m.pd[5])


def test_an_optimum_that_is_not_unique_spoils_only_what_it_leaves_open():
    m = solve(build_opf(small_case("shared_bus")))
    with pytest.warns(UserWarning, match="not unique, since the reactive power of generator"):
        found = sensitivity(m, [m.cost, m.qg], m.pd[5])[:, 0]
    assert np.isnan(found).sum() == 2
    assert found[0] == pytest.approx(100 * read_solution(m).bus["lmp_p"][4], rel=1e-5)


def test_limits_that_bind_together_are_named():
    m = build_opf("case9")
    m.first, m.second = (pyo.Constraint(expr=k * m.pg[1] <= k * 0.5) for k in (1, 2))
    with pytest.warns(UserWarning, match="'(first|second)' and '(first|second)' bind together"):
        assert np.isnan(sensitivity(solve(m), m.cost, m.first)).all()
    with pytest.warns(UserWarning, match="of first"):
        assert np.isnan(sensitivity(m, m.first, m.pd)).all()
    assert np.isfinite(sensitivity(m, m.pg, m.pd)).all()


def test_a_model_that_is_not_at_its_optimum_is_refused():
    m = build_opf("case9")
    with pytest.raises(ModelError, match="does not hold the values of a solve"):
        sensitivity(m, m.pg, m.pd)
    solve_opf(m, options={"max_iter": 1})
    with pytest.raises(ModelError, match="iteration_limit"):
        sensitivity(m, m.pg, m.pd)
    solve(m).pd[5] = 1.0
    with pytest.raises(ModelError, match=r"'pd\[5\]' has another value"):
        sensitivity(m, m.pg, m.pd)
    m.p_from[3] = 0.1
    with pytest.raises(ModelError, match="verification failed"):
        sensitivity(solve(m), m.pg, m.pd)


def test_what_cannot_be_differentiated_is_refused_and_the_model_is_left_alone():
    m, other = solve(build_opf("case9")), build_opf("case9")
    m.constant = pyo.Param(initialize=2)
    for of, wrt, words in (
        (m.pg, m.qg, "not data that can vary"),
        ("lmp_p", m.constant, "mutable=True"),
        ("lmp_q", m.pd, "unknown name"),
        (m.buses, "price", "is a Set"),
        (other.pg, m.pd, "another model"),
        (None, m.pd, "no component"),
        ([m.pg[1]] * 20_000, [m.pd[5]] * 20_000, "3.2 GB"),
    ):
        with pytest.raises(ModelError, match=words):
            sensitivity(m, of, wrt)
    with warnings.catch_warnings(action="error"):
        assert sensitivity(m, m.vm, "price").shape == (9, 3)
    assert read_solution(m).optimal


@pytest.mark.parametrize("formulation", ["dc", "dc-pglib", "soc"])
def test_the_other_formulations(formulation):
    network = load_case("case9")
    network.branch.rate_a[0] = 70
    m = build_opf(network, formulation=formulation)

    def read(m):
        return [*values(*m.pg.values())(m), *read_solution(m).bus["lmp_p"]]

    expected = central(m, read, [m.pd[5]], 1e-3)
    assert_close(sensitivity(m, [m.pg, "lmp_p"], m.pd[5]), expected)
    found = read_solution(m).branch
    worth = -found["mu_sf"] - found["mu_st"]
    assert sensitivity(m, m.cost, "rate_a")[0] == pytest.approx(worth, abs=1e-3) and worth[0] < -1


def test_integer_variables_stay_where_another_solver_put_them():
    pytest.importorskip("highspy")
    m = build_opf("case9", formulation="dc")
    m.on = pyo.Var(domain=pyo.Binary)
    m.runs = pyo.Constraint(expr=m.pg[2] <= 2 * m.on)
    m.objective.set_value(100 * m.pg[1] + 50 * m.pg[2] + 200 * m.pg[3] + 10 * m.on)
    assert solve_opf(m, "highs").optimal
    # Unit 2 runs at its limit, so unit 1 takes one more MW.
    assert sensitivity(m, [m.pg, m.on], m.pd[5])[:, 0] == pytest.approx([1, 0, 0, 0], abs=1e-9)
    assert not m.on.fixed
