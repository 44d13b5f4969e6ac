"""``eciopf solve`` and ``eciopf cases``, as a user runs them."""

import json
import re
import subprocess
import sys
from dataclasses import replace

import pytest
from opf_support import DATA, FORMULATIONS, IPOPT, eciopf, small_case, strict_json

from eciopf.cases import save_case

EXPECTED = json.loads((DATA / "expected.json").read_text())
BASE = DATA / "base.m"


@pytest.mark.parametrize("solver", ["pcipa", IPOPT])
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("name", EXPECTED)
def test_expected_results(name, formulation, solver):
    expected, flags = EXPECTED[name], ("--formulation", formulation, "--solver", solver)
    run = eciopf("solve", DATA / f"{name}.m", "--json", "-", *flags)
    assert run.code == expected["exit"]
    if run.code == 0:
        assert (run.json["status"], run.json["solver"]) == ("optimal", solver)
        assert run.json["objective"] == pytest.approx(expected["objective"], rel=1e-5)
        assert run.json["max_violation"] < 1e-6
        prices = [bus["lmp_p"] or 0.0 for bus in run.json["bus"]]
        assert prices == pytest.approx(expected["lmp_p"], abs=1e-3)
        return
    word = re.compile(rf"(?<![\w.]){expected['message_names']}\b(?!\.\d)")
    if run.code == 1:
        assert run.json["status"] == "infeasible"
        assert run.json["message"] in run.err
        assert word.search(run.json["diagnosis"]["summary"])
    else:
        assert run.out == ""
        assert word.search(run.err.replace(str(DATA), ""))


def test_the_summary_is_short_and_the_rest_is_on_request():
    short, full = eciopf("solve", "case118"), eciopf("solve", "case118", "--tables", "--log")
    assert (short.code, short.err) == (0, "")
    for word in ("optimal", "129660.", "Dispatch", "Binding limits", "prices", "$/MWh"):
        assert word in short.out
    assert len(short.out.splitlines()) < 40
    assert len(full.out.splitlines()) > 118 + 54 + 186
    assert "iter" in full.out.splitlines()[0].lower() + full.out.splitlines()[1].lower()


def test_json_has_a_row_for_every_input_row_in_its_order():
    network, found = small_case("renumbered"), eciopf("solve", DATA / "renumbered.m", "--json", "-")
    assert found.json["format"] == 1
    assert {"read", "build", "compile", "solve"} <= found.json["seconds"].keys()
    assert [bus["id"] for bus in found.json["bus"]] == network.bus.id.tolist()
    assert [gen["bus"] for gen in found.json["gen"]] == network.gen.bus.tolist()
    assert [(b["index"], b["to"]) for b in found.json["branch"]] == [
        *enumerate(network.branch.to_bus.tolist(), start=1)
    ]
    assert found.json["diagnosis"] is None


def test_out_of_service_is_zero_and_a_removed_bus_is_null():
    found = eciopf("solve", DATA / "islands.m", "--json", "-").json
    assert [found["bus"][-1][key] for key in ("vm", "va", "lmp_p", "lmp_q")] == [None] * 4
    assert [found["gen"][-1][key] for key in ("pg", "qg")] == [0, 0]
    assert [found["branch"][-1][key] for key in ("pf", "qf", "pt", "qt")] == [0] * 4


def test_the_documentation_lists_every_key():
    def keys(item):
        if isinstance(item, dict):
            yield from item
            yield from keys([inner for key, inner in item.items() if key != "statistics"])
        elif isinstance(item, list):
            yield from (key for inner in item for key in keys(inner))

    pages = "".join(
        (DATA.parents[1] / "docs" / p).read_text() for p in ("results.md", "diagnosis.md")
    )
    runs = [("dc_line.m", "--shed", 1000), ("infeasible_pocket.m",)]
    found = [eciopf("solve", DATA / name, "--json", "-", *flags).json for name, *flags in runs]
    assert {key for key in keys(found) if f"`{key}`" not in pages} == set()


@pytest.mark.parametrize("command", ["solve", "pf"])
def test_files_are_written_although_nobody_reads_the_summary(command, tmp_path):
    arguments = [command, "case9", "--out", tmp_path / "solved.m"]
    with subprocess.Popen(
        [sys.executable, "-m", "eciopf.scripts", *arguments], stdout=subprocess.PIPE
    ) as process:
        process.stdout.close()
    assert process.returncode == 0 and (tmp_path / "solved.m").exists()


def in_a_process(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300)


@pytest.mark.parametrize("solver", ["pcipa", IPOPT])
def test_standard_output_holds_the_json_alone(solver, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)  # it would unbuffer C's output too
    (changes := tmp_path / "noisy.py").write_text("def customize(model):\n    print('hello')\n")
    flags = "--json", "-", "--log", "--tables", "--solver", solver, "--with", changes
    done = in_a_process("-m", "eciopf.scripts", "solve", BASE, *flags)
    assert (done.returncode, strict_json(done.stdout)["status"]) == (0, "optimal")
    assert "hello" in done.stderr
    assert "iter" in done.stderr


def test_help_is_light():
    done = in_a_process("-X", "importtime", "-m", "eciopf.scripts", "--help")
    assert (done.returncode, "solve" in done.stdout) == (0, True)
    assert "eciopf.scripts.main" in done.stderr
    assert not re.search("pyomo|scipy|numpy", done.stderr)


@pytest.mark.parametrize(
    ("flags", "status"),
    [(("--max-iter", 2), "iteration_limit"), (("--time-limit", 0), "time_limit")],
)
@pytest.mark.parametrize("solver", ["pcipa", IPOPT])
def test_exit_1_writes_the_json_but_no_case(flags, status, solver, tmp_path):
    outputs = "--json", tmp_path / "a.json", "--out", tmp_path / "a.m"
    run = eciopf("solve", BASE, "--solver", solver, *outputs, *flags)
    assert (run.code, strict_json((tmp_path / "a.json").read_text())["status"]) == (1, status)
    assert "a.m is not written" in run.err
    assert not (tmp_path / "a.m").exists()


def test_the_diagnosis_can_be_skipped():
    run = eciopf("solve", DATA / "infeasible_pocket.m", "--no-diagnosis", "--json", "-")
    assert (run.code, run.json["diagnosis"]) == (1, None)


def test_a_case_without_costs_points_to_losses(tmp_path):
    save_case(replace(small_case(), gencost=None), path := tmp_path / "free.m")
    refused = eciopf("solve", path)
    assert (refused.code, "--objective losses" in refused.err) == (2, True)
    found = eciopf("solve", path, "--objective", "losses", "--json", "-").json
    assert (found["status"], found["objective_unit"], found["cost"]) == ("optimal", "MW", None)
    assert found["objective"] == pytest.approx(
        sum(gen["pg"] for gen in found["gen"]) - 235, abs=1e-3
    )


def test_warnings_go_to_standard_error_and_into_the_json(tmp_path):
    text = BASE.read_text().replace("\t1\t3\t0", "\t1\t2\t0", 1) + "mpc.reserves.req = [60; 20];\n"
    (path := tmp_path / "warned.m").write_text(text)
    run = eciopf("solve", path, "--json", "-")
    assert run.code == 0
    for word in ("reserves", "angle reference"):
        (warning,) = (line for line in run.json["warnings"] if word in line)
        assert f"eciopf: warning: {warning}\n" in run.err


def test_a_users_file_changes_the_model(tmp_path):
    source = "import pyomo.environ as pyo\ndef customize(m):\n"
    (path := tmp_path / "cap.py").write_text(
        source + "    m.cap = pyo.Constraint(expr=m.pg[1] <= 1)"
    )
    found = eciopf("solve", BASE, "--with", path, "--json", "-").json
    assert found["gen"][0]["pg"] == pytest.approx(100, abs=1e-3)
    assert found["binding"][0]["name"] == "cap"


CHANGES = {
    "syntax.py": "def customize(m)\n",
    "nothing.py": "x = 1\n",
    "raises.py": "def customize(m):\n    m.pg[99].fix(1)\n",
    "rule.py": "from pyomo.environ import *\ndef customize(m):\n"
    "    m.c = Constraint(m.gens, rule=lambda m, k: 1 / 0)\n",
    "exits.py": "import sys\nsys.exit(0)\n",
    "integer.py": "from pyomo.environ import *\ndef customize(m):\n    m.pg[1].domain = Binary\n",
    "deletes.py": "def customize(m):\n    m.del_component(m.pg)\n",
    "empty.m": "",
}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "name a command"),
        ("slove case9", "slove"),
        ("solve", "CASE"),
        ("solve case31", "case30"),
        ("solve missing/file.m", "no such file"),
        ("solve empty.m", "empty"),
        ("solve nothing.py", "not a case format"),
        ("solve case9 --solver knitro", "knitro"),
        ("solve case9 --tol -1", "tol"),
        ("solve case9 --tol nan", "tol"),
        ("solve case9 --max-iter many", "many"),
        ("solve case9 --max-iter -1", "max_iter"),
        ("solve infeasible.m --max-iter -1", "max_iter"),
        ("solve case9 --time-limit -1", "time_limit"),
        ("solve case9 --option tolerance=1", "tolerance"),
        ("solve case9 --option tol", "NAME=VALUE"),
        ("solve case9 --tap 99=0.9:1.1", "99"),
        ("solve case9 --shed 5=-1", "price"),
        ("solve case9 --json missing/a.json", "missing"),
        ("solve case9 --json .", "folder"),
        ("solve case9 --out a.pdf", ".pdf"),
        ("solve case9 --json a.m --out a.m", "overwrite"),
        ("solve infeasible.m --json infeasible.m", "overwrite"),
        ("solve infeasible --json infeasible.m", "overwrite"),
        ("solve case9 --with absent.py", "absent.py"),
        ("solve case9 --with syntax.py", "line 1"),
        ("solve case9 --with nothing.py", "customize"),
        ("solve case9 --with raises.py", "line 2"),
        ("solve case9 --with rule.py", "line 3"),
        ("solve case9 --with exits.py", "line 2"),
        ("solve case9 --with integer.py", "pg[1]"),
        ("solve case9 --with deletes.py", "pg"),
        ("compare", "CASE"),
        ("compare case9 case31", "case31"),
        ("compare case9 --tolerance -1", "tolerance"),
        ("compare case9 --tolerance nan", "tolerance"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(line, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    files = CHANGES | {"infeasible.m": (DATA / "infeasible_island.m").read_text()}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    run = eciopf(*line.split())
    assert (run.code, run.out, len(run.err.splitlines())) == (2, "", 1)
    assert run.err.startswith("eciopf: error: ")
    assert words in run.err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_without_ipopt_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    for line in ("solve case9 --solver ipopt", "compare case9"):
        run = eciopf(*line.split())
        assert (run.code, "pip install" in run.err) == (2, True)


def test_cases_lists_and_filters():
    assert {"case9", "case300"} <= set(eciopf("cases").out.split())
    names = eciopf("cases", "CASE57").out.split()
    assert "case57" in names
    assert "case9" not in names
