"""``eciopf secure``."""

import pytest
from opf_support import DATA, IPOPT, eciopf

from eciopf.models import solve_secure_opf
from eciopf.scripts.secure import benchmark

CASE = DATA / "base.m"
RULES = ("--redispatch", "5%", "--emergency-rating", "1.6")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "list.csv").write_text("name,branch\nnorth,3\nsouth,4\nboth,1 2\n")
    (tmp_path / "cap.py").write_text("def customize(model):\n    model.pg[1].setub(1.0)\n")


@pytest.mark.parametrize("solver", ["pcipa", IPOPT])
def test_the_command_gives_what_the_function_gives(solver, tmp_path, monkeypatch):
    monkeypatch.setattr("eciopf.models.workers.dispatch._LOG_SECONDS", 0)  # shows the bars
    flags = "--contingencies", "list.csv", "--with", "cap.py", "--solver", solver
    run = eciopf("secure", CASE, *RULES, *flags, "--json", "-", "--report", "page.html")
    expected = solve_secure_opf(
        CASE, contingencies="list.csv", redispatch=0.05, emergency_rating=1.6, customize="cap.py"
    )
    assert run.code == 0 and run.json["base"]["solver"] == solver
    assert run.json["objective"] == pytest.approx(expected.objective, rel=1e-5)
    assert run.json["base"]["gen"][0]["pg"] == pytest.approx(100, rel=1e-5)
    assert run.json["counts"] == {"secure": 1, "unsecurable": 1, "splits_network": 1}
    assert "Outages that no dispatch survives" in run.err and "screening" in run.err
    assert "south" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_the_secured_case_passes_the_check_that_the_plain_one_fails():
    (warning,) = eciopf("secure", CASE, *RULES, "--out", "secure.m", "-q").err.splitlines()
    assert "branch_4 is dropped" in warning and "--penalty" in warning
    eciopf("solve", CASE, "--out", "plain.m")
    for case, insecure in (("secure.m", ["branch_4"]), ("plain.m", ["branch_3", "branch_4"])):
        run = eciopf("secure", case, *RULES, "--check", "--json", "-")
        assert (run.code, run.json["status"]) == (0, "checked")
        assert [e["name"] for e in run.json["contingencies"] if e["status"] != "secure"] == insecure


def test_a_preventive_study_with_a_penalty_passes_its_own_check():
    rules = "--preventive", "--penalty", "5", "--emergency-voltage", "90%:110%", "--json", "-"
    study = eciopf("secure", CASE, *rules, "--out", "secure.m").json
    check = eciopf("secure", "secure.m", *rules, "--check").json
    assert study["rules"]["emergency_voltage"] == [0.9, 1.1] and study["counts"]["insecure"]
    assert check["counts"] == study["counts"]
    assert check["objective"] == pytest.approx(study["objective"], rel=1e-6)


def test_without_a_dispatch_the_json_and_the_page_are_still_written(tmp_path):
    run = eciopf("secure", DATA / "infeasible_capacity.m", "--json", "-", "--report", "page.html")
    assert (run.code, run.json["status"]) == (1, "infeasible")
    assert "Diagnosis" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--redispatch", "10"), "did you mean 10%?"),
        (("--redispatch", "-5%"), "0 or more"),
        (("--preventive", "--redispatch", "10%"), "takes no --redispatch"),
        (("--emergency-voltage", "0.9"), "expected 0.9:1.1 or file"),
        (("--penalty", "-1"), "price above 0"),
        (("--emergency-rating", "120"), "did you mean 120%?"),
        (("--emergency-rating", "high"), "RATE_B or RATE_C"),
        (("--contingencies", "none.con"), "is no file"),
        (("--contingencies", "list.csv", "--json", "list.csv"), "would overwrite an input"),
        (("--check", "--out", "a.m"), "no case for --out"),
        (("--check", "--option", "speed=1"), "unknown option"),
    ],
)
def test_bad_usage(flags, message):
    run = eciopf("secure", CASE, *flags)
    assert run.code == 2 and message in run.err


def test_the_benchmark_prints_its_table(capsys):
    benchmark.main(["--case", "case9", "--cpu-time", "--every", "3"])
    table = capsys.readouterr().out
    assert "2 optimal of 2 solved, for 6 outages" in table and "3 splits_network" in table
