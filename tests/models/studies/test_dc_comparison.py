"""The DC OPF beside the AC OPF, against PYPOWER."""

import json

import numpy as np
import pytest
from network_support import pypower_case
from opf_support import small_case

from eciopf.cases import load_case
from eciopf.models.studies.dc_comparison import compare_dc


def test_the_power_flow_is_that_of_the_dc_dispatch():
    pypower = pytest.importorskip("pypower.api")
    comparison, case = compare_dc("case30"), pypower_case(load_case("case30"))
    case["gen"][:, 1] = comparison.dc.gen["pg"]
    expected, _ = pypower.runpf(case, pypower.ppoption(VERBOSE=0, OUT_ALL=0))
    np.testing.assert_allclose(comparison.flow.branch["pf"], expected["branch"][:, 13], atol=1e-4)
    # MATPOWER's optima are 565.206 and 576.892, and its AC price at bus 8 is 5.383.
    found = json.loads(json.dumps(comparison.to_dict(), allow_nan=False))
    assert found["differences"]["objective"] == pytest.approx(565.206 - 576.892, abs=1e-3)
    assert found["differences"]["lmp_p_max"] == pytest.approx(5.383 - 3.789, abs=2e-3)
    assert "branch 10 (6-8)" in str(comparison) and found["power_flow"]["exceeded"]


def test_without_a_dc_optimum_there_is_no_power_flow():
    comparison = compare_dc(small_case(gen_pmax=50))
    assert comparison.flow is None and not comparison.to_dict()["prices"]
    assert "infeasible" in str(comparison)
