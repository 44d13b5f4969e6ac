"""The workbook of results, read back as a user's program would."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from network_support import pypower_case, set_optional
from opf_support import eciopf

from eciopf.cases import CaseError, load_case
from eciopf.models import solve_opf, solve_power_flow, solve_schedule
from eciopf.scripts.workbook import sheets, write_workbook

openpyxl = pytest.importorskip("openpyxl")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(*arguments, code=0):
    run = eciopf(*arguments, "--xlsx", "r.xlsx")
    assert run.code == code, run.err
    return pd.read_excel("r.xlsx", sheet_name=None)


def summary(book):
    return book["Summary"].set_index("Item")["Value"]


def test_an_optimum_has_matpowers_values():
    book = written("solve", "case30")
    assert summary(book)["Cost"] == pytest.approx(576.8923, abs=1e-3)
    line = book["Branches"].set_index("Branch").loc[10]
    assert (line["From bus"], line["To bus"], line["To base (kV)"]) == (6, 8, 135)
    assert line["Loading (%)"] == pytest.approx(100, abs=1e-3)
    assert line["Price at to bus ($/MWh)"] == pytest.approx(5.383, abs=2e-3)
    assert line["Shadow price of the rating ($/MVAh)"] == pytest.approx(2.387, abs=2e-3)


def test_a_power_flow_has_pypowers_values_and_no_prices():
    api = pytest.importorskip("pypower.api")
    solved = api.runpf(pypower_case(load_case("case30")), api.ppoption(VERBOSE=0, OUT_ALL=0))[0]
    book = written("pf", "case30")
    kv, mva = 135 * solved["bus"][:, 7], np.hypot(*solved["branch"][:, 13:15].T)
    np.testing.assert_allclose(book["Buses"]["Voltage (kV)"], kv, rtol=1e-7)
    amperes = mva / (np.sqrt(3) * kv[solved["branch"][:, 0].astype(int) - 1])
    np.testing.assert_allclose(book["Branches"]["Current at from end (kA)"], amperes, atol=1e-6)
    assert not book["Buses"].filter(like="rice").size
    assert book["Limits exceeded"]["Element"][0] == "branch 10 (6-8)"


def test_a_power_flow_with_controls_lists_its_taps():
    settings = {"min": 0.9, "max": 1.1, "bus": 7, "vmin": 1.04, "vmax": 1.04}
    columns = {f"tap_{name}": {7: value} for name, value in settings.items()}
    network = set_optional(load_case("case14"), "branch", **columns)
    write_workbook(solve_power_flow(network, controls=True), "r.xlsx")
    tap = pd.read_excel("r.xlsx", sheet_name="Controls").iloc[0]
    assert (tap["Control"], tap["In the case"], tap["Regulates"]) == (
        "tap at branch 8",
        0.978,
        "bus 7",
    )
    assert tap["Regulated value"] == pytest.approx(1.04, abs=1e-4)


def test_a_relaxation_says_that_its_point_is_not_real():
    items = summary(written("solve", "case9", "--formulation", "soc"))
    assert items.filter(like="relaxation is exact").tolist() == ["no"]


def test_a_schedule_has_a_row_for_each_period_and_element():
    Path("day.csv").write_text("period,hours,scale\nnight,8,0.5\n=day,16,1\n")
    Path("units.csv").write_text("bus,power_mw,energy_mwh\n5,0,10\n")
    book = written("schedule", "case9", "--loads", "day.csv", "--storage", "units.csv")
    assert book["Periods"]["Cost ($)"][1] == pytest.approx(16 * 5296.686, rel=1e-6)
    assert book["Dispatch"]["=day (MW)"].tolist() == pytest.approx([89.80, 134.32, 94.19], abs=0.01)
    loads = book["Buses"].set_index(["Period", "Bus"])["Net load (MW)"]
    assert (loads["night", 5], len(book["Storage"])) == (pytest.approx(45), 2)


def test_a_check_lists_outages_and_their_violations():
    book = written("secure", "case30", "--preventive", "--check")
    outages, violations = book["Outages"], book["Violations"]
    counts = violations.groupby("Outage").size()
    assert counts["(before any outage)"] >= 1
    listed = outages.set_index("Outage")["Limits passed"]
    assert listed[listed > 0].to_dict() == counts.drop("(before any outage)").to_dict()
    assert summary(book)["Outages"] == len(outages) >= 41


def test_a_corrective_study_lists_its_actions():
    book = written("secure", "case9", "--redispatch", "0.3", "--penalty", "100")
    assert set(book["Actions"]["Outage"]) <= set(book["Outages"]["Outage"])
    moves = book["Actions"].query("Unit == 'MW'").groupby("Outage")["Amount"]
    redispatch = book["Outages"].set_index("Outage")["Redispatch (MW)"]
    for name, amounts in moves:
        assert amounts.abs().sum() == pytest.approx(redispatch[name], abs=0.05)


def test_a_failure_has_its_remedies_and_no_state():
    network = load_case("case9")
    network.bus.pd *= 4
    write_workbook(solve_opf(network), "r.xlsx")
    assert openpyxl.load_workbook("r.xlsx").sheetnames == ["Summary", "Remedies"]
    network.bus.pd *= 4
    for failed in (
        solve_power_flow(network),
        solve_schedule(network, pd.DataFrame({"scale": [1]})),
    ):
        write_workbook(failed, "r.xlsx")
        assert "Buses" not in openpyxl.load_workbook("r.xlsx").sheetnames


def test_names_stay_text():
    network = load_case("case9")
    names = ["=1+1", "007", "#N/A", "1E5", "@x", "-2", "Zürich <&>", "1/2", "bell\a"]
    network.extra_fields["bus_name"] = names
    write_workbook(solve_power_flow(network), "r.xlsx")
    cells = openpyxl.load_workbook("r.xlsx")["Buses"]["B"][1:]
    assert [cell.value for cell in cells] == [*names[:-1], "bell\ufffd"]
    assert {cell.data_type for cell in cells} == {"s"}


def test_rows_past_the_limit_go_on_in_another_sheet(monkeypatch):
    monkeypatch.setattr(sheets, "MOST_ROWS", 6)
    write_workbook(solve_power_flow("case9"), "r.xlsx")
    book = pd.read_excel("r.xlsx", sheet_name=None)
    assert [*book["Buses"]["Bus"], *book["Buses 2"]["Bus"]] == list(range(1, 10))


def test_only_unedited_results_are_replaced():
    flow = solve_power_flow("case9")
    write_workbook(flow, "r.xlsx")
    write_workbook(flow, "r.xlsx")
    openpyxl.load_workbook("r.xlsx").save("r.xlsx")
    before = Path("r.xlsx").read_bytes()
    with pytest.raises(CaseError, match="one that has been edited"):
        write_workbook(flow, "r.xlsx")
    assert Path("r.xlsx").read_bytes() == before
    for flags in (["--xlsx", "new.xlsx", "--out", "new.xlsx"], ["--xlsx", "new.csv"]):
        run = eciopf("solve", "case9", *flags)
        assert (run.code, run.out) == (2, "")
