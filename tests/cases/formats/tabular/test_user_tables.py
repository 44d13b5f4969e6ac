"""Users' own tables, as spreadsheets and pandas save them."""

import pandas as pd
import pytest
from openpyxl import Workbook

from eciopf.cases import CaseError
from eciopf.cases.formats.tabular import SHARE, Column, UserTable

COLUMNS = [
    Column("name", required=True, text=True, indexes=True),
    Column("power_mw", "MW"),
    Column("efficiency", SHARE),
    Column("hours", "h"),
    Column("pd:BUS", "MW"),
]
FRAME = pd.DataFrame({"name": ["a", "b"], "power_mw": [1.5, 1200], "efficiency": [0.95, 0.35]})
EXPECTED = {
    "a": {"power_mw": 1.5, "efficiency": 0.95},
    "b": {"power_mw": 1200, "efficiency": 0.35},
}


def read(source):
    table = UserTable(source, COLUMNS, "units", base_mva=100)
    return {
        record.text("name"): dict(zip(table.number_headings, record.numbers(), strict=True))
        for record in table
    }


@pytest.fixture
def saved(tmp_path):
    def write(content):
        (tmp_path / "units.csv").write_text(content, encoding="utf-8")
        return tmp_path / "units.csv"

    return write


@pytest.mark.parametrize("frame", [FRAME, FRAME.set_index("name"), FRAME.reset_index()])
def test_a_frame_reads_alike_in_memory_and_as_pandas_saves_it(frame, tmp_path):
    frame.to_csv(tmp_path / "units.csv")
    frame.to_excel(tmp_path / "units.xlsx", startrow=2, startcol=1)
    assert read(frame) == read(tmp_path / "units.csv") == read(tmp_path / "units.xlsx") == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        "name,power_mw,efficiency,Remarks\na,1.5,0.95,new, and cheap\nb,1200,0.35\n",
        "name,# 2029,power_mw,efficiency\na,7,1.5,0.95\n# old unit\nb,8,1200,0.35\n",
        "Name,Power (kW),Efficiency [%]\na,1500,95\nb,1200000,35\n",
        "Name,Power in p.u.,Efficiency %\na,0.015,95\nb,12,35\n",
        "name;power_gw;efficiency\na;0,0015;95 %\nb;1,2;35%\n",
        "name,power_mw,efficiency\na,1500 kW,0.95\nb,1200MW,0.35\n",
        "name,power,efficiency\n,kW,%\na,1500,95\nb,1200000,35\n",
        "name,power,efficiency\n[-],[kW],[%]\na,1500,95\nb,1200000,35\n",
        ",power_mw,efficiency\na,1.5,0.95\nb,1200,0.35\n",
    ],
)
def test_remarks_are_left_out_and_units_converted(saved, content):
    found = read(saved(content))
    assert found == {name: pytest.approx(row, rel=1e-14) for name, row in EXPECTED.items()}


def test_numbered_columns_and_durations_take_units(saved):
    found = read(saved("name,Pd:5 (p.u.),pd_7_kw,hours [min]\na,0.25,300,15\n"))
    assert found == {"a": {"pd:5": 25, "pd:7": 0.3, "hours": 0.25}}


def test_a_workbook_cell_is_read_as_it_is_shown(tmp_path):
    book = Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("2030")
    sheet.append(["name", "efficiency (%)"])
    sheet.append(["a", 0.95])
    sheet.append(["b", 35])
    sheet["B2"].number_format = "0%"
    book.save(tmp_path / "units.xlsx")
    assert read(tmp_path / "units.xlsx") == {"a": {"efficiency": 0.95}, "b": {"efficiency": 0.35}}
    book.copy_worksheet(sheet)
    book.save(tmp_path / "units.xlsx")
    with pytest.raises(CaseError, match="name the right one 'units'"):
        read(tmp_path / "units.xlsx")


def test_an_unknown_column_of_words_draws_a_warning(saved):
    table = UserTable(saved("name,owner,power_mw\na,Ann,1\n"), COLUMNS, "units")
    assert table.headings == ["name", "power_mw"] and "'owner'" in table.warnings[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("name,power (MVAr)\na,1\n", "the unit 'MVAr' cannot be converted; give MW"),
        ("name,power_mw (kW)\na,1\n", "states two different units"),
        ("name,power (MW)\n,kW\na,1\n", "states two different units"),
        ("name,eficiency\na,high\n", "call it efficiency"),
        ("name,power_mw,weight\na,1,2\n", "column 3 is called 'weight'"),
        ("name,power_mw,notes\na,1,5,cheap\n", "row 2: it has more cells than the header"),
        ("x,y\n1,2\n", "no header row names any of name, power_mw"),
    ],
)
def test_a_doubt_is_named(saved, content, cause):
    with pytest.raises(CaseError) as caught:
        read(saved(content))
    assert cause in str(caught.value)


@pytest.mark.parametrize(("name", "cause"), [("a.xlsx", "damaged"), ("a.ods", "save it as")])
def test_another_kind_of_file_is_refused(tmp_path, name, cause):
    (tmp_path / name).write_text("name,power_mw\na,1\n")
    with pytest.raises(CaseError, match=cause):
        read(tmp_path / name)
