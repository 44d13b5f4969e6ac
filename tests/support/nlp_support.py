"""Two outside judges of a compiled model: finite differences, and the ASL behind PyomoNLP."""

import importlib.util

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.contrib.pynumero.asl import AmplInterface

from eciopf.solvers import CompiledNLP
from eciopf.solvers.pyomo_internals import are_pending, members_of

needs_asl = pytest.mark.skipif(not AmplInterface.available(), reason="no PyNumero ASL library")
needs_ipopt = pytest.mark.skipif(not importlib.util.find_spec("cyipopt"), reason="no cyipopt")
SOLVERS = ["pcipa", pytest.param("eciopf_ipopt", marks=needs_ipopt)]


def pyomo_nlp(model):
    from pyomo.contrib.pynumero.interfaces.pyomo_nlp import PyomoNLP

    # With named Expressions as defined variables, the ASL gets more Hessians wrong.
    return PyomoNLP(model, nl_file_options={"export_defined_variables": False})


def model_with(*starts):
    """A model with the variables x[0], x[1], ... at these values, and an empty list c."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(starts)), initialize=dict(enumerate(starts)))
    m.c = pyo.ConstraintList()
    return m


def values_of(variables):
    return [variable.value for variable in variables.values()]


def assert_close(actual, expected, tolerance):
    scale = max(1.0, np.abs(expected).max(initial=0.0))
    assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


def central_differences(function, x, step=1e-5):
    """Fourth order, with a column for each variable."""
    return np.transpose(
        [
            (8 * (function(x + d) - function(x - d)) - function(x + 2 * d) + function(x - 2 * d))
            / (12 * step)
            for d in step * np.eye(len(x))
        ]
    )


def assert_matches_finite_differences(model, nlp=None):
    """Values against Pyomo's, slopes against differences of those, and curvature of the slopes."""
    nlp = nlp or CompiledNLP(model)
    variables, x = nlp.get_pyomo_variables(), nlp.init_primals().copy()
    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    assert nlp.get_pyomo_constraints() == constraints
    objective = next(model.component_data_objects(pyo.Objective, active=True), None)
    weights = np.cos(np.arange(len(constraints) + 1) + 0.5)

    def by_pyomo(point):
        for variable, number in zip(variables, point.tolist(), strict=True):
            variable.set_value(number, skip_validation=True)
        rows = [
            pyo.value(c.body) - (c.lb if c.has_lb() and c.lb == c.ub else 0) for c in constraints
        ]
        return np.array([*rows, 0 if objective is None else objective.sense * objective()])

    def slopes(point):
        nlp.set_primals(point)
        return np.vstack([nlp.evaluate_jacobian().toarray(), nlp.evaluate_grad_objective()])

    if len(x):
        assert_close(slopes(x), central_differences(by_pyomo, x), 1e-7)
        curvature = central_differences(lambda point: weights @ slopes(point), x)
        nlp.set_primals(x)
        nlp.set_duals(weights[:-1])
        nlp.set_obj_factor(weights[-1])
        assert_close(nlp.evaluate_hessian_lag().toarray(), curvature, 1e-7)
    assert_close([*nlp.evaluate_constraints(), nlp.evaluate_objective()], by_pyomo(x), 1e-12)


def asl_agrees_with_itself(model):
    """On about one random model in 70 its derivatives contradict differences of its own values."""
    asl = pyomo_nlp(model)
    x, duals = asl.init_primals().copy(), np.cos(np.arange(asl.n_constraints()))

    def lagrangian_and_slopes(point):
        asl.set_primals(point)
        slopes = asl.evaluate_grad_objective() + asl.evaluate_jacobian().T @ duals
        return np.append(slopes, asl.evaluate_objective() + duals @ asl.evaluate_constraints())

    differences = central_differences(lagrangian_and_slopes, x)
    slopes = lagrangian_and_slopes(x)[:-1]
    asl.set_duals(duals)
    claimed = np.vstack([asl.evaluate_hessian_lag().toarray(), slopes])
    return np.allclose(claimed, differences, rtol=1e-7, atol=1e-7)


def assert_matches_asl(model):
    """The ASL orders rows and columns its own way, and moves constants into the bounds."""
    ours, asl = CompiledNLP(model), pyomo_nlp(model)
    column = {name: k for k, name in enumerate(ours.primals_names())}
    row = {name: k for k, name in enumerate(ours.constraint_names())}
    columns = np.array([column[name] for name in asl.primals_names()], dtype=int)
    rows = np.array([row[name] for name in asl.constraint_names()], dtype=int)
    duals = np.zeros(len(row))
    duals[rows] = np.cos(np.arange(len(rows)))
    ours.set_duals(duals)
    asl.set_duals(duals[rows])
    for nlp in (ours, asl):
        nlp.set_obj_factor(0.7)

    for name in ("init_primals", "primals_lb", "primals_ub"):
        assert_allclose(getattr(ours, name)()[columns], getattr(asl, name)())
    assert_close(ours.evaluate_objective(), asl.evaluate_objective(), 1e-11)
    assert_close(ours.evaluate_grad_objective()[columns], asl.evaluate_grad_objective(), 1e-11)
    for bound in ("constraints_lb", "constraints_ub"):
        mine, theirs = (n.evaluate_constraints() - getattr(n, bound)() for n in (ours, asl))
        assert_allclose(mine[rows], theirs, rtol=1e-10, atol=1e-9, equal_nan=False)
    jacobian = ours.evaluate_jacobian().toarray()[np.ix_(rows, columns)]
    assert_close(jacobian, asl.evaluate_jacobian().toarray(), 1e-11)
    hessian = ours.evaluate_hessian_lag().toarray()[np.ix_(columns, columns)]
    assert_close(hessian, asl.evaluate_hessian_lag().toarray(), 1e-10)


def count_pending(component):
    """How many members have no expression of their own yet."""
    return int(are_pending(members_of(component)).sum())


def compiled_by_name(model, lift_sums=False):
    """The NLP at a point that depends only on the variables' names, with its columns sorted."""
    nlp = CompiledNLP(model, lift_sums=lift_sums)
    names = nlp.primals_names()
    order = np.argsort(names)
    x = nlp.init_primals().copy()
    x[order] += 0.01 * np.sin(np.arange(len(x)))
    nlp.set_primals(x)
    nlp.set_duals(np.cos(np.arange(nlp.n_constraints())))
    labels = sorted(names), nlp.constraint_names()
    return labels, {
        "values": np.append(nlp.evaluate_constraints(), nlp.evaluate_objective()),
        "bounds": np.clip([nlp.constraints_lb(), nlp.constraints_ub()], -1e3, 1e3),
        "gradient": nlp.evaluate_grad_objective()[order],
        "jacobian": nlp.evaluate_jacobian().toarray()[:, order],
        "hessian": nlp.evaluate_hessian_lag().toarray()[np.ix_(order, order)],
    }


def assert_same_nlp(first, second):
    """Both are results of ``compiled_by_name``."""
    assert first[0] == second[0]
    for name, array in first[1].items():
        assert_close(array, second[1][name], 1e-11)
