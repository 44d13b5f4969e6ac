"""``eciopf schedule``."""

import sys

import pytest
from opf_support import DATA, IPOPT, eciopf

from eciopf.models import solve_schedule
from eciopf.scripts.schedule import benchmark

CASE = DATA / "base.m"
BOTH_CHANGES = """
import pyomo.environ as pyo

def customize(model):
    model.pg[3].setlb(0.4)

def customize_schedule(model):
    model.reserve = pyo.Constraint(expr=model.stored[3, 1] >= 0.3)
"""


@pytest.fixture(autouse=True)
def tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "day.csv").write_text("period,scale,hours\n1,0.6,2\n2,1,1\n3,0.9,0.5\n")
    (tmp_path / "units.csv").write_text(
        "bus,power_mw,energy_mwh,initial_mwh,charge_efficiency,discharge_efficiency\n"
        "4,20,40,10,0.95,0.95\n"
    )


def schedule(*flags):
    return eciopf("schedule", CASE, "--loads", "day.csv", "--storage", "units.csv", *flags)


@pytest.mark.parametrize("solver", ["pcipa", IPOPT])
def test_the_json_holds_what_the_function_finds(solver):
    outcome = schedule("--ramp", "15%", "--ramp", "2=0.05", "--solver", solver, "--json", "-")
    expected = solve_schedule(CASE, "day.csv", "units.csv", {"all": 0.15, 2: 0.05})
    found, peak = outcome.json, outcome.json["periods"][1]
    assert (outcome.code, found["format"], found["status"]) == (0, 1, "optimal")
    assert found["objective"] == pytest.approx(expected.objective, rel=1e-6)
    assert found["objective"] == pytest.approx(sum(period["cost"] for period in found["periods"]))
    assert (found["solver"], found["price_unit"], peak["period"]) == (solver, "$/MWh", 2)
    pytest.importorskip("pandas")
    frames = expected.to_pandas()
    assert peak["bus"][3]["lmp_p"] == pytest.approx(frames["bus"].lmp_p[2, 4], rel=1e-3)
    assert peak["storage"][0]["soc"] == pytest.approx(frames["storage"].soc[2, 1], abs=1e-3)


def test_a_file_changes_each_period_and_the_whole(tmp_path):
    (tmp_path / "changes.py").write_text(BOTH_CHANGES)
    found = schedule("--with", "changes.py", "--json", "-").json
    assert min(period["gen"][2]["pg"] for period in found["periods"]) == pytest.approx(40, abs=1e-3)
    assert found["periods"][2]["storage"][0]["energy"] == pytest.approx(30, abs=1e-3)
    (tmp_path / "changes.py").write_text("x = 1\n")
    assert "customize(model) or customize_schedule(model)" in schedule("--with", "changes.py").err


def test_the_tables_are_printed_by_period():
    out = schedule("--tables", "--objective", "losses").out
    assert "3, 3.5 h in all" in out and "Energy by storage unit (MWh)" in out
    assert "Price by bus (MW/MW)" in out


def test_an_infeasible_day_exits_with_1_and_still_writes(tmp_path):
    (tmp_path / "day.csv").write_text("period,scale\nnight,1\nnoon,3\n")
    outcome = schedule("--json", "-", "--report", "day.html")
    assert outcome.code == 1 and outcome.json["diagnosis"]["items"][0]["period"] == "noon"
    assert "in period noon" in (tmp_path / "day.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--ramp", "15"], "write 15%"),
        (["--ramp", "fast"], "expected 15%"),
        (["--ramp", "9=5%"], "the rows 1 to 3"),
        (["--profiles", "0:4"], "only a pandapower net"),
        (["--json", "units.csv"], "units.csv"),
    ],
)
def test_bad_input_exits_with_2(flags, cause):
    outcome = schedule(*flags)
    assert outcome.code == 2 and cause in outcome.err


def test_the_benchmark_solves_both_sides(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmark", "day", "--case", str(CASE), "--repeats", "1"])
    benchmark.main()
    singles, day = (row for row in capsys.readouterr().out.splitlines() if "| yes |" in row)
    assert "24 single solves" in singles and "schedule of 24 hours" in day


def test_a_commitment_shows_its_rounds_and_keeps_standard_output_for_the_json(tmp_path):
    pytest.importorskip("highspy")
    (tmp_path / "day.csv").write_text("period,scale\n1,0.1\n2,1\n")
    flags = ["--commitment", "all", "--ramp", "1=150MW", "--json", "-"]
    outcome = eciopf("schedule", CASE, "--loads", "day.csv", *flags)
    assert outcome.code == 0 and "round 1:" in outcome.err and "a heuristic" in outcome.err
    assert [gen["status"] for gen in outcome.json["periods"][0]["gen"]] == [1, 0, 0]
