"""What the examples of sensitivities report is what new solves show."""

import numpy as np
import pytest

from eciopf.cases import load_case
from eciopf.models import solve_opf
from eciopf.scripts.bench import sensitivity as benchmark
from eciopf.scripts.examples import gradient_step, marginal_emissions, rating_worth


def difference(table, column, row, read, step=1e-3):
    sides = []
    for change in (step, -step):
        network = load_case("case30")
        getattr(getattr(network, table), column)[row] += change
        sides.append(read(solve_opf(network, options={"tol": 1e-11})))
    return (sides[0] - sides[1]) / (2 * step)


def test_the_marginal_emissions():
    rates = np.array(list(marginal_emissions.TONNES_PER_MWH.values()))
    expected = difference("bus", "pd", 7, lambda solution: rates @ solution.gen["pg"])
    assert marginal_emissions.marginal_emissions()[0][7] == pytest.approx(expected, rel=1e-4)


def test_the_best_upgrade():
    branch, saving, prices = rating_worth.best_upgrade()
    expected = difference(
        "branch", "rate_a", branch - 1, lambda s: np.append(s.cost, s.bus["lmp_p"])
    )
    assert np.append(-saving, prices) == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_the_learned_surcharges_give_the_observed_dispatch():
    network = load_case("case9")
    network.gencost.values[:, 1] += gradient_step.train()[1]
    observed = list(gradient_step.OBSERVED_MW.values())
    assert solve_opf(network).gen["pg"] == pytest.approx(observed, abs=0.2)


def test_the_benchmark_runs(capsys):
    benchmark.main(["--case", "case9", "--repeats", "1"])
    assert "9 derivatives" in capsys.readouterr().out
