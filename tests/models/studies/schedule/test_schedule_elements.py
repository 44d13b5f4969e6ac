"""What a schedule knows of the elements: demand, status, ramps, the reserve and storage."""

import numpy as np
import pytest
from opf_support import small_case

from eciopf.cases import CaseError, load_case
from eciopf.models import build_schedule, solve_opf, solve_schedule
from eciopf.models.diagnosis.advice import explain
from eciopf.models.diagnosis.findings import Finding

pandas = pytest.importorskip("pandas")
TIGHT = {"tol": 1e-9}


def plan(loads, storage=None, ramp=None, case=None, **arguments):
    storage = storage and pandas.DataFrame([storage])
    case = small_case() if case is None else case
    return solve_schedule(case, pandas.DataFrame(loads), storage, ramp, **arguments)


@pytest.fixture
def feeder():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=-50, max_p_mw=50), "ext_grid", 40)
    pp.create_line_from_parameters(net, 0, 1, 1, 1e-4, 0.1, 0, 1)
    pp.create_load(net, 1, 2, 0.4)
    return pp, net


@pytest.mark.parametrize(
    ("columns", "imports"),
    [
        ({"scale": [0.5, 1]}, [-2, -1]),
        ({"pd:1": [0, 5]}, [-3, 2]),
        ({"pd:load 0": [4, 1], "pmax:sgen 0": [1, 0]}, [3, 1]),
    ],
)
def test_demand_and_fixed_generation_change_apart(feeder, columns, imports):
    pp, net = feeder
    pp.create_sgen(net, 1, 3)
    assert plan(columns, case=net).series("gen", "pg")[:, 0] == pytest.approx(imports, abs=1e-4)


def test_a_net_follows_its_controllers(feeder):
    pp, net = feeder
    times = pandas.date_range("2030-01-01", periods=2, freq="30min")
    source = pytest.importorskip("pandapower.timeseries").DFData(
        pandas.DataFrame({"a": [1.0, 3.0]}, times)
    )
    pp.control.ConstControl(net, "load", "p_mw", [0], ["a"], source, scale_factor=2)
    assert solve_schedule(net).objective == pytest.approx(40 * 0.5 * (2 + 6), rel=1e-4)


def test_the_storage_of_a_net_obeys_its_energy(feeder):
    pp, net = feeder
    limits = {"min_p_mw": -1, "max_p_mw": 1, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_storage(net, 1, 0, max_e_mwh=2, soc_percent=0, controllable=True, **limits)
    day = {"hours": [8, 8, 8], "scale": [0.5, 1, 1]}
    assert plan(day, case=net).objective == pytest.approx(40 * 40, rel=1e-4)
    found = plan(day | {"price:ext_grid 0": [10, 40, 30]}, case=net)
    assert found.objective == pytest.approx(10 * 10 + 14 * 40 + 16 * 30, rel=1e-4)
    totals = found.to_pandas()["periods"]
    assert totals.storage_mw.tolist() == pytest.approx([-0.25, 0.25, 0], abs=1e-4)
    assert totals.load_mw.tolist() == pytest.approx([1, 2, 2])


def test_a_bus_column_sets_the_demand_of_a_zip_load_beside_fixed_generation():
    case = small_case()
    case.bus.pd[3], case.bus.pg_fixed = 1, np.array([0, 0, 0, 19.0, 0, 0])
    case.bus.pd_impedance = np.array([0, 0, 0, 1.0, 0, 0])
    bus = plan({"pd:4": [30]}, case=case).periods[0].solution.bus
    assert bus["pd"][3] == pytest.approx(30 * bus["vm"][3] ** 2 - 19)


@pytest.mark.parametrize("formulation", ["eci", "polar", "dc"])
def test_a_unit_that_is_off_is_out_of_service(formulation):
    def must_run(block):
        block.pg[2].setlb(0.5)

    found = plan({"status:2": [0, 1]}, case="case9", formulation=formulation, customize=must_run)
    case = load_case("case9")
    case.gen.status[1] = 0
    single, off = solve_opf(case, formulation=formulation), found.periods[0].solution
    assert found.optimal and off.cost == pytest.approx(single.cost, rel=1e-6)
    assert off.gen["qg"] == pytest.approx(single.gen["qg"], abs=0.05) and off.gen["qg"][1] == 0
    assert found.series("gen", "status").tolist() == [[1, 0, 1], [1, 1, 1]]


def test_an_availability_of_zero_is_told_from_off():
    assert "does not switch the unit off" in plan({"pmax:2": [0]}, case="case9").warnings[1]


def test_ramps_in_mw_and_from_the_case_equal_the_same_share():
    day, case = {"scale": [0.4, 0.7, 0.5]}, small_case()
    expected = plan(day, ramp={1: 0.1}).objective
    assert expected > plan(day).objective + 1
    assert plan(day, ramp={1: "22 MW"}).objective == pytest.approx(expected)
    case.gen.ramp_30[0] = 11
    found = plan(day, ramp="case", case=case)
    assert found.objective == pytest.approx(expected) and not found.warnings
    assert "ramp rates are not applied to generator 1" in plan(day, case=case).warnings[0]
    assert not plan(day, ramp=np.inf, case=case).warnings


def test_the_reserve_is_kept_and_its_price_equals_a_finite_difference():
    def held(reserve):
        unit = {"bus": 4, "power_mw": 50, "energy_mwh": 200, "charge_efficiency": 0.8}
        day = {"hours": [2, 0.5], "scale": [0.9, 1], "reserve": [0, reserve]}
        return plan(day, unit, options=TIGHT)

    found = held(280)
    assert 490 - found.series("gen", "pg")[1].sum() == pytest.approx(280, abs=1e-4)
    slope = (held(280.01).objective - held(279.99).objective) / 0.02 / 0.5
    assert found.reserve["reserve_price"] == pytest.approx([0, slope], rel=1e-3) and slope > 0.1


def test_storage_keeps_its_minimum_and_final_energy_and_loses_some():
    unit = {"bus": 4, "power_mw": 30, "energy_mwh": 40, "initial_mwh": 30}
    unit |= {"min_mwh": 5, "final_mwh": 12, "self_discharge": "10%"}
    found = plan({"hours": [2, 1], "scale": [1.1, 0.4]}, unit)
    assert found.series("storage", "energy")[:, 0] == pytest.approx([5, 12], abs=1e-3)
    expected = [(30 * 0.81 - 5) / 2, 5 * 0.9 - 12]
    assert found.series("storage", "p")[:, 0] == pytest.approx(expected, abs=1e-3)
    with pytest.raises(CaseError, match="final_mwh: 1 is less than its min_mwh of 5"):
        plan({"scale": [1]}, unit | {"final_mwh": 1})


@pytest.mark.parametrize(
    ("columns", "storage", "ramp", "cause", "words"),
    [
        ({"scale": [1, 0.03]}, None, None, "minimum_generation", "is below the sum of Pmin"),
        ({"scale": [1, 4]}, None, 0.03, "capacity", "is missing"),
        ({"reserve": [0, 300]}, None, None, "reserve", "at most 25"),
        ({"pmin:1": [200, 0], "pmax:1": [220, 9]}, None, 0.1, "ramp_limits", "only to 178 MW"),
        (
            {"scale": [1, 1]},
            {"bus": 4, "power_mw": 1, "energy_mwh": 9, "final_mwh": 5},
            None,
            "storage_limits",
            "must hold 5 MWh, but can reach at most 2 MWh",
        ),
    ],
)
@pytest.mark.parametrize("formulation", ["eci", "polar"])
def test_a_conflict_is_named_without_a_solve(columns, storage, ramp, cause, words, formulation):
    case = small_case()
    case.bus.pd_impedance = case.bus.pd_current = np.array([0, 0, 0, 0.1, 0, 0])
    loads = {"period": ["night", "typo"]} | columns
    found = plan(loads, storage, ramp, case, formulation=formulation)
    assert found.message.startswith("infeasible: in period typo") and words in found.message
    assert found.diagnosis["cause"] == cause and "solve" not in found.seconds
    assert found.to_dict()["diagnosis"]["items"][0]["period"] == "typo"


def test_a_flexible_load_of_the_user_takes_the_surplus():
    import pyomo.environ as pyo

    model = build_schedule(small_case(), pandas.DataFrame({"scale": [0.03]}))
    model.heater = pyo.Var(bounds=(0, 1))
    model.period[0].p_demand[4] += model.heater
    assert solve_schedule(model).optimal


def test_no_remedy_gives_up_a_voltage_limit():
    absurd = [Finding("voltage_limit", "bus", 5, "the voltage limit", 2.87, "p.u.")]
    shed = [
        Finding("shed", "bus", 5, "load at bus 5", mw, "MW", where=f" in {mw}") for mw in (9, 8)
    ]
    found = explain({"limits": absurd, "shedding": shed}, [])
    assert found["cause"] == "power_balance" and "2.87" not in found["summary"]
    assert "shed 9 MW of load at bus 5 in 9 and up to as much in 1 more" in found["summary"]
    assert "2.87" not in explain({"limits": absurd}, [])["summary"]
