"""No edit of a model is lost, and no price outlives the problem that it belongs to."""

import gc
import inspect
import subprocess
import sys
import weakref
from collections import defaultdict

import pyomo.environ as pyo
import pytest
from opf_support import FORMULATIONS, small_case

from eciopf.cases import CaseError, load_case
from eciopf.models import build_opf, declare_opf, read_solution, solve_opf

EXACT = {"tol": 1e-9}


def test_importing_and_solving_leave_pyomos_classes_as_they_are():
    program = """
import sys, pyomo.environ
def attributes():
    modules = [m for name, m in list(sys.modules.items()) if name.startswith("pyomo.")]
    classes = {c for m in modules for c in list(vars(m).values()) if type(c) is type}
    return {c: dict(vars(c)) for c in classes if c.__module__.startswith("pyomo.")}
before = attributes()
from eciopf.models import build_opf, solve_opf
model = build_opf("case9")
model.vm[5].setub(1.08)
assert solve_opf(model).optimal
after = attributes()
print([(c, n) for c in before for n, x in after[c].items()
       if before[c].get(n) is not x and "eciopf" in str(getattr(x, "__module__", ""))])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stdout + done.stderr


@pytest.mark.parametrize("periods", [63, 64])
def test_a_rule_may_read_the_component_that_it_builds(periods):
    m = build_opf("case9")
    m.u = pyo.Var(range(periods), bounds=(0, 0.02))
    m.stored = pyo.Expression(
        range(periods),
        rule=lambda m, t: m.u[t] + sum(m.stored[s] for s in [t - 1] if s in m.stored),
    )
    m.energy = pyo.Constraint(expr=m.stored[periods - 1] <= 0.1)
    m.p_demand[5] -= sum(m.u.values())
    network = load_case("case9")
    network.bus.pd[4] -= 10
    assert solve_opf(m).objective == pytest.approx(solve_opf(network).objective, rel=1e-6)


def test_a_rule_runs_once_for_each_index():
    m, caps, calls = build_opf("case9"), defaultdict(float, dict.fromkeys(range(0, 96, 2), 1.0)), []
    m.x = pyo.Var(range(96))

    @m.Constraint(range(96))
    def capped(m, t):
        calls.append(t)
        return abs(m.x[t]) <= caps[t] + caps[t - 1] if t in caps else pyo.Constraint.Skip

    assert (len(m.capped), calls) == (48, list(range(96)))


def test_looking_at_a_component_on_demand_declares_nothing():
    m = build_opf("case9")
    before = list(m.component_map())
    solve_opf(m)
    assert hasattr(m, "vm") and len(m.va) == 9 and 5 in m.vm and isinstance(m.vm, pyo.Var)
    assert repr(m.vm) and str(m.va) == "va" and inspect.getmembers(m)
    assert list(m.component_map()) == before
    assert read_solution(m).optimal


def test_two_looks_lead_to_one_variable():
    m = build_opf("case9")
    first, second = m.vm, m.vm
    assert first[5] is second[5] is m.vm[5]


def test_a_component_that_cannot_be_made_is_absent_and_says_why():
    m = build_opf(small_case(gen_pg={0: float("nan")}))
    assert not hasattr(m, "redispatch")
    with pytest.raises(CaseError, match="generator 1 has no PG"):
        m.redispatch  # noqa: B018


def test_a_block_of_a_users_class_stays_one():
    class Period(pyo.ConcreteModel):
        def hours(self):
            return 2

    declare_opf(m := Period(), "case9")
    assert isinstance(copy := m.clone(), Period) and copy.hours() == 2
    assert copy.vm[5].parent_block() is copy


def test_a_solved_model_is_freed_although_a_rule_refers_to_it():
    def solved():
        m = build_opf("case9")
        m.cap = pyo.Constraint(rule=lambda _: m.pg[1] <= 1)
        solve_opf(m)
        return weakref.ref(m)

    model = solved()
    gc.collect()
    assert model() is None


def scenarios(has_suffix):
    """Three models that were solved alone, and then tied together."""
    whole, parts = pyo.ConcreteModel(), []
    if has_suffix:
        whole.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for k in range(3):
        network = load_case("case9")
        network.bus.pd *= 0.8 + 0.2 * k
        solve_opf(part := build_opf(network))
        part.objective.deactivate()
        whole.add_component(f"scenario{k}", part)
        parts.append(part)
    whole.same = pyo.Constraint(
        [1, 2], [2, 3], rule=lambda _, k, g: parts[k].pg[g] == parts[0].pg[g]
    )
    whole.objective = pyo.Objective(expr=sum(part.cost for part in parts) / 3)
    return whole, parts


@pytest.mark.parametrize("has_suffix", [False, True])
@pytest.mark.parametrize("is_copy", [False, True])
def test_nested_models_give_no_earlier_prices_after_load_from(has_suffix, is_copy):
    (whole, parts), solver = scenarios(has_suffix), pyo.SolverFactory("pcipa")
    whole.solutions.load_from(solver.solve(whole, load_solutions=False, options=EXACT))
    # A copy knows nothing of the solve, as if another solver had made it.
    found = read_solution((whole.clone() if is_copy else whole).scenario0)
    before = whole.objective()
    parts[0].pd[5] = parts[0].pd[5].value + 1e-5
    solver.solve(whole, options=EXACT)
    if is_copy and not has_suffix:
        assert "there are no prices" in found.warnings[0]
    else:
        assert found.bus["lmp_p"][4] == pytest.approx((whole.objective() - before) / 1e-3, rel=1e-3)


def priced():
    m = build_opf("case30")
    m.tax, m.most = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=0.8, mutable=True)
    m.cap = pyo.Constraint(expr=m.pg[1] + m.pg[2] <= m.most)
    m.pg[6].fix(0.2)
    m.objective.set_value(m.cost + m.tax * m.pg[3])
    assert solve_opf(m).optimal
    return m


def floor_outside(m):
    m.inner = pyo.Block()
    m.inner.floor = pyo.Constraint(expr=m.pg[1] >= m.pg[1].value + 0.1)


CHANGES = {
    "a Param in the objective": lambda m: m.tax.set_value(1.001),
    "a Param in a bound": lambda m: m.most.set_value(0.9),
    "a load": lambda m: m.pd[8].set_value(0.1),
    "a wider bound": lambda m: m.pg[2].setub(2),
    "another fixed value": lambda m: m.pg[6].fix(0.21),
    "a freed variable": lambda m: m.pg[6].unfix(),
    "a deactivated limit": lambda m: m.flow_limit_from[10].deactivate(),
    "a deleted constraint": lambda m: m.del_component(m.cap),
    "a restated limit": lambda m: m.voltage_limit[29].set_value(m.vm2[29] <= 1.3),
    "a restated constraint": lambda m: m.cap.set_value(m.pg[1] <= 5),
    "a named Expression": lambda m: m.cost.set_value(2 * m.cost.expr),
    "the objective": lambda m: m.objective.set_value(m.losses),
    "its sense": lambda m: m.objective.set_sense(pyo.maximize),
    "a new constraint that is not met": floor_outside,
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_after_the_solve_takes_the_status_and_the_prices(change):
    CHANGES[change](m := priced())
    found = read_solution(m)
    assert found.status in ("feasible", "unverified") and "has changed" in found.message
    assert all(price != price for price in found.bus["lmp_p"])


def test_what_cannot_move_the_optimum_is_no_change():
    m = priced()
    prices = read_solution(m).bus["lmp_p"]
    m.report = pyo.Expression(expr=m.vm[5] * m.voltage_deviation)
    m.loose = pyo.Constraint(expr=m.pg[1] <= 5)
    m.pg[2].fix()
    m.tax.set_value(2)
    m.tax.set_value(1)
    assert (found := read_solution(m)).optimal and list(found.bus["lmp_p"]) == list(prices)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("name", ["p_from", "q_to", "vm2"])
def test_an_edited_flow_or_voltage_is_named(formulation, name):
    m = build_opf("case9", formulation=formulation)
    m.component(name)[3].set_value(0.5 * m.component(name)[3].expr + 0.5)
    found = solve_opf(m)
    assert found.status == "unverified"
    assert name in found.message and "does not change the network" in found.message


def test_an_edited_dc_loss_is_named():
    m = build_opf(small_case("dc_line"))
    m.dc_p_to[1] = m.dc_p_from[1]
    assert "dc_p_to[1]" in solve_opf(m).message


def test_a_replaced_param_and_an_edited_set_are_refused():
    m = build_opf("case9")
    m.del_component("pd")
    m.pd = pyo.Param(m.buses, initialize=0.1, mutable=True)
    with pytest.raises(CaseError, match="'pd' was replaced"):
        solve_opf(m)
    m = build_opf("case9")
    m.branches.remove(3)
    with pytest.raises(CaseError, match="'branches' of 'case9' was edited"):
        solve_opf(m)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_bound_on_vm_has_the_multiplier_of_the_same_limit_in_the_case(formulation):
    def cost(vmax):
        network = load_case("case30")
        network.bus.vmax[28] = vmax
        return solve_opf(network, options=EXACT).objective

    m = build_opf("case30", formulation=formulation)
    m.vm[29].setub(1.04)
    found = solve_opf(m, options=EXACT)
    assert found.bus["mu_vmax"][28] == pytest.approx(
        (cost(1.03999) - cost(1.04001)) / 2e-5, rel=1e-3
    )
    assert "vm[29]" in [limit.name for limit in found.binding]


def test_a_bound_on_vg2_has_that_multiplier_too():
    m, network = build_opf("case9"), load_case("case9")
    m.vg2[1].setub(1.02**2)
    network.bus.vmax[0] = 1.02
    found, expected = (solve_opf(x, options=EXACT).bus["mu_vmax"][0] for x in (m, network))
    assert found == pytest.approx(expected, rel=1e-4) and expected > 1


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_wider_bound_on_vm_says_how_to_lift_the_limit(formulation):
    m, network = build_opf("case30", formulation=formulation), load_case("case30")
    m.vm.setub(1.15)
    assert "deactivate voltage_limit" in solve_opf(m).warnings[0]
    m.vm.setlb(0.95)
    m.voltage_limit.deactivate()
    network.bus.vmax[:] = 1.15
    assert solve_opf(m).objective == pytest.approx(solve_opf(network).objective, rel=1e-6)


def test_a_limit_on_another_quantity_is_not_given_the_ratings_multiplier():
    m = build_opf("case9")
    m.flow_limit_from[1].set_value(100 * m.p_from[1] <= 50)
    found = solve_opf(m)
    assert found.optimal and found.branch["mu_sf"][0] != found.branch["mu_sf"][0]
    assert found.binding[0].name == "flow_limit_from[1]" and found.binding[0].dual < 0
