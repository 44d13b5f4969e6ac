import sys

import numpy as np
import pytest
from scipy import sparse

from eciopf.models import solve_opf
from eciopf.solvers.arrays import Pattern
from eciopf.solvers.kkt import factorisations
from eciopf.solvers.kkt.factorisations import PivotingLDL, StaticLDL, SupernodalLDL

CASE118 = 129660.69  # MATPOWER's optimum


def lower_triangle(matrix):
    rows, cols = np.nonzero(np.tril(matrix) + np.diag(np.where(np.diag(matrix) == 0, 1, 0)))
    return Pattern(rows, cols, matrix.shape), matrix[rows, cols]


def saddle_matrix(seed, shift):
    rng = np.random.default_rng(seed)
    hessian = sparse.random(30, 30, 0.1, random_state=rng).toarray()
    jacobian = sparse.random(12, 30, 0.2, random_state=rng).toarray() + np.eye(12, 30)
    top = hessian + hessian.T + np.diag(rng.uniform(0.5, 1, 30) + shift)
    return np.block([[top, jacobian.T], [jacobian, -1e-4 * np.eye(12)]])


@pytest.fixture(params=[StaticLDL, PivotingLDL, SupernodalLDL])
def kind(request):
    if request.param is SupernodalLDL:
        pytest.importorskip("pymklpardiso")
    return request.param


@pytest.mark.parametrize("seed", range(3))
def test_inertia_and_solution_equal_the_dense_ones(kind, seed):
    solver = kind(lower_triangle(saddle_matrix(seed, 0))[0])
    for shift in (0, 5, -3):
        matrix = saddle_matrix(seed, shift)
        negative = np.count_nonzero(np.linalg.eigvalsh(matrix) < 0)
        assert solver.factor(lower_triangle(matrix)[1]) == negative
        side = np.arange(42.0)
        assert solver.solve(side) == pytest.approx(np.linalg.solve(matrix, side), abs=1e-5)


def test_a_singular_matrix_is_refused_first_or_later(kind):
    singular, regular = np.ones((2, 2)), np.array([[1.0, 2.0], [2.0, 1.0]])
    solver = kind(lower_triangle(singular)[0])
    counts = [solver.factor(lower_triangle(m)[1]) for m in (singular, regular, singular, regular)]
    assert counts == [None, 1, None, 1]


@pytest.mark.parametrize("installed", [True, False])
def test_much_fill_goes_to_pardiso_if_that_is_installed(monkeypatch, installed):
    if installed:
        pytest.importorskip("pymklpardiso")
    else:
        monkeypatch.setitem(sys.modules, "pymklpardiso", None)
    monkeypatch.setattr(factorisations, "SUPERNODAL_WORK", 0)
    monkeypatch.setattr(factorisations, "WORK_BY_ROW", 0)
    calls, factor = [], SupernodalLDL.factor
    monkeypatch.setattr(SupernodalLDL, "factor", lambda *args: calls.append(1) or factor(*args))
    solution = solve_opf("case118")
    assert solution.optimal
    assert solution.objective == pytest.approx(CASE118, rel=1e-6)
    assert len(calls) == (solution.statistics["static_factorisations"] - 1) * installed
