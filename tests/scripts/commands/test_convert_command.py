"""``eciopf convert``, and RAW files and ``--costs`` in the other commands."""

from pathlib import Path

import pytest
from opf_support import eciopf
from raw_support import GRID, ROP, grid_text

from eciopf.cases import load_case
from eciopf.models import solve_opf

GENCOST = [
    [1, 0, 0, 3, 10, 100, 100, 1000, 200, 3000],
    [2, 0, 0, 3, 0.02, 14, 100, 0, 0, 0],
    [2, 0, 0, 1, 0, 0, 0, 0, 0, 0],
]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.raw").write_text(grid_text())
    Path("a.rop").write_text(ROP)


@pytest.fixture(scope="module")
def objective():
    return solve_opf(GRID | {"gencost": GENCOST}).objective


@pytest.mark.parametrize("name", ["b.m", "b.mat", "b.xlsx", "b"])
def test_a_converted_case_has_the_same_optimum_and_names(name, objective):
    run = eciopf("convert", "a.raw", name, "--costs", "a.rop")
    assert (run.code, "left out" in run.err) == (0, name in ("b.m", "b.mat"))
    assert load_case(name).extra_fields["gen_circuit"] == ["G1", "G2", "G3"]
    assert eciopf("solve", name, "--json", "-").json["objective"] == pytest.approx(objective)


def test_solve_takes_costs_or_names_the_objectives_that_need_none(objective):
    found = eciopf("solve", "a.raw", "--costs", "a.rop", "--json", "-").json
    assert found["objective"] == pytest.approx(objective)
    run = eciopf("solve", "a.raw")
    assert (run.code, "--costs" in run.err, "--objective losses" in run.err) == (2, True, True)
    assert eciopf("solve", "a.raw", "--objective", "losses").code == 0


def test_the_files_own_ranges_become_controls(objective):
    flags = ["--costs", "a.rop", "--tap", "file", "--shunt", "file", "--out", "b"]
    assert eciopf("solve", "a.raw", *flags, "--json", "-").json["objective"] < objective
    network = load_case("b")
    position = (network.branch.tap[4] - 0.9) / 0.0125
    assert position == pytest.approx(round(position))
    assert round(network.bus.bs[3], 6) in (0, 5, 10, 15)


def test_a_format_that_is_not_written_is_refused():
    run = eciopf("convert", "a.raw", "a.rop", "--overwrite")
    assert (run.code, Path("a.rop").read_text()) == (2, ROP)


def test_a_solved_raw_file_goes_back_to_its_sender(objective):
    flags = ["--costs", "a.rop", "--tap", "file", "--shunt", "file", "--json", "-"]
    for _ in range(2):  # the second run replaces the first one's file
        run = eciopf("solve", "a.raw", *flags, "--out", "b.raw")
        assert (run.code, "warning" in run.err) == (0, False)
    flow = eciopf("pf", "b.raw", "--json", "-").json
    assert flow["iterations"] <= 1
    for table, column in (("bus", "vm"), ("bus", "va"), ("gen", "pg"), ("branch", "qf")):
        found, expected = ([row[column] for row in doc[table]] for doc in (flow, run.json))
        assert found == pytest.approx(expected, abs=1e-4)
    assert Path("b.raw").read_text().count("\n") == grid_text().count("\n")


def test_a_raw_file_is_not_lost_to_another_case():
    assert eciopf("convert", "a.raw", "a.raw").code == 0
    assert Path("a.raw").read_text() == grid_text()
    for _ in range(2):
        assert eciopf("convert", "case9", "a.raw").code == 0
    assert [path.read_text() for path in Path().glob("a_backup*")] == [grid_text()]
    Path("photo.raw").write_text("not a case")
    assert eciopf("convert", "case9", "photo.raw").code == 2
    assert eciopf("convert", "case9", "photo.raw", "--overwrite").code == 0
