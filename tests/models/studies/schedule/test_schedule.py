"""A schedule's answers, against a problem written by hand, closed forms and finite differences."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from opf_support import FORMULATIONS, IPOPT, needs_ipopt, small_case

from eciopf.cases import CaseError
from eciopf.models import Controls, build_opf, build_schedule, solve_opf, solve_schedule

pandas = pytest.importorskip("pandas")

TIGHT = {"tol": 1e-9}
DAY = {
    "period": ["night", "morning", "peak", "evening"],
    "hours": [3, 0.5, 1, 2],
    "scale": [0.5, 0.8, 1.15, 0.7],
    "pmax:1": [220, 220, 220, 90],
}
UNITS = {
    "bus": [4, 2],
    "power_mw": [20, 10],
    "energy_mwh": [25, 40],
    "initial_mwh": [5, 30],
    "charge_efficiency": [0.9, 0.97],
    "discharge_efficiency": [0.95, 0.85],
    "reactive_mvar": [0, 4],
}
RAMP = 0.25


def plan(loads=DAY, units=UNITS, ramp=RAMP, case=None, **arguments):
    tables = (None if table is None else pandas.DataFrame(table) for table in (loads, units))
    return solve_schedule(case or small_case(), *tables, ramp, **arguments)


def one_unit(**columns):
    return {name: [columns.get(name, values[0])] for name, values in UNITS.items()}


def scaled(scale, name="base"):
    network = small_case(name)
    network.bus.pd *= scale
    network.bus.qd *= scale
    return network


@pytest.fixture(scope="module")
def day():
    return plan(options=TIGHT)


@pytest.fixture(scope="module")
def by_hand():
    """The same day in polar voltages and MW, from the case's numbers alone, solved by IPOPT."""
    case, hours = small_case(), DAY["hours"]
    bus, gen, branch = case.bus, case.gen, case.branch
    costs = [(0.012, 14), (0.03, 21), (0.045, 25)]
    times, buses, gens, units = range(4), range(6), range(3), range(2)
    m = pyo.ConcreteModel()
    m.v = pyo.Var(times, buses, bounds=(0.94, 1.06), initialize=1)
    m.a = pyo.Var(times, buses, initialize=0)
    m.p = pyo.Var(times, gens, bounds=lambda _, t, g: (10, gen.pmax[g] if g else DAY["pmax:1"][t]))
    m.q = pyo.Var(times, gens, bounds=(-70, 90))
    m.into = pyo.Var(times, units, bounds=lambda _, t, u: (0, UNITS["power_mw"][u]))
    m.out = pyo.Var(times, units, bounds=lambda _, t, u: (0, UNITS["power_mw"][u]))
    m.support = pyo.Var(times, bounds=(-4, 4))
    m.rules = pyo.ConstraintList()
    for t in times:
        m.a[t, 0].fix(0)
        p, q = (list(-DAY["scale"][t] * load) for load in (bus.pd, bus.qd))
        for g in gens:
            p[g], q[g] = p[g] + m.p[t, g], q[g] + m.q[t, g]
            if t:
                most = RAMP * gen.pmax[g] * (hours[t] + hours[t - 1]) / 2
                m.rules.add((-most, m.p[t, g] - m.p[t - 1, g], most))
        q[1] += m.support[t]
        for u in units:
            p[UNITS["bus"][u] - 1] += m.out[t, u] - m.into[t, u]
            gain, loss = UNITS["charge_efficiency"][u], 1 / UNITS["discharge_efficiency"][u]
            change = sum(
                hours[k] * (gain * m.into[k, u] - loss * m.out[k, u]) for k in times[: t + 1]
            )
            first = UNITS["initial_mwh"][u]
            m.rules.add((first if t == 3 else 0, first + change, UNITS["energy_mwh"][u]))
        for k in range(len(branch)):
            y, ends = 1 / complex(branch.r[k], branch.x[k]), (branch.from_bus[k], branch.to_bus[k])
            for i, j in np.array([ends, ends[::-1]]) - 1:
                angle, both = m.a[t, i] - m.a[t, j], m.v[t, i] * m.v[t, j]
                real, imaginary = m.v[t, i] ** 2 - both * pyo.cos(angle), both * pyo.sin(angle)
                active = 100 * (y.real * real - y.imag * imaginary)
                charging = branch.b[k] / 2 * m.v[t, i] ** 2
                reactive = -100 * (y.imag * real + y.real * imaginary + charging)
                m.rules.add(active**2 + reactive**2 <= branch.rate_a[k] ** 2)
                p[i], q[i] = p[i] - active, q[i] - reactive
        for surplus in p + q:
            m.rules.add(surplus == 0)
    m.cost = pyo.Objective(
        expr=sum(
            hours[t] * (costs[g][0] * p**2 + costs[g][1] * p + 50) for (t, g), p in m.p.items()
        )
    )
    results = pyo.SolverFactory("eciopf_ipopt").solve(m, options={"bound_relax_factor": 0})
    assert pyo.check_optimal_termination(results)
    return m


@needs_ipopt
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("solver", ["pcipa", "ipopt"])
def test_it_equals_the_whole_problem_written_by_hand(by_hand, solver, formulation):
    found = plan(solver=solver, formulation=formulation, options=TIGHT)
    assert found.optimal and found.solver == solver and not found.warnings
    assert found.objective == pytest.approx(pyo.value(by_hand.cost), rel=1e-6)
    assert found.cost == pytest.approx(found.objective) and found.objective_unit == "$"
    output = [p.value for p in by_hand.p.values()]
    stored = [by_hand.out[key].value - by_hand.into[key].value for key in by_hand.out]
    assert found.series("gen", "pg").ravel() == pytest.approx(output, abs=0.01)
    assert found.series("storage", "p").ravel() == pytest.approx(stored, abs=0.01)
    assert max(stored) > 5 and found.binding  # the storage and a ramp both matter


def test_the_decoupled_solver_finds_the_same_plan(day):
    assert plan(solver="pcipa-decoupled").objective == pytest.approx(day.objective, rel=1e-5)


@pytest.mark.parametrize(("t", "column", "price"), [(0, "pd", "p"), (1, "pd", "p"), (2, "qd", "q")])
def test_prices_are_per_mwh_and_equal_finite_differences(day, t, column, price):
    def cost(more):
        load = getattr(small_case().bus, column)[3] * np.array(DAY["scale"])
        load[t] += more
        return plan(DAY | {f"{column}:4": load}, options=TIGHT).objective

    bus = day.periods[t].solution.bus
    slope = (cost(0.01) - cost(-0.01)) / 0.02 / DAY["hours"][t]
    assert bus[f"lmp_{price}"][3] == pytest.approx(slope, rel=1e-4, abs=1e-4)
    assert bus["lmp_energy"] + bus["lmp_loss"] + bus["lmp_congestion"] == pytest.approx(
        bus["lmp_p"]
    )


def test_the_duals_of_ramps_and_stored_energy_equal_finite_differences(day):
    def cost(change):
        model = build_schedule(small_case(), pandas.DataFrame(DAY), pandas.DataFrame(UNITS), RAMP)
        change(model)
        return solve_schedule(model, options=TIGHT).objective

    def widen(model):
        ramp = model.find_component(day.binding[0].name)
        lower, upper = (1e-4 * (day.binding[0].side == side) for side in ("lower", "upper"))
        ramp.set_value((ramp.lb + lower, ramp.body, ramp.ub + upper))

    def give(model):
        balance = model.energy_balance["peak", 1]
        balance.set_value(balance.body == balance.ub + 1e-4)

    assert day.binding[0].dual == pytest.approx((cost(widen) - day.objective) / 0.01, rel=1e-2)
    worth = (day.objective - cost(give)) / 0.01
    assert day.series("storage", "energy_value")[2, 0] == pytest.approx(worth, rel=1e-2)


def test_stored_energy_follows_the_powers_and_each_period_balances(day):
    charge, discharge = day.series("storage", "charge"), day.series("storage", "discharge")
    inflow = charge * UNITS["charge_efficiency"] - discharge / UNITS["discharge_efficiency"]
    energy = UNITS["initial_mwh"] + np.cumsum(inflow.T * DAY["hours"], axis=1).T
    assert day.series("storage", "energy") == pytest.approx(energy, abs=1e-6)
    assert day.series("storage", "soc") == pytest.approx(energy / UNITS["energy_mwh"], abs=1e-6)
    assert not day.series("storage", "q")[:, 0].any() and day.series("storage", "q")[:, 1].any()
    table = day.to_pandas()["periods"]
    assert list(table.load_mw) == pytest.approx(235 * np.array(DAY["scale"]))
    supplied = table.generation_mw + table.storage_mw
    assert list(supplied) == pytest.approx(list(table.load_mw + table.losses_mw))


@pytest.mark.parametrize("objective", ["cost", "losses"])
@pytest.mark.parametrize("name", ["base", "islands", "dc_line", "piecewise_cost", "bus_tie"])
def test_periods_that_nothing_ties_are_single_solves(name, objective):
    loads = {"period": [1, 2], "hours": [0.25, 4], "scale": [0.8, 1]}
    found = plan(loads, None, None, small_case(name), objective=objective, options=TIGHT)
    singles = [solve_opf(scaled(s, name), objective=objective, options=TIGHT) for s in (0.8, 1)]
    assert found.objective == pytest.approx(0.25 * singles[0].objective + 4 * singles[1].objective)
    assert found.objective_unit == {"cost": "$", "losses": "MWh"}[objective]
    for period, single in zip(found.periods, singles, strict=True):
        assert period.solution.price_unit == single.price_unit
        for table, column in ("bus", "lmp_p"), ("bus", "lmp_loss"), ("gen", "mu_pmax"):
            ours, theirs = (getattr(s, table)[column] for s in (period.solution, single))
            assert ours == pytest.approx(theirs, abs=1e-4, nan_ok=True)


def test_customize_and_controls_apply_to_every_period():
    def cap(model):
        model.cap = pyo.Constraint(expr=model.pg[1] <= 0.8)
        model.objective.set_value(model.cost + 500 * (model.vm[5] - 1) ** 2)

    arguments = {"customize": cap, "controls": Controls(shunts={5: (0, 30, 5)})}
    found = plan({"period": [1, 2], "hours": [2, 1], "scale": [1, 1]}, None, None, **arguments)
    single = solve_opf(small_case(), **arguments)
    assert found.optimal and found.objective == pytest.approx(3 * single.objective, rel=1e-6)
    for period in found.periods:
        assert period.solution.controls[0]["value"] == pytest.approx(single.controls[0]["value"])
        assert period.solution.binding[0].dual == pytest.approx(single.binding[0].dual, rel=1e-3)


@pytest.mark.parametrize("solver", ["pcipa", IPOPT])
def test_a_limit_on_the_whole_day_holds_and_is_listed(solver):
    built = build_schedule(small_case(), pandas.DataFrame(DAY))
    model = pickle.loads(pickle.dumps(built.clone()))
    energy = sum(model.hours[t] * model.period[t].pg[1] for t in model.periods)
    model.fuel = pyo.Constraint(expr=energy <= 5)
    found = solve_schedule(model, solver=solver)
    assert DAY["hours"] @ found.series("gen", "pg")[:, 0] == pytest.approx(500, rel=1e-6)
    assert found.binding[0].name == "fuel" and found.binding[0].dual < 0
    assert found.objective_unit == "$" and pickle.loads(pickle.dumps(found)).cost == found.cost


def test_shed_load_is_told():
    loads = {"period": [1, 2], "hours": [1, 0.5], "scale": [1, 2.2]}
    found = plan(loads, one_unit(), None, controls=Controls(shedding={"all": 1000}))
    calm, short = (period.totals() for period in found.periods)
    assert calm["shed_mw"] == pytest.approx(0, abs=1e-3) and short["shed_mw"] > 27
    assert short["load_mw"] + short["shed_mw"] == pytest.approx(2.2 * 235)
    assert f"{short['shed_mw'] / 2:.2f} MWh of load is not served" in str(found)


@pytest.mark.parametrize("shedding", [{"all": 1000}, {4: 1000}])
def test_a_period_may_have_no_load_to_shed(shedding):
    loads = {"period": [1, 2], "scale": [0, 1], "pd:4": [0, 400]}
    found = plan(loads, None, None, small_case(gen_pmin=0), controls=Controls(shedding=shedding))
    assert found.optimal and found.periods[1].totals()["shed_mw"] > 60


def test_charging_and_discharging_at_once_draws_a_warning():
    # The units' Pmin add up to 30 MW, which is more than the load, and the store is full.
    loads = {"period": ["low", "high"], "scale": [0.105, 1]}
    unit = one_unit(initial_mwh=25, charge_efficiency=0.7, discharge_efficiency=0.7)
    found = plan(loads, unit, None)
    (warning,) = found.warnings
    assert (
        found.optimal and "unit 1 (bus 4) charges and discharges at once in period low," in warning
    )


def test_a_lossless_unit_does_one_thing_at_a_time():
    found = plan(units=one_unit(charge_efficiency=1, discharge_efficiency=1))
    assert not (found.series("storage", "charge") * found.series("storage", "discharge")).any()
    assert found.series("storage", "p").max() > 5 and not found.warnings


def test_a_ramp_of_zero_holds_the_listed_units_only():
    output = plan(ramp={3: 0}).series("gen", "pg")
    assert np.ptp(output[:, 2]) < 1e-5 and np.ptp(output[:, 1]) > 10


@pytest.mark.parametrize(
    ("scales", "units", "ramp", "cause", "words"),
    [
        ([1, 2.2, 1], None, None, "capacity", "the load is 517 MW, but at most 490 MW"),
        ([0.4, 1, 1], None, 0.1, "ramp_limits", "the ramp of generator"),
        (
            [1, 1.5, 1],
            one_unit(power_mw=99, energy_mwh=5),
            None,
            "storage_limits",
            "the energy in",
        ),
    ],
)
def test_an_infeasible_day_names_the_period_and_the_cause(scales, units, ramp, cause, words):
    found = plan({"period": [1, 2, 3], "scale": scales}, units, ramp)
    assert found.status == "infeasible" and found.diagnosis["cause"] == cause
    assert words in found.message and "period 2" in found.message
    assert 2 in {item["period"] for item in found.diagnosis["items"]}
    assert "cost" not in str(found)


def test_wrong_arguments_are_explained(day):
    with pytest.raises(TypeError, match="needs loads="):
        solve_schedule(small_case())
    with pytest.raises(CaseError, match="is no schedule"):
        solve_schedule(build_opf(small_case()))
    with pytest.raises(TypeError, match="already built, so ramp cannot apply"):
        solve_schedule(build_schedule(small_case(), pandas.DataFrame(DAY)), ramp=0.1)
    with pytest.raises(KeyError, match="from 'night' to 'evening'"):
        day.period("noon")
    for ramp, cause in (-0.1, "0 or more"), ("15%", "such as 0.15"), ({4: 0.1}, "rows 1 to 3"):
        with pytest.raises(CaseError, match=cause):
            plan(ramp=ramp)
