"""Pyomo's tests of a solver interface, run from the installed package on eciopf's solvers."""

import inspect
import re
import warnings

import pytest
from nlp_support import SOLVERS
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import SolverFactory as LegacyFactory

import eciopf.solvers  # noqa: F401

pytest.importorskip("parameterized")
with warnings.catch_warnings(action="ignore", category=pytest.PytestUnknownMarkWarning):
    from pyomo.contrib.solver.tests.solvers import test_solvers as suite

# The tests ask for seven decimals, which the default tolerance does not promise.
TOLERANCE = 1e-9
DO_NOT_APPLY = {
    "test_presolve_with_zero_coef": "it tests the presolve of Pyomo's NL writer",
    "test_external_function": "external functions are refused",
    "test_trivial_constraints": "it wants an error where we return the status and load the start",
}


def ipopts_tests():
    """Those that Pyomo runs on its own local NLP solver, each with the solver still open."""
    for case in (suite.TestDualSignConvention, suite.TestSolvers, suite.TestLegacySolverInterface):
        for name, expanded in vars(case).items():
            match = re.fullmatch(r"(test_\w+?)_\d+_ipopt", name)
            if match and match[1] not in DO_NOT_APPLY:
                test = inspect.getclosurevars(expanded).nonlocals["func"]
                yield pytest.param(case, test, id=f"{case.__name__}.{match[1]}")


def test_pyomos_tests_are_still_found():
    """They are found by their names, which a release of Pyomo could change."""
    found = [parameter.id for parameter in ipopts_tests()]
    assert len(found) >= 48  # as many as Pyomo 6.11.0 has
    assert len({name.partition(".")[0] for name in found}) == 3


@pytest.mark.parametrize(("case", "test"), list(ipopts_tests()))
@pytest.mark.parametrize("name", SOLVERS)
def test_pyomos_test(name, case, test, monkeypatch):
    def configured(solver):
        solver.config.solver_options["tol"] = TOLERANCE
        # This is Pyomo's default. Ours returns the status of a failed solve.
        solver.config.raise_exception_on_nonoptimal_result = True
        return solver

    def make():
        return configured(SolverFactory(name))

    make.CONFIG = (cls := SolverFactory.get_class(name)).CONFIG
    monkeypatch.setattr(suite, "Ipopt", cls)  # the tests allow it the endings of a local solver
    monkeypatch.setattr(suite, "dual_solvers", [(name, make)])
    monkeypatch.setattr(suite.pyo, "SolverFactory", lambda _: configured(LegacyFactory(name)))
    presolve = [None] if "use_presolve" in inspect.signature(test).parameters else []
    test(case(), name, make, *presolve)
