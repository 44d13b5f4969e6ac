"""No output destroys a user's file."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from opf_support import eciopf
from scipy.io import loadmat, savemat

from eciopf.cases import CaseError, load_case, save_case
from eciopf.models import solve_opf
from eciopf.scripts.report import write_report

openpyxl = pytest.importorskip("openpyxl")


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def append(name, text):
    Path(name).write_text(Path(name).read_text() + text)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.m", "b.m", "c", "d.xlsx", "e.mat"):
        save_case(load_case("case9"), name)
    Path("net.json").write_text('{\n "_module": "pandapower.auxiliary", "_class": "pandapowerNet"}')
    Path("notes.txt").write_text("call the control room")
    Path("plots.m").write_text("x = 1:3;\n")
    Path("costs.csv").write_text("gen,c1\n1,10\n2,20\n3,30\n")
    savemat("readings.mat", {"volts": np.ones(3)})
    openpyxl.Workbook().save("budget.xlsx")


@pytest.mark.parametrize(
    "line",
    [
        "compare --json a.m b.m",
        "solve c --json c/bus.csv",
        "solve case9 --json c/dcline.csv",
        "solve case9 --out new --json new",
        "solve case9 --json net.json",
        "solve case9 --json d.xlsx",
        "solve case9 --costs costs.csv --json costs.csv",
        "pf case9 --json notes.txt",
        "solve case9 --report e.mat",
        "solve case9 --report net.json",
        "solve case9 --out plots.m",
        "pf case9 --out readings.mat",
        "convert case9 budget.xlsx",
    ],
)
def test_a_file_of_another_kind_is_left_alone(line):
    before, run = snapshot(), eciopf(*line.split())
    assert (run.code, run.out, snapshot()) == (2, "", before)
    assert "would overwrite" in run.err


def test_outputs_replace_their_own_kind():
    for case in ("case9", "case14"):
        assert eciopf("solve", case, "--json", "r.txt", "--report", "r", "--out", "a.m").code == 0
    assert len(load_case("a.m").bus) == 14
    assert all("case14" in Path(name).read_text() for name in ("r.txt", "r"))
    for name in ("a.m", "c", "d.xlsx", "e.mat"):
        assert eciopf("convert", name, name).code == 0


def test_write_report_leaves_a_case_alone():
    with pytest.raises(CaseError, match="not HTML"):
        write_report(solve_opf("case9"), "a.m")


def in_workbook(change):
    workbook = openpyxl.load_workbook("d.xlsx")
    change(workbook)
    workbook.save("d.xlsx")


def add_comment(workbook):
    workbook["bus"]["D2"].comment = openpyxl.comments.Comment("metered", "")


ADDITIONS = {
    "comments": ("a.m", lambda: append("a.m", "% surveyed in 2024\n")),
    "statements": ("a.m", lambda: append("a.m", "mpc.bus(:, 3) = 1.1 * mpc.bus(:, 3);\n")),
    "the remarks in 'bus'": ("c", lambda: append("c/bus.csv", "# surveyed in 2024\n")),
    "the remarks in 'info'": ("c", lambda: append("c/info.csv", "source,the 2024 survey\n")),
    "the variable 'x'": (
        "e.mat",
        lambda: savemat("e.mat", {"mpc": loadmat("e.mat")["mpc"], "x": 1}),
    ),
    "the sheet 'Notes'": (
        "d.xlsx",
        lambda: in_workbook(lambda book: book.create_sheet("Notes").append(["surveyed"])),
    ),
    "formulas": ("d.xlsx", lambda: in_workbook(lambda book: book["bus"].cell(2, 12, "=1"))),
    ": comments": ("d.xlsx", lambda: in_workbook(add_comment)),
}


@pytest.mark.parametrize("words", ADDITIONS)
def test_what_a_user_added_to_a_case_is_dropped_only_on_request(words):
    name, change = ADDITIONS[words]
    change()
    before, run = snapshot(), eciopf("solve", name, "--out", name)
    assert (run.code, snapshot()) == (2, before)
    assert words in run.err
    assert eciopf("convert", name, name, "--overwrite").code == 0
    assert snapshot().keys() == before.keys()
    assert eciopf("convert", name, name).code == 0


@pytest.mark.parametrize(
    ("words", "old", "backup"),
    [
        ("comments", "a.m", "a_backup1.m"),
        ("the remarks in 'bus'", "c/bus.csv", "c/backup1/bus.csv"),
    ],
)
def test_save_case_keeps_a_backup_instead(words, old, backup):
    name, change = ADDITIONS[words]
    change()
    text = Path(old).read_text()
    with pytest.warns(UserWarning, match="backup1"):
        save_case(load_case("case14"), name)
    assert (Path(backup).read_text(), len(load_case(name).bus)) == (text, 14)


@pytest.mark.parametrize("name", ["for", "solved-2.v1", "2024", "end", "n" * 64, "Zürich"])
def test_a_name_that_matlab_cannot_call_draws_a_warning(name):
    run = eciopf("convert", "case9", f"{name}.m")
    advised = run.err.split()[-1]
    assert "MATLAB cannot call" in run.err
    assert Path(f"{name}.m").read_text().startswith(f"function mpc = {advised[:-2]}\n")
    assert eciopf("convert", "case9", advised).err == ""


@pytest.mark.parametrize(("case", "room"), [("case9", 300), ("case9", 6000), ("case300", 20_000)])
def test_a_full_disk_under_a_workbook_is_one_line(case, room):
    pytest.importorskip("resource")
    script = (
        "import resource, sys; from eciopf.scripts.main import main\n"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))\n"
        f"sys.exit(main(['convert', '{case}', 'd.xlsx']))"
    )
    before = snapshot()
    run = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True)
    assert (run.returncode, len(run.stderr.splitlines()), snapshot()) == (2, 1, before), run.stderr
    assert "cannot write d.xlsx" in run.stderr
