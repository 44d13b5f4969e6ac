"""CSV folders and workbooks, from matpowercaseframes and as spreadsheets save them."""

import re
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from eciopf.cases import load_case, save_case
from eciopf.cases.formats.tabular.cells import cell_text, text_cell
from eciopf.cases.formats.tabular.sheet import read_delimited
from eciopf.cases.network.columns import to_matrix

pytestmark = pytest.mark.filterwarnings("ignore:Mixed cost models", "ignore:The inplace keyword")


@pytest.fixture
def folder(base, tmp_path):
    save_case(base, tmp_path / "grid")
    return tmp_path / "grid"


def edit(path, change):
    text = change(path.read_text())
    path.write_bytes(text if isinstance(text, bytes) else text.encode())


@pytest.mark.parametrize("affixes", [{}, {"prefix": "a_", "suffix": "_1"}])
@pytest.mark.parametrize("source", ["data/case14.m", "data/case30pwl.m", "lib/t/t_case9_dcline.m"])
def test_what_matpowercaseframes_writes(source, affixes, matpower_folder, tmp_path, content):
    frames = pytest.importorskip("matpowercaseframes").CaseFrames(str(matpower_folder / source))
    frames.to_csv(str(tmp_path / "tables"), **affixes)
    frames.to_excel(str(tmp_path / "book.xlsx"), **affixes)
    expected = content(load_case(matpower_folder / source))
    assert content(load_case(tmp_path / "tables")) == expected
    assert content(load_case(tmp_path / "book.xlsx")) == expected


@pytest.mark.parametrize("name", ["tables", "book.xlsx"])
def test_matpowercaseframes_reads_what_we_write(name, tmp_path):
    network = load_case("case14")
    save_case(network, tmp_path / name)
    frames = pytest.importorskip("matpowercaseframes").CaseFrames(str(tmp_path / name))
    assert frames.baseMVA == 100
    assert list(frames.bus_name) == network.extra_fields["bus_name"]
    np.testing.assert_array_equal(frames.branch["BR_X"], network.branch.x)
    np.testing.assert_array_equal(frames.gencost["C1"], network.gencost.values[:, 1])


def by_line(change):
    return lambda text: "\n".join(map(change, text.splitlines()))


SPELLINGS = {
    "semicolons, decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', text),
    "unicode text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "sep line": lambda text: ("sep=|\n" + text.replace(",", "|")).encode("utf-8-sig"),
    "lower case": str.lower,
    "titles": lambda text: ("Réseau, 2024\n,,\n\n" + text + ",,,\n").encode("cp1252"),
    "padding": lambda text: text.replace(",", " , "),
    "trailing separators": by_line(lambda line: line + ",,"),
    "shifted right": by_line(lambda line: ",," + line),
    "units": lambda text: text.replace("PD", "Pd (MW)").replace("BR_X", "x [p.u.]"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_does_not_change_the_case(spelling, folder, base, content):
    for path in folder.iterdir():
        edit(path, SPELLINGS[spelling])
    network = load_case(folder)
    assert content(network) == content(base)
    assert network.warnings == []


def test_columns_count_by_name(folder, base, content):
    base.extra_fields["bus_name"] = list("abcdef")
    save_case(base, folder)
    for path in folder.iterdir():
        edit(path, by_line(lambda line: ",".join(line.split(",")[::-1])))
    assert content(load_case(folder / "bus.csv")) == content(base)


def test_a_table_without_a_header_is_taken_by_position(folder, base, content):
    np.savetxt(folder / "bus.csv", to_matrix(base.bus), delimiter=",")
    network = load_case(folder)
    assert content(network) == content(base)
    assert "no header row" in network.warnings[0]


def test_a_cost_under_a_misleading_heading_is_pointed_out(folder):
    (folder / "gencost.csv").write_text(
        "MODEL,STARTUP,SHUTDOWN,N,C2,C1,C0" + "\n2,0,0,2,0,20,5" * 3
    )
    assert "line 2: as in MATPOWER, the first NCOST" in load_case(folder).warnings[0]


def test_unknown_columns_and_tables_are_named(folder):
    edit(folder / "branch.csv", lambda text: text.replace("ANGMAX", "max angle"))
    edit(folder / "gen.csv", by_line(lambda line: line + (",Name" if "PG" in line else ",007")))
    (folder / "storage.csv").write_text("bus,energy\n1,20\n")
    network = load_case(folder)
    assert network.extra_fields["gen_name"] == ["007"] * 3
    assert len(network.warnings) == 2
    assert "'storage' (storage units)" in network.warnings[0]
    assert "'branch_max_angle'" in network.warnings[1]


def test_bad_cells_are_reported_together(folder, problems_of):
    edit(folder / "bus.csv", lambda text: "Title\n\n" + text.replace(",85,25,", ",85 MW,,"))
    edit(folder / "gen.csv", lambda text: text.replace("PMAX", "Largest"))
    edit(folder / "branch.csv", lambda text: text.replace("0.11", "0,11"))
    assert [problem.removeprefix(f"{folder}/") for problem in problems_of(load_case, folder)] == [
        "bus.csv, line 7: bus row 4: PD: '85 MW' is not a number",
        "bus.csv, line 7: bus row 4: QD is empty",
        "branch.csv, line 2: 15 cells, but the header has 14; a decimal comma needs quotes here",
        "gen.csv, line 1: the header has no PMAX",
    ]


def test_sorting_units_without_their_costs_is_an_error(folder, problems_of):
    edit(folder / "gen.csv", lambda text: "\n".join(text.split()[:1] + text.split()[:0:-1]))
    assert "another order" in problems_of(load_case, folder)[0]


def test_missing_and_competing_tables(folder, tmp_path, problems_of):
    (tmp_path / "both").mkdir()
    assert "found none" in problems_of(load_case, tmp_path / "both")[0]
    for path in folder.iterdir():
        for prefix in ("a_", "b_"):
            shutil.copy(path, tmp_path / "both" / f"{prefix}{path.name}")
    assert "several cases" in problems_of(load_case, tmp_path / "both")[0]
    assert len(load_case(tmp_path / "both" / "b_bus.csv").bus) == 6
    (folder / "info.csv").unlink()
    assert "baseMVA" in problems_of(load_case, folder)[0]


def test_edited_workbook(base, tmp_path, content, problems_of, load_text):
    path = tmp_path / "book.xlsx"
    save_case(base, path)
    workbook = pytest.importorskip("openpyxl").load_workbook(path)
    sheet = workbook["bus"]
    sheet.title = "Buses"
    sheet.insert_rows(1, 2)
    sheet["A1"], sheet["D7"], sheet["M4"] = "Winter peak", " 85 ", "1,06"
    workbook.save(path)
    assert content(load_case(path)) == content(base)
    sheet["M5"] = 0.5
    workbook.save(path)
    assert "sheet Buses, row 5: bus 2 (row 2): VMAX 0.5" in problems_of(load_case, path)[0]
    sheet["D7"] = "=80+5"
    workbook.save(path)
    assert "formula with no saved value" in problems_of(load_case, path)[0]
    assert "is not .xlsx" in problems_of(load_text, "a,b", "text.xlsx")[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\n1.234,2", [1.234, 2]),
        ("a;b\n1,234;2", [1.234, 2]),
        ('a,b\n"1,234",0.5', [1234, 0.5]),
        ("a;b\n1.234;2.000,5", [1234, 2000.5]),
        ("a;b\n1\u00a0234,5;−1,5E-3", [1234.5, -0.0015]),
        ("factor\n1,05", [1.05]),
        ("a;b\n1.234;0,5", None),
        ('a,b\n"1,234",2', None),
        ("a,b\n1_0,2", None),
    ],
)
def test_numbers_follow_the_files_decimal_mark(text, expected, tmp_path):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    sheet = read_delimited(tmp_path / "a.csv")
    if expected is None:
        with pytest.raises(ValueError, match=r"could be 1234 or 1\.234|not a number"):
            sheet.number(sheet.rows[1].cells[0])
    else:
        assert [sheet.number(cell) for cell in sheet.rows[1].cells] == expected


def test_rows_keep_their_line_numbers(tmp_path):
    (tmp_path / "a.csv").write_text('sep=;\na;b\n\n;\n"x\ny";1\nz;2;;\n')
    rows = read_delimited(tmp_path / "a.csv").rows
    assert rows == [(2, ["a", "b"]), (5, ["x\ny", "1"]), (7, ["z", "2"])]


@settings(derandomize=True, database=None, deadline=None)
@given(st.text("'=+-@\t\r a", max_size=5))
def test_text_cells_are_no_formulas_and_read_back(text):
    assert not text_cell(text).lstrip(" ").startswith(("=", "+", "-", "@"))
    assert cell_text(text_cell(text)) == text
