"""The paper's model in stock Pyomo is the one that ``build_opf`` declares."""

import math
import random

import pyomo.environ as pyo
import pytest
from manual_support import ROOT, blocks
from opf_support import small_case

from eciopf.cases import load_case
from eciopf.models import build_opf, solve_opf
from eciopf.scripts.examples.paper_model import paper_model, price

CASES = {
    "case30": lambda: load_case("case30"),
    "case118": lambda: load_case("case118"),
    "taps and shifts": lambda: small_case("transformers"),
    "two units at a bus": lambda: small_case("shared_bus", gen_status=1, branch_status=1),
}


@pytest.mark.parametrize("name", CASES)
def test_the_residuals_are_the_same_at_a_random_point(name):
    ours, stock, rng = build_opf(case := CASES[name]()), paper_model(case), random.Random(0)
    for variable in stock.component_data_objects(pyo.Var):
        twin, number = ours.find_component(variable.name), rng.uniform(0.5, 1.5)
        for member in (variable, twin):
            member.set_value(number, skip_validation=True)
        assert twin.bounds == pytest.approx(variable.bounds)

    def sides(constraint):
        lower = -math.inf if constraint.lb is None else constraint.lb
        return lower, pyo.value(constraint.body), constraint.ub

    compared = set()
    for constraint in stock.component_data_objects(pyo.Constraint):
        twin = ours.find_component(constraint.name)
        if constraint.parent_component() is stock.flow_limit:
            branch, end = constraint.index()
            twin = ours.component(f"flow_limit_{end}")[branch]
        assert sides(twin) == pytest.approx(sides(constraint), rel=1e-9, abs=1e-9)
        compared.add(twin)
    others = {c for c in ours.component_data_objects(pyo.Constraint) if c not in compared}
    assert others == set(ours.reference_direction.values())
    assert pyo.value(stock.cost) == pytest.approx(pyo.value(ours.cost), rel=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_and_the_prices_are_the_same(name):
    stock, options = paper_model(case := CASES[name]()), {"tol": 1e-9}
    pyo.assert_optimal_termination(pyo.SolverFactory("pcipa").solve(stock, options=options))
    solution = solve_opf(case, options=options)
    assert pyo.value(stock.cost) == pytest.approx(solution.objective, rel=1e-8)
    prices = [price(stock, bus) / case.base_mva for bus in stock.buses]
    assert prices == pytest.approx(solution.bus["lmp_p"], rel=1e-5)


def test_the_manual_shows_the_file():
    source = (ROOT / "scripts" / "examples" / "paper_model.py").read_text(encoding="utf-8")
    assert source in [block.text for block in blocks(ROOT / "docs" / "paper-model.md")]
