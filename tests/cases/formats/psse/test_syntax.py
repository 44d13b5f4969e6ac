"""The versions of RAW, the ways that its files are saved, and its errors and limits."""

import itertools
import re

import numpy as np
import pytest
from raw_support import GRID, TWO_BUSES, equipment, equipment_text, grid_text, raw_text

from eciopf.cases import CaseError, load_case
from eciopf.cases.formats.psse import lexer
from eciopf.cases.network.columns import to_matrix
from eciopf.cases.network.labels import element_name
from eciopf.models import solve_power_flow


@pytest.mark.parametrize("version", range(28, 37))
def test_every_version_gives_the_matpower_case(version, load_text):
    network, expected = load_text(grid_text(version), "a.raw"), load_case(GRID)
    for table in ("bus", "gen", "branch"):
        np.testing.assert_allclose(*(to_matrix(getattr(n, table)) for n in (network, expected)))
    assert network.extra_fields["bus_name"] == ["O'HARE, A/1", "PLANT", "TOWN", "WORKS"]
    assert element_name(network, "branch", 4) == "branch 5 (3-7, circuit T1, MAIN)"
    branch, bus = network.branch, network.bus
    assert (branch.tap_min[4], branch.tap_max[4]) == (0.9, 1.1)
    assert branch.tap_step[4] == pytest.approx(0.0125)
    assert (bus.bs_min[3], bus.bs_max[3], bus.bs_step[3]) == (0, 15, 5)
    assert (network.warnings, network.gencost) == ([], None)


# The same grid with the transformer among the branches, as up to version 27.
OLD_RECORDS = """1,'G1',80,5,90,-90,1.02,0,120,0,1,0,0,1,1,100,200,10
2,'G2',50,6,60,-50,1.01,0,100,0,1,0,0,1,1,100,120,0
2,'G3',9,0,10,-10,1.01,0,100,0,1,0,0,1,0,100,20,0
0
1,2,'1',0.01,0.08,0.02,150,160,170,,,0.0,0.0,0.0,0.0,1
1,-3,'A',0.02,0.1,0.04,150,0,0,0,0,0,0,0,0,1
2,3,'1',0.015,0.09,0,0,0,0,0,0,0,0,0,0,1
2,3,'2',0.015,0.09,0,0,0,0,0,0,0,0,0,0,0
3,7,'T1',0.002,0.12,0,80,0,0,0.975,2,0,0,0,0,1
0
3,7,'T1',7,1.1,0.9,1.05,0.95,0.0125,0
0
0
0
7,1,1.05,0.95,0,10,3,5
0
"""
OLD_BUSES = {
    23: """1 3 0 0 0 0 4 1.02 0 'O' 220 5
2 2 0 0 0 0 4 1.01 -1 'PLANT' 220 5
3 1 90 30 0 15 4 0.99 -3 'TOWN' 220 5
7 1 40 12 0 0 4 0.98 -6 'WORKS' 110 5
0
""",
    26: """1,'O',220,3,0,0,4,5,1.02,0,1
2,'PLANT',220,2,0,0,4,5,1.01,-1,1
3,'TOWN',220,1,0,15,4,5,0.99,-3,1
7,'WORKS',110,1,0,0,4,5,0.98,-6,1
0
3,'1',1,4,5,90,30
7,'1',1,4,5,40,12
0
""",
}


@pytest.mark.parametrize(
    ("version", "head", "warning"),
    [
        (23, "0 100.0\nA\nB", None),
        (23, "0 100.0", None),
        (23, "0, 100.0, 33\nA\nB", "of version 23, not of 33"),
        (26, "0, 100.0 / PSS/E-26.2\nA\nB", None),
        (26, "0, 100.0\nA\nB", "taken to be 26"),
    ],
)
def test_the_versions_with_transformers_among_the_lines(version, head, warning, load_text):
    network = load_text(f"{head}\n{OLD_BUSES[version]}{OLD_RECORDS}", "a.raw")
    for table in ("bus", "gen", "branch"):
        np.testing.assert_allclose(
            *(to_matrix(getattr(n, table)) for n in (network, load_case(GRID)))
        )
    branch = network.branch
    assert (branch.tap_min[4], branch.tap_step[4], branch.tap_bus[4]) == (0.9, 0.0125, 7)
    assert (network.bus.bs_max[3], network.extra_fields["bus_name"][1]) == (15, "PLANT")
    assert [warning in text for text in network.warnings] == [True] * bool(warning)


@pytest.mark.parametrize("version", [29, 30])
def test_a_switched_shunt_tells_version_29_from_30(version, load_text):
    network = load_text(grid_text(version).replace(f", {version}, 0, 0, 50.0", ""), "a.raw")
    assert (network.bus.bs[3], network.warnings[0][-2:]) == (10, str(version))


def test_a_file_of_version_29_reads_as_in_matpower(matpower_folder, octave, tmp_path):
    source = matpower_folder / "lib" / "t" / "t_psse_case2.raw"
    octave(f"savecase('a.m', psse2mpc('{source}', 0));")
    found, expected = (solve_power_flow(case).bus for case in (source, tmp_path / "a.m"))
    for column in ("vm", "va"):
        np.testing.assert_allclose(found[column], expected[column], atol=1e-6)


def test_version_36_without_its_new_sections(load_text, content):
    text = equipment_text(36, equipment() | {"rating set": [], "switching device": []})
    names = re.findall("end of (.*) data", text)
    for name, following in itertools.pairwise(names):
        text = text.replace(f"end of {name} data\n", f"end of {name} data, begin {following}\n")
    short = re.sub(r"begin (voltage droop control|rating set)\n0 / end of \1 data, ", "", text)
    assert short.count("\n") == text.count("\n") - 2
    assert content(load_text(short, "a.raw")) == content(load_text(text, "b.raw"))


def after_titles(change):
    def edit(text):
        *head, body = text.split("\n", 3)
        return "\n".join([*head, change(body)])

    return edit


SPELLINGS = {
    "Windows": lambda text: ("\ufeff" + text.replace("\n", "\r\n") + "\x1a").encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "old Mac": lambda text: text.replace("\n", "\r"),
    "blanks": after_titles(lambda text: re.sub(r",(?! A)", "  ", text)),
    "tabs and padding": after_titles(lambda text: re.sub(r",(?! A)", " ,\t", text)),
    "double quotes": after_titles(lambda text: re.sub(r"(?<!O)'", '"', text)),
    "comments": after_titles(lambda text: text.replace("\n", " / it's, a note\n@! I, 'NAME\n")),
    "empty lines": after_titles(lambda text: text.replace("\n", "\n\n")),
    "no titles": lambda text: re.sub(r"\nA title.*\n", "", text),
    "no Q": lambda text: text.removesuffix("Q\n"),
    "Fortran": lambda text: text.replace("0.08", "8.0D-2").replace("0.12", ".12E+00"),
    "bus names": lambda text: text.replace("\n7,'1',1,1", "\n'WORKS       110.0','1',1,1"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_does_not_change_the_case(spelling, load_text, content):
    text = SPELLINGS[spelling](grid_text())
    assert text != grid_text()
    network = load_text(text, "a.RAW")
    assert (content(network), network.warnings) == (content(load_text(grid_text(), "b.raw")), [])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("100.0, 33", "100.0, 37", "version 37, but only 23 to 36"),
        ("0, 100.0", "function mpc", "not a PSS/E RAW file"),
        ("2,'PLANT'", "1,'PLANT'", "bus 1 is also in line 4"),
        ("'PLANT'", "'PLANT", "quote before 'PLANT' is not closed"),
        ("7,'1',1,1,1", "8,'1',1,1,1", "I is 8, which is not in the bus data"),
        ("0.01,0.08", "0.01,O.08", "X is 'O.08', but must be a number"),
        ("0.01,0.08", "0.01,", "X is missing"),
        ("'T1',1,1,1", "'T1',4,1,1", "CW is 4, but must be 1 to 3"),
        ("100,200,10", "100,5,10", "PMAX 5 is below PMIN 10"),
        ("'PLANT'", f"'{'x' * 10_000}'", "longer than 10,000 characters"),
    ],
    ids=lambda text: text[:20],
)
def test_an_error_names_its_line(old, new, words, load_text):
    text = grid_text()
    line = text[: text.index(old)].count("\n") + 1
    with pytest.raises(CaseError, match=rf"a\.raw, line {line}: .*{words}"):
        load_text(text.replace(old, new, 1), "a.raw")


def test_a_file_that_is_cut_short_never_passes_in_silence(load_text):
    lines = grid_text().splitlines()
    for count in range(1, len(lines) - 1):
        try:
            assert "cut short" in load_text("\n".join(lines[:count]), "a.raw").warnings[0]
        except CaseError as error:
            assert re.search("cut short|ends before", str(error))


@pytest.mark.parametrize(
    ("actual", "stated"),
    [(33, 35), (35, 33), (30, 33), (33, 30), (35, 34), (36, 35), (35, 36), (30, 29), (30, 26)],
)
def test_a_wrong_version_never_passes_in_silence(actual, stated, load_text):
    try:
        warnings = load_text(
            grid_text(actual).replace(str(actual), str(stated), 1), "a.raw"
        ).warnings
    except CaseError as error:
        warnings = error.problems
    assert warnings


@pytest.mark.parametrize(
    ("section", "record", "words"),
    [
        ("facts", "'SVC',2,0,1", "FACTS device data are not modelled"),
        ("multi_terminal", "'M',2,2,1,1,1", "multi-terminal DC data are not modelled"),
        ("area", "1,1,250,10,'NORTH'", "interchange is not modelled"),
    ],
)
def test_data_that_is_not_modelled_draws_a_warning(section, record, words, load_text):
    text = raw_text(**TWO_BUSES, **{section: record})
    (warning,) = load_text(text, "a.raw").warnings
    assert f"line {text.splitlines().index(record) + 1}: " in warning
    assert words in warning


def test_a_file_past_the_limits_is_refused(load_text, monkeypatch):
    with pytest.raises(CaseError, match="past the limit"):
        load_text("0, 100, 33" + "\n" * (lexer.MAX_ROWS + 1) + "Q", "a.raw")
    monkeypatch.setattr(lexer, "MAX_ELEMENTS", 50)
    with pytest.raises(CaseError, match="past the limit"):
        load_text(SPELLINGS["blanks"](grid_text()), "a.raw")


def test_a_file_from_matpowers_writer_reads_as_its_case(octave, tmp_path):
    octave("save2psse('a.raw', loadcase('case57'));")
    network, expected = load_case(tmp_path / "a.raw"), load_case("case57")

    def branches(branch):
        taps = np.where(branch.tap == 0, 1, branch.tap)
        return sorted(zip(branch.from_bus, branch.to_bus, branch.r, branch.x, taps, strict=True))

    np.testing.assert_allclose(branches(network.branch), branches(expected.branch), rtol=1e-5)
    np.testing.assert_allclose(to_matrix(network.bus), to_matrix(expected.bus), rtol=1e-5)
