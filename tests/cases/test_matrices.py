"""``ptdf``, ``lodf`` and ``bus_admittance``, against MATPOWER and against limits."""

import numpy as np
import pytest
from network_support import add_buses, add_rows, add_switches
from opf_support import run_matpower, small_case
from scipy.io import loadmat

from eciopf.cases import CaseError, load_case
from eciopf.cases.matrices import bus_admittance, lodf, ptdf
from eciopf.cases.network.factors import DcFlow

CASES = ("case30", "case89pegase", "case300")
SCRIPT = """
addpath(fullfile(fileparts(which('runpf')), '..', 'data'));
for name = {%s}
  mpc = loadcase(name{1});
  mpc.bus(:, 1) = 1:rows(mpc.bus);
  [~, mpc.branch(:, 1:2)] = ismember(mpc.branch(:, 1:2), loadcase(name{1}).bus(:, 1));
  H = makePTDF(mpc);
  L = makeLODF(mpc.branch, H);
  shared = makePTDF(mpc, abs(mpc.bus(:, 3)));
  Y = full(makeYbus(mpc));
  solved = rundcpf(name{1}, mpoption('verbose', 0, 'out.all', 0));
  [bus, gen, branch] = deal(solved.bus, solved.gen, solved.branch);
  save('-v7', [name{1} '.mat'], 'H', 'L', 'shared', 'Y', 'bus', 'gen', 'branch');
end
"""


@pytest.fixture(scope="module")
def matpower(tmp_path_factory):
    folder = tmp_path_factory.mktemp("factors")
    run_matpower(SCRIPT % ", ".join(map(repr, CASES)), folder)
    return {name: loadmat(folder / f"{name}.mat") for name in CASES}


def test_the_matrices_are_matpowers(matpower):
    for name, expected in matpower.items():
        network = load_case(name)
        weights = dict(zip(network.bus.id, np.abs(network.bus.pd), strict=True))
        np.testing.assert_allclose(ptdf(network), expected["H"], atol=1e-9)
        np.testing.assert_allclose(ptdf(network, slack=weights), expected["shared"], atol=1e-9)
        np.testing.assert_allclose(bus_admittance(network), expected["Y"], atol=1e-9)

        # All of a transfer across a bridge flows through it, and MATPOWER then divides by 0.
        places = {number: row for row, number in enumerate(network.bus.id)}
        ends = enumerate(zip(network.branch.from_bus, network.branch.to_bus, strict=True))
        own = [expected["H"][k, places[a]] - expected["H"][k, places[b]] for k, (a, b) in ends]
        splits, factors = np.isclose(own, 1, atol=1e-9, rtol=0), lodf(network).values
        assert splits.any() and np.isnan(factors[:, splits]).all()
        np.testing.assert_allclose(factors[:, ~splits], expected["L"][:, ~splits], atol=1e-8)

        fed = -network.bus.pd - network.bus.gs
        np.add.at(fed, [places[number] for number in network.gen.bus], expected["gen"][:, 1])
        angles, flows = DcFlow(network).solve(fed / network.base_mva)
        np.testing.assert_allclose(np.degrees(angles), expected["bus"][:, 8], atol=1e-8)
        np.testing.assert_allclose(network.base_mva * flows, expected["branch"][:, 13], atol=1e-7)


@pytest.mark.parametrize(("rows", "columns"), [([7, 2], [30, 1, 4, 9]), ([9, 3, 1, 4], [4, 3])])
def test_chosen_rows_and_columns_are_those_of_the_whole(rows, columns):
    for function in (ptdf, lodf, bus_admittance):
        whole, part = function("case30"), function("case30", rows, columns)
        expected = whole.to_pandas().loc[rows, columns]
        np.testing.assert_allclose(part, expected, atol=1e-12)
        assert part.at(rows[0], columns[1]) == pytest.approx(expected.iloc[0, 1])
        assert (list(part.rows), list(part.columns)) == (rows, columns)


def test_switches_are_the_limit_of_small_reactances():
    def with_ties(x, tiny):
        network = add_buses(small_case(), 7, 8, 9)
        network = add_switches(network, (2, 7), (7, 8), (8, 2), (8, 9), x=x)
        network = add_switches(network, (9, 8), (7, 2), x=tiny)
        return add_switches(network, (7, 5), (9, 6), x=0.2)

    for exact, near in (((0, 0), (1e-5, 1e-5)), ((1e-7, 3e-7), (1e-5, 3e-5))):
        for function in (ptdf, lodf):
            expected = function(with_ties(*near))
            np.testing.assert_allclose(function(with_ties(*exact)), expected, atol=1e-3)


def test_each_island_has_its_own_slack_and_idle_elements_have_no_part():
    network = add_buses(small_case(branch_status={1: 0}), 7, 8, 9)
    network.bus.type[-1] = 4
    network = add_rows(network, "branch", [7, 8, 0, 0.1, 0, 0, 0, 0, 0, 0, 1])
    last, factors = len(network.branch), ptdf(network, slack=8)
    assert [factors.at(last, bus) for bus in (1, 7, 8, 9)] == pytest.approx([0, 1, 0, 0])
    alone = ptdf(small_case(branch_status={1: 0}))
    np.testing.assert_allclose(factors.values[:-1, :6], alone, atol=1e-12)
    assert not factors.values[1].any() and not lodf(network, outages=2).values.any()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ptdf("case9", branches=[0]), "no branch 0"),
        (lambda: ptdf("case9", buses=[10]), "no bus 10"),
        (lambda: lodf("case9", outages=[1.5]), "whole number"),
        (lambda: ptdf("case9", slack={1: -1}), "weights"),
        (lambda: lodf("case9", [1] * 40_000, [2] * 40_000), "GiB"),
        (lambda: bus_admittance(add_switches(small_case(), (1, 6))), "no impedance"),
    ],
)
def test_bad_requests_are_named(call, words):
    with pytest.raises(CaseError, match=words):
        call()
