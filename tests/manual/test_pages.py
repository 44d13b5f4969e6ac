"""The manual's code runs, and prints what the manual shows."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from manual_support import PAGES, ROOT, blocks, missing_line, printed_by
from raw_support import grid_text

from eciopf.scripts.main import _parser

NOT_RUN = {
    "batch.md",  # its examples read and write batches of hundreds of solves
    "pandapower.md",  # the tests of that format run it, as they have pandapower loaded already
}
SHOW_FAILURES = {"diagnosis.md", "tutorial.md"}
COSTS = "bus,id,c2,c1,c0\n1,G1,0.01,20,0\n2,G2,0.01,30,0\n"
RUN = [
    page
    for page in PAGES
    if page.name not in NOT_RUN and any(b.language in ("python", "console") for b in blocks(page))
]


@pytest.mark.parametrize("page", RUN, ids=lambda page: page.name)
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests" / "data", "tests/data")
    Path("grid.raw").write_text(grid_text())
    Path("costs.csv").write_text(COSTS)
    for block in blocks(page):
        if "." in block.title:
            Path(block.title).write_text(block.text, encoding="utf-8")

    names, printed = {"__name__": "manual"}, ""
    for block in blocks(page):
        command, _, shown = block.text.partition("\n")
        if block.language == "python":
            printed = printed_by(block, names)
            assert not re.search("unverified|ERROR", printed), printed
            assert "infeasible" not in printed or page.name in SHOW_FAILURES, printed
        elif block.language == "console" and shown:
            printed = printed_by(block, names)
            assert missing_line(shown, printed) is None, f"{command}\n{printed}"
        elif block.title == "Output":
            assert missing_line(block.text, printed) is None, printed


def test_every_command_in_the_manual_has_valid_arguments():
    lines = [
        line.removeprefix("$ ")
        for page in PAGES
        for block in blocks(page)
        if block.language in ("sh", "console")
        for line in block.text.replace("\\\n", "").splitlines()
    ]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("eciopf ")]
    assert len(commands) > 20
    for _, name, *arguments in commands:
        assert _parser(name).parse_args([name, *arguments]).command == name


@pytest.mark.parametrize(
    "shown, printed, same",
    [
        ("pcipa, 7 iterations, 0.16 s", "pcipa, 12 iterations, 3.10 s", True),
        (
            "pcipa  optimal  582.0580  6  0.0383  1.1e-11",
            "pcipa optimal 582.0581 11 2.1 3e-09",
            True,
        ),
        (
            "pcipa  optimal  582.0580  6  0.0383  1.1e-11",
            "pcipa optimal 592.0580 6 2.1 3e-09",
            False,
        ),
        ("cost 576.8923 $/h", "cost 578.1000 $/h", False),
        ("dual -0.604", "dual 0.604", False),
        ("gap 0.0011", "gap 0.0111", False),
        ("gap 0.0011", "gap 0.0012", True),
        ("branch 10", "branch 11", False),
        ("status optimal", "status infeasible", False),
        ("first\n...\nlast", "first\nmiddle\nlast", True),
        ("last\nfirst", "first\nlast", False),
    ],
)
def test_only_what_belongs_to_one_run_may_differ(shown, printed, same):
    assert (missing_line(shown, printed) is None) == same


def test_the_architecture_names_files_and_tables_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    paths = re.findall(r"`((?:cases|models|scripts|solvers)/[\w/.]+)`", page)
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []
    names = re.findall(r"`(\w+)`\s+(?:in|of)\s+`(\w+/[\w/]+\.py)`", page)
    missing = [name for name, path in names if name not in (ROOT / path).read_text("utf-8")]
    assert names and missing == []
