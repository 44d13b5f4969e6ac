"""Square systems, against NumPy's dense solver."""

import numpy as np
import pytest
from scipy import sparse

from eciopf.solvers.kkt.square import solve_square


@pytest.mark.parametrize("smallest", [1.0, 1e-4, 1e-7, 1e-10])
def test_the_answer_does_not_depend_on_the_condition(smallest):
    rng = np.random.default_rng(0)
    left, _, right = np.linalg.svd(rng.normal(size=(20, 20)))
    matrix, sides = left * np.geomspace(1, smallest, 20) @ right, rng.normal(size=(20, 2))
    found = solve_square(sparse.csc_array(matrix), sides)
    assert found == pytest.approx(np.linalg.solve(matrix, sides), rel=1e-9 + 1e-13 / smallest)


@pytest.mark.parametrize("corner", [1.0, np.nan])
def test_a_matrix_without_an_inverse_gives_nan(corner):
    matrix = sparse.csc_array(np.array([[1.0, 1.0], [1.0, corner]]))
    assert np.isnan(solve_square(matrix, np.array([[1.0], [2.0]]))).all()
