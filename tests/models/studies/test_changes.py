"""The table of changes, against cases that are edited by hand."""

import pickle

import numpy as np
import pytest
from opf_support import small_case

from eciopf.cases import CaseError
from eciopf.cases.network.costs import evaluate
from eciopf.models.studies.changes import Changes, ChangesTable

pandas = pytest.importorskip("pandas")


def grid(name="base"):
    network = small_case(name)
    network.bus.area[:] = 1, 1, 1, 1, 2, 2
    network.extra_fields |= {
        "gen_name": ["Coal", "Gas 1", "Gas 2"],
        "bus_name": ["a", "b", "c", "Harbour", "e", "f"],
    }
    return network


def changed(columns, network=None):
    network = network or grid()
    table = ChangesTable(network, pandas.DataFrame([{"row": "x"} | columns]), "row")
    ((_, values, _),) = table.rows()
    changes = pickle.loads(pickle.dumps(table.changes(values)))
    assert changes.only_loads == table.only_loads
    return changes.applied_to(network)


def test_an_area_replaces_the_scale_and_a_bus_replaces_both():
    case, found = grid(), changed({"scale": 0.5, "area:2": 260, "pd:6": 7, "qd:harbour": 3})
    assert case.bus.pd.tolist() == [0, 20, 0, 85, 70, 60]
    assert found.bus.pd == pytest.approx([0, 10, 0, 42.5, 140, 7])
    assert found.bus.qd == pytest.approx([0, 2.5, 0, 3, *(2 * case.bus.qd[4:])])


def test_generators_change_by_row_or_by_name_and_the_case_stays():
    case = grid("piecewise_cost")
    columns = {"status:1": "off", "pmin:Gas 1": 25, "pmax:gas 2 (kW)": 4000, "price:2": -3}
    found = changed(columns, case)
    assert found.gen.status.tolist() == [0, 1, 1] and case.gen.status.tolist() == [1, 1, 1]
    assert found.gen.pmin.tolist() == [10, 25, 4] and found.gen.pmax[2] == 4
    assert evaluate(found.gencost, 1, 50) == -150
    assert evaluate(found.gencost, 0, 50) == evaluate(case.gencost, 0, 50)


def test_a_status_column_can_put_a_unit_in_service():
    case = grid()
    case.gen.status[1] = 0
    assert changed({"status:2": 1, "pmax:2": 30}, case).gen.status.tolist() == [1, 1, 1]
    with pytest.raises(CaseError, match="generator 2 is out of service"):
        changed({"pmax:2": 30}, case)


@pytest.mark.parametrize("name", ["base", "piecewise_cost"])
def test_a_factor_multiplies_a_whole_curve(name):
    case = grid(name)
    found = Changes(cost_factor=np.array([2, np.nan, 0.5]), branches_out=(1,)).applied_to(case)
    for row, factor in enumerate([2, 1, 0.5]):
        assert evaluate(found.gencost, row, 70) == factor * evaluate(case.gencost, row, 70)
    assert found.branch.status[1] == 0 and case.branch.status[1] == 1


def test_prices_can_stand_in_for_missing_costs():
    case = grid()
    case.gencost = None
    assert evaluate(changed({f"price:{k}": k for k in (1, 2, 3)}, case).gencost, 2, 10) == 30
    table = ChangesTable(case, pandas.DataFrame({"row": [1], "price:1": 5}), "row").table
    assert "2 generators without a price is free" in table.warnings[0]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"area:3": 5}, "area:3: .*area"),
        ({"area:1": -5}, "area:1: it must be 0 or more"),
        ({"pmax:2": 5, "pmax:Gas 1": 6}, "pmax:Gas 1 is the same as pmax:2"),
        ({"pmax:Gas 3": 5}, "Gas 3"),
        ({"pd:Coal": 5}, "give it pmin: or pmax:"),
        ({"status:1": 0.5}, "status:1"),
        ({"pmin:1": 500}, "at most the unit's Pmax of 220 MW"),
        ({"price:1 ($/h)": 5}, "cannot be converted"),
    ],
)
def test_a_fault_is_named(columns, cause):
    with pytest.raises(CaseError, match=cause):
        changed(columns)
