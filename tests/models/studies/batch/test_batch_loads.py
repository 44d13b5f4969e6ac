"""The loads file, as people and spreadsheets write it."""

import tracemalloc
from contextlib import closing
from pathlib import Path

import pytest

from eciopf.cases import CaseError, load_case
from eciopf.models.studies.batch.scenarios import TableRows

NETWORK = load_case(Path(__file__).parents[3] / "data" / "islands.m")
PLAIN = "scenario,scale,pd:5,qd:4\nnight,0.5,12.25,-3\nday,1.125,1200,0\n"


def read(tmp_path, content):
    path = tmp_path / "loads.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with closing(TableRows(NETWORK, path)) as file:
        return {file.name(k): file[k].loads.tolist() for k in range(len(file))}


def test_scale_applies_first_and_a_bus_column_replaces(tmp_path):
    pd, qd = read(tmp_path, PLAIN)["night"]
    assert pd[:6] == [0, 10, 0, 42.5, 12.25, 30]
    assert qd[:6] == [0, 2.5, 0, -3, 15, 7.5]


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Loads, 2030\n\n" + PLAIN.replace("\n", ",,\n") + ",,,\n",
        ",scenario,scale,pd:5,qd:4\n,night,0.5,12.25,-3\n,day,1.125,1200,0\n",
        'QD: 4, Scale ,Scenario,Pd:5\n−3,50%, night ,12.25\n0,112.5%,day,"1,200"',
        "scenario;scale;pd:5;qd:4\nnight;0,5;12,25;-3\nday;1,125;1.200,00;0\n",
    ],
)
def test_spreadsheet_forms_read_alike(tmp_path, content):
    assert read(tmp_path, content) == read(tmp_path, PLAIN)


@pytest.mark.parametrize("name", ["pandas.csv", "pandas.xlsx"])
def test_an_index_column_remarks_and_a_workbook_read_alike(tmp_path, name):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("openpyxl")
    expected = read(tmp_path, PLAIN)
    frame = pandas.read_csv(tmp_path / "loads.csv").assign(remarks=["calm, cold", ""])
    (frame.to_csv if name.endswith(".csv") else frame.to_excel)(tmp_path / name)
    with closing(TableRows(NETWORK, tmp_path / name)) as file:
        assert {file.name(k): file[k].loads.tolist() for k in range(len(file))} == expected
        assert not file.warnings


def test_names_do_not_decide_the_decimal_mark(tmp_path):
    loads = read(tmp_path, "scenario;pd:5\n1.5;0,5\n2.5;1,250\n")
    assert loads["2.5"][0][4] == 1.25


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("scenario,pd:77\na,1\n", "row 1: pd:77: islands has no bus 77"),
        ("scenario,pd:23\na,1\n", "row 1: pd:23: bus 23 is out of service"),
        ("scenario,pd:5,PD:05\na,1,2\n", "row 1: the column pd:5 appears twice"),
        ("scenario,scael\na,1\n", "row 1: column 2 is called 'scael'"),
        ("scenario,,scale\na,1,1\n", "row 1: column 2 has no name"),
        ("name,scale\na,1\n", "no header row names a column 'scenario'"),
        ("scenario\na\n", "a column to change, such as scale"),
        ("scenario,scale\n", "no scenario under the header"),
        ("scenario,scale\na,1\n\na,2\n", "row 4: scenario 'a' repeats row 2"),
        ("scenario,scale\n,1\n", "row 2: scenario: the cell is empty"),
        ("scenario,scale,pd:5\na,,1\n", "row 2: scale: the cell is empty"),
        ("scenario,scale,pd:5\na,1,1\nb,1\n", "row 3: pd:5: the cell is empty"),
        ("scenario,scale\na,1,05\n", "row 2: it has more cells than the header"),
        ("scenario,scale\na,#N/A\n", "row 2: scale: '#N/A' is not a number"),
        ("scenario,scale\na,1_0\n", "row 2: scale: '1_0' is not a number"),
        ("scenario,scale\na,nan\n", "row 2: scale: 'nan' is not a finite number"),
        ("scenario,scale\na,1e999\n", "not a finite number"),
        ("scenario,scale\na,-1\n", "row 2: scale: it must be 0 or more"),
        ("scenario,pd:5\na,90%\n", "row 2: pd:5: '90%' is not a number"),
        ('scenario,pd:5\na,"1,200"\n', "row 2: pd:5: '1,200' could be"),
    ],
)
def test_a_fault_is_named_with_its_row(tmp_path, content, cause):
    with pytest.raises(CaseError) as caught:
        read(tmp_path, content)
    assert cause in str(caught.value)


def test_all_faults_are_listed_at_once(tmp_path):
    with pytest.raises(CaseError) as caught:
        read(tmp_path, "scenario,scale\na,x\na,1\nb,\n")
    assert len(caught.value.problems) == 3


def test_the_cells_of_a_large_file_are_never_all_in_memory(tmp_path):
    network, path = load_case("case118"), tmp_path / "year.csv"
    header = ",".join(["scenario", *(f"pd:{bus}" for bus in network.bus.id)])
    path.write_text("\n".join([header, *(f"h{k}" + f",{k}.03125" * 118 for k in range(1000))]))
    tracemalloc.start()
    try:
        with closing(TableRows(network, path)) as file:
            kept, peak = tracemalloc.get_traced_memory()
            assert set(file[777].loads[0]) == {777.03125}
    finally:
        tracemalloc.stop()
    assert peak < 3 * path.stat().st_size
    assert kept < path.stat().st_size / 4
