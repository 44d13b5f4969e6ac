"""The command's short cuts at start-up must not show in what users can do."""

import subprocess
import sys

USES_SCIPY = """
import sys

def customize(model):
    assert not {"scipy.stats", "numpy.testing._private"} & set(sys.modules)
    from pyomo.common.dependencies import scipy as through_pyomo
    assert through_pyomo.stats.norm.cdf(0) == 0.5
    import numpy.polynomial.legendre
    from numpy.testing import assert_equal
    assert_equal(numpy.polynomial.legendre.legval(2, [1, 3]), 7)
    from scipy import integrate, spatial
    print("found", round(integrate.quad(abs, 0, 2)[0]), spatial.distance.cityblock([0], [3]))
"""


def test_a_plain_solve_imports_no_dense_linear_algebra_and_no_study():
    command = [sys.executable, "-X", "importtime", "-m", "eciopf.scripts", "solve", "case30"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0 and "pcipa.descent" in done.stderr
    unused = "scipy.linalg", "autodiff.exactness", "studies.security", "pandas"
    assert [name for name in unused if f"{name}\n" in done.stderr] == []


def test_a_users_file_gets_the_parts_of_scipy_that_were_put_off(tmp_path):
    (tmp_path / "changes.py").write_text(USES_SCIPY)
    command = [sys.executable, "-m", "eciopf.scripts", "solve", "case9", "--with", "changes.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "found 2 3" in done.stdout
