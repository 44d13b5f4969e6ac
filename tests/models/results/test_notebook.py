"""A network prints briefly, and a result plots in one call."""

import io

import numpy as np
import pytest
from opf_support import small_case

from eciopf.cases import load_case
from eciopf.models import solve_opf, solve_power_flow, solve_schedule

pyplot = pytest.importorskip("matplotlib.pyplot")
pyplot.switch_backend("agg")


def drawn(result):
    figure = result.plot()
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    pyplot.close(figure)
    return {axes.get_ylabel(): axes for axes in figure.axes}


def test_a_network_prints_its_sizes_and_not_its_arrays():
    network = load_case("case118")
    network.branch.status[0] = 0
    assert repr(network) == (
        "<Network case118: 118 buses, 54 generators, 186 branches (1 out of service); "
        "load 4,242.0 MW, capacity 9,966.2 MW>"
    )
    assert repr(network.bus).startswith("<Buses: 118 rows of id, type, pd, qd")


def test_a_solution_plots_its_own_numbers():
    network = small_case("islands")
    network.name = r"$\oops$"
    solution = solve_opf(network)
    panels = drawn(solution)
    for label, column in (("voltage (p.u.)", "vm"), ("price ($/MWh)", "lmp_p")):
        np.testing.assert_array_equal(panels[label].lines[0].get_ydata(), solution.bus[column])
    assert list(panels["output (MW)"].patches[0].get_data().values) == list(solution.gen["pg"])


def test_the_other_results_plot(tmp_path):
    (day := tmp_path / "day.csv").write_text("period,scale\n$night^,0.6\nday,1.0\n")
    assert len(drawn(solve_power_flow("case9"))) == 3
    assert len(drawn(solve_schedule("case9", day))["output (MW)"].patches) == 6
