"""The check of the optimality conditions, which shares no derivative with the solvers."""

import pyomo.environ as pyo
import pytest

from eciopf.models import build_opf, compare_solvers, maximum, solve_opf
from eciopf.models.studies.optimality import check_optimality
from eciopf.solvers import CompiledNLP

pytest.importorskip("cyipopt")


@pytest.mark.parametrize(
    "arguments", [{}, {"objective": "loadability"}, {"formulation": "polar"}, {"formulation": "dc"}]
)
def test_the_conditions_hold_at_both_answers(arguments):
    comparison = compare_solvers("case30", **arguments)
    assert comparison.agree
    for run in comparison.to_dict()["runs"].values():
        assert run["optimality"]["residual"] < 1e-5 and run["optimality"]["unchecked"] == 0


def test_a_wrong_derivative_that_deceives_both_solvers_is_found(monkeypatch):
    right = CompiledNLP.evaluate_grad_objective
    monkeypatch.setattr(CompiledNLP, "evaluate_grad_objective", lambda nlp: 1.01 * right(nlp))
    comparison = compare_solvers("case9")
    assert comparison.differences["ipopt"]["objective"] < 1e-6 and not comparison.agree
    assert comparison.optimality["pcipa"].residual == pytest.approx(0.01 / 2.01, rel=1e-2)
    assert "conditions fail at the answer of pcipa, ipopt" in comparison.verdict
    assert "fail most at pg[" in str(comparison)


def test_what_pyomo_cannot_differentiate_is_counted():
    m = build_opf("case9")
    extra = 1e4 * abs(m.pg[1] - 0.9) + maximum(m.qg[1], m.qg[2]) + pyo.cosh(m.qg[3])
    m.objective.set_value(m.cost + extra)
    assert check_optimality(m) is None
    assert solve_opf(m).optimal
    check = check_optimality(m)
    assert check.holds and check.unchecked == 4
