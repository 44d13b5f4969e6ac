"""What the network knows of its elements, and that files keep it."""

import pickle
import warnings

import numpy as np
import pytest
from network_support import add_buses, add_switches, pypower_case, set_optional

from eciopf.cases import CaseError, load_case, save_case
from eciopf.cases.network import limits
from eciopf.cases.network.columns import LAYOUTS, optional_fields
from eciopf.cases.network.elements import transformer_legs, whole_elements
from eciopf.cases.network.labels import labels
from eciopf.cases.network.loads import demand, drawn_loads, with_demand
from eciopf.cases.network.lookup import ElementIndex, area_names, find_area
from eciopf.cases.network.single_loads import bus_load_fields, single_loads, with_single_loads

VM = np.full(9, 1.1)
# At bus 5: a constant load, an impedance, and a plant with a constant current. One load at bus 7.
LOADS = np.array(
    [
        [5, 60, 20, 0, 0, 0, 0, 0],
        [5, 40, 10, 0, 0, 40, 10, 0],
        [5, -30, 0, -30, 0, 0, 0, 1],
        [7, 100, 35, 0, 0, 0, 0, 0],
    ],
    dtype=float,
)


def with_loads(table=LOADS):
    ppc = pypower_case(load_case("case9"))
    fields = bus_load_fields(ppc["bus"][:, 0], table)
    ppc["bus"][:, 2:6] = np.column_stack([fields.pop(name) for name in ("pd", "qd", "gs", "bs")])
    names = ["Mill", "Town", "Solar  park", "Town"][: len(table)]
    sources = ["load 0", "load 7", "sgen 3", "load 2"][: len(table)]
    return load_case(
        ppc | fields | {"load_table": table, "load_name": names, "load_source": sources}
    )


def drawn(network, row=4):
    return drawn_loads(network.bus, VM)[row].real + network.bus.gs[row] * 1.21


def test_demand_and_fixed_generation_follow_the_voltage_apart():
    network = with_loads()
    assert (network.bus.pd[4], demand(network.bus, "pd")[4]) == (70, 100)
    assert drawn(network) == pytest.approx(60 + 40 * 1.21 - 30 * 1.1)
    network.bus.pd[4] += 100  # the net load, as ever: the demand doubles
    assert drawn(network) == pytest.approx(2 * (60 + 40 * 1.21) - 30 * 1.1)
    assert single_loads(network).pd.tolist() == [120, 80, -30, 100]


def test_scaling_and_setting_change_only_demand():
    network = with_loads()
    changed = with_demand(network, np.where(network.bus.id == 7, 8.0, np.nan), scale=0.5)
    assert drawn(changed) == pytest.approx(30 + 20 * 1.21 - 30 * 1.1)
    assert changed.bus.qd[[4, 6]].tolist() == [15, 17.5]
    assert single_loads(changed).pd.tolist() == [30, 20, -30, 8]
    assert network.bus.pd[4] == 70


def test_a_single_load_changes_its_own_part_of_the_bus():
    network = with_single_loads(with_loads(), [1, 2], [0, -50], [0, np.nan])
    assert drawn(network) == pytest.approx(60 - 50 * 1.1)
    assert (network.bus.pg_fixed[4], network.bus.qd[4]) == (50, 20)
    again = with_single_loads(with_demand(network, scale=2), [0], [10])
    assert drawn(again) == pytest.approx(10 - 50 * 1.1)


def test_parts_that_cancel_stay_exact_and_do_not_grow():
    table = np.array([[5, 20, 0, 0, 0, 20, 0, 0], [5, -20, 0, 0, 0, 0, 0, 0]], dtype=float)
    assert drawn(with_loads(table)) == pytest.approx(20 * 1.21 - 20)
    table[1, 1] = -19
    network = with_demand(with_loads(table), np.full(9, 30.0))
    assert drawn(network) == pytest.approx(10 + 20 * 1.21)


def test_elements_are_found_by_name_or_identity():
    network = with_loads()
    network.extra_fields["gen_name"] = [["101_CT_1", "CT"], ["Mill", "ST"], ["sgen 3", "PV"]]
    index = ElementIndex(network)
    assert labels(network, "gen")["name"][0] == "101_CT_1"
    assert index.find(" solar PARK") == index.find("sgen 3") == ("load", 2)
    assert index.find("Mill", "gen") == ("gen", 1)
    with pytest.raises(CaseError, match="'town' stands for 2 elements: load 7, load 2"):
        index.find("town")
    with pytest.raises(CaseError, match="no generator '101_CT1'; did you mean '101_ct_1'"):
        index.find("101_CT1", "gen")


def test_areas_are_found_by_number_or_name():
    network = load_case("case30")
    network.extra_fields |= {"area_number": np.array([[3.0], [1.0]]), "area_name": ["West", "Bay"]}
    assert area_names(network) == {1: "Bay", 2: "", 3: "West"}
    assert (find_area(network, "west"), find_area(network, "2")) == (3, 2)
    with pytest.raises(CaseError, match=r"its areas are 1 \(Bay\), 2, 3 \(West\)"):
        find_area(network, "4")


def test_the_legs_of_a_transformer_go_together():
    network = set_optional(load_case("case9"), "branch", transformer={0: 4, 5: 4, 2: 0, 3: 0})
    assert [legs.tolist() for legs in transformer_legs(network)] == [[2, 3], [0, 5]]
    assert whole_elements(network, [5, 8]).tolist() == [0, 5, 8]


def test_a_held_voltage_goes_with_its_unit():
    network = add_switches(add_buses(load_case("case9"), 10), (2, 10))
    set_optional(set_optional(network, "gen", v_held={1: 1}), "bus", vmin_emergency={1: 0.8})

    def band(**rules):
        return np.array(limits.voltage_limits(network, **rules))[:, [1, 9]].T.tolist()

    assert band() == band(emergency=True) == [[1.025, 1.025], [0, 2]]
    off = np.array([True, False, True])
    assert band(running=off) == [[0.9, 1.1], [0.94, 1.06]]
    assert band(running=off, emergency=True) == [[0.8, 1.1], [0.94, 1.06]]


@pytest.mark.parametrize(
    ("columns", "rate"),
    [((0, 0, 0), np.inf), ((2, 15, 40), 80), ((2, 15, 0), 90), ((2, 0, 0), 120), ((3, 3, 3), 180)],
)
def test_ramp_rates_are_per_hour(columns, rate):
    network = load_case("case9")
    network.gen.ramp_agc[0], network.gen.ramp_10[0], network.gen.ramp_30[0] = columns
    assert limits.ramp_rates(network)[0] == rate


def with_every_fact():
    network = with_loads()
    network.gen.pg[1] = 100
    network.extra_fields |= {"area_number": 1.0, "area_name": ["Bay"]}
    set_optional(network, "bus", internal={3: 1}, vmax_emergency={0: 1.2})
    set_optional(network, "gen", v_held={0: 1}, q_ratio_max={1: 0.5}, energy_max={2: 40})
    set_optional(network, "branch", transformer={0: 1, 1: 1}, rate_emergency={2: 200})
    return set_optional(
        network, "branch", tap_bus={0: 4}, tap_vmin={0: 1}, tap_vmax={0: 1.02}, tap_min={0: 0.9}
    )


@pytest.mark.parametrize("name", ["case.xlsx", "folder"])
def test_tables_keep_every_fact(name, tmp_path):
    network = set_optional(with_every_fact(), "branch", tap_max={0: 1.1})
    save_case(network, tmp_path / name)
    back = load_case(tmp_path / name)
    np.testing.assert_equal(optional_fields(back), optional_fields(network))
    assert (area_names(back), back.warnings) == ({1: "Bay"}, [])
    assert single_loads(back).pd[ElementIndex(back).find("sgen 3").row] == -30


@pytest.mark.parametrize("name", ["case.m", "case.mat"])
def test_matpower_files_keep_each_fact_or_warn(name, tmp_path):
    network = with_every_fact()
    network.bus.vm[:] = 1.1
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        save_case(network, tmp_path / name)
    back, said = load_case(tmp_path / name), " ".join(str(w.message) for w in caught)
    kept = "bus_pg_fixed bus_internal bus_vmax_emergency gen_energy_max branch_transformer"
    assert set(optional_fields(back)) == {*kept.split(), "branch_rate_emergency"}
    for words in ("a unit holds", "a power factor", "voltage-dependent", "range of a tap"):
        assert words in said
    assert (back.bus.vmin[0], back.bus.vmax[0], back.gen.qmax[1]) == (1.04, 1.04, 50)
    assert drawn(back) == pytest.approx(drawn(network))
    assert (area_names(back), back.warnings) == ({1: "Bay"}, [])


def test_a_pickle_without_the_new_fields_opens():
    network = load_case("case9")
    del vars(network)["raw_source"]
    for name in LAYOUTS:
        table = getattr(network, name)
        for column in table.optional_names():
            del vars(table)[column]
    back = load_case(pickle.loads(pickle.dumps(network)))
    assert with_demand(back, scale=2).bus.pd[4] == 180
    assert (back.raw_source, limits.voltage_limits(back)[1][0]) == (None, 1.1)


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        ("bus", {"pg_fixed": np.nan}, "pg_fixed is NaN"),
        ("bus", {"bs_bus": 77, "bs_vmin": 1, "bs_vmax": 1}, "bs_bus is 77, which is not in"),
        ("branch", {"tap_bus": 4, "tap_vmin": 1.1, "tap_vmax": 1}, "tap_vmax 1 is below"),
        ("branch", {"rate_emergency": -1}, "rate_emergency is -1"),
        ("gen", {"energy_max": 5, "energy_min": 6}, "energy_max 5 is below energy_min 6"),
        ("gen", {"energy_max": 5, "charge_efficiency": 95}, "above 0 and at most 1"),
    ],
)
def test_bad_facts_are_named(table, columns, message):
    network = set_optional(load_case("case9"), table, **{k: {0: v} for k, v in columns.items()})
    with pytest.raises(CaseError, match=message):
        load_case(network)
