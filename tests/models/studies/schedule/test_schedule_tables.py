"""The tables of periods and storage units, as people save them."""

import pytest
from opf_support import small_case

from eciopf.cases import CaseError
from eciopf.models.studies.schedule import periods
from eciopf.models.studies.schedule.periods import read_periods
from eciopf.models.studies.schedule.storage import StorageUnit, read_storage

NETWORK = small_case()
DAY = "period,hours,scale,pd:4,pmax:2\n1,0.25,0.5,12.5,100\n2,1.5,1.1,1200,40\n"
HEADER = "bus,power_mw,energy_mwh,initial_mwh,charge_efficiency,discharge_efficiency\n"
UNIT = StorageUnit("", 4, 1.5, 6, 2, 0.95, 0.9, 0)


@pytest.fixture
def saved(tmp_path):
    def path_of(content):
        (tmp_path / "table.csv").write_text(content, encoding="utf-8")
        return tmp_path / "table.csv"

    return path_of


def assert_is_the_day(source):
    (first, second), warnings = read_periods(NETWORK, source)
    assert (first.name, first.hours, second.name, second.hours) == (1, 0.25, 2, 1.5)
    assert first.case.bus.pd.tolist() == [0, 10, 0, 12.5, 35, 30]
    assert first.case.bus.qd.tolist() == [0, 2.5, 0, 12.5, 15, 7.5]
    assert second.case.gen.pmax.tolist() == [220, 40, 130] and second.case.bus.pd[3] == 1200
    assert not warnings


@pytest.mark.parametrize(
    "content",
    [
        DAY,
        "Plan for Monday\n\n" + DAY.replace(",", ";").replace(".", ","),
        ",Period,Duration (min),Scale %,Pd 4 [MW],Pmax 2 (kW),Remarks\n"
        "0,1,15,50,12.5,100000,calm\n1,2,90,110,1200,40000,\n",
    ],
)
def test_a_day_reads_alike_in_each_form(saved, content):
    assert_is_the_day(saved(content))


def test_one_workbook_can_hold_both_tables(saved, tmp_path):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("openpyxl")
    day = pandas.read_csv(saved(DAY), index_col="period")
    with pandas.ExcelWriter(tmp_path / "plan.xlsx") as book:
        pandas.DataFrame([UNIT]).to_excel(book, sheet_name="Batteries")
        day.to_excel(book, sheet_name="Monday")
    assert_is_the_day(day)
    assert_is_the_day(tmp_path / "plan.xlsx")
    assert read_storage(NETWORK, tmp_path / "plan.xlsx") == ([UNIT], [])


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ("period,scale\n0:00,1\n0:15,1\n", "0.25 h apart, but the first counts as 1 h"),
        ("period,scale\n2030-01-01 00:00,1\n2030-01-01 00:30,1\n", "0.5 h apart"),
        ("period,scale\n14/01/2030 6:00,1\n14/01/2030 6:30,1\n", "0.5 h apart"),
        ("period,scale\n12:45 PM,1\n1:00 PM,1\n", "0.25 h apart"),
        ("period,scale\n1,1\n10,1\n2,1\n", "taken in the table's order"),
        ("period,pmax:2\n1,0.4\n2,1\n", "read as MW and never passes 1"),
        ("period,pmax:2\n1,0\n2,50\n", "below the unit's Pmin of 10 MW in 1 of the periods"),
    ],
)
def test_a_doubt_about_the_day_draws_a_warning(saved, content, doubt):
    assert doubt in read_periods(NETWORK, saved(content))[1][0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("period,hours\n1,0\n", "row 2: hours: .* must be above 0"),
        ("period,scale\n1,1\n1,1\n", "row 3: period '1' repeats row 2"),
        ("period,pmax:4\n1,5\n", "the generators are the rows 1 to 3"),
        ("period,pmax:1\n1,-5\n", "pmax:1: it must be 0 or more"),
        ("period,pmax:1 (p.u.)\n1,0.5\n", "cannot be converted; give MW"),
        ("period,scale\n", "there is no period under the header"),
    ],
)
def test_a_fault_in_the_day_is_named(saved, content, cause):
    with pytest.raises(CaseError, match=cause):
        read_periods(NETWORK, saved(content))


def test_midnight_is_no_doubt_and_a_row_of_totals_is_no_period(saved):
    found, (warning,) = read_periods(NETWORK, saved("period,scale\n23:00,1\n0:00,1\nTotal,2\n"))
    assert [period.name for period in found] == ["23:00", "0:00"] and "'Total'" in warning


def test_a_horizon_past_the_limit_is_refused(saved, monkeypatch):
    monkeypatch.setattr(periods, "MOST_BUS_PERIODS", 11)
    with pytest.raises(CaseError, match="at most 1 periods"):
        read_periods(NETWORK, saved(DAY))


def test_storage_takes_units_and_tells_what_it_assumes(saved):
    header = "Bus;Power (kW);Energy [kWh];Initial MWh;Charge efficiency %;Discharge efficiency\n"
    assert read_storage(NETWORK, saved(header + "4;1500;6000;2;95;90%\n")) == ([UNIT], [])
    (unit,), warnings = read_storage(NETWORK, saved("bus,power_mw,energy_mwh\n4,1,2\n"))
    assert unit.is_lossless and "no column initial_mwh, so it is 0" in warnings[0]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("7,1,2,1,0.9,0.9", "has no bus 7"),
        ("4,-1,2,1,0.9,0.9", "power_mw: it must be 0 or more"),
        ("4,1,2,3,0.9,0.9", "initial_mwh: 3 is more than the 2 MWh"),
        ("4,1,2,1,95,0.9", "as in 0.95 or 95%, not 95"),
        ("4,1,2,1,0.9,", "discharge_efficiency: the cell is empty"),
    ],
)
def test_a_fault_in_the_storage_is_named(saved, row, cause):
    with pytest.raises(CaseError, match=f"row 2: .*{cause}"):
        read_storage(NETWORK, saved(HEADER + row))
