"""``vm`` and ``va`` in the ECI model, against the polar model."""

import pickle
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from opf_support import IPOPT, small_case

from eciopf.models import build_opf, declare_opf, read_solution, set_start, solve_opf


def spread(m):
    m.spread = pyo.Constraint(expr=m.va[1] - m.va[5] <= 0.07)


def bounds(m):
    m.vm[1].fix(1.02)
    m.vm[5].setlb(0.99)
    m.va[6].setlb(-0.06)


def flat_profile(m):
    m.objective.set_value(m.cost + 900 * sum(abs(m.vm[b] - 1) for b in m.buses))


@pytest.mark.parametrize("solver", ["pcipa", IPOPT])
@pytest.mark.parametrize("customize", [spread, bounds, flat_profile])
def test_one_function_serves_both_formulations(customize, solver):
    found = solve_opf(small_case(), solver, customize=customize)
    polar = solve_opf(small_case(), solver, customize=customize, formulation="polar")
    assert found.optimal
    assert found.objective == pytest.approx(polar.objective, rel=1e-6)
    assert found.objective > solve_opf(small_case()).objective + 1
    assert [b.name for b in found.binding if "definition" in b.name] == []


def test_a_model_that_does_not_use_them_does_not_hold_them():
    model = build_opf(small_case())
    assert solve_opf(model).optimal
    assert model.component("vm") is model.component("va") is None


@pytest.mark.parametrize("case", ["base", "shift_150"])
def test_they_can_be_read_after_a_solve(case):
    network = small_case(case)
    network.bus.va += 170  # so that angles pass half a turn
    model, polar = build_opf(network), solve_opf(network, formulation="polar")
    solve_opf(model)
    assert [model.vm[b].value for b in model.buses] == pytest.approx(polar.bus["vm"], abs=1e-4)
    angles = np.degrees([pyo.value(model.va[b]) for b in model.buses])
    assert angles == pytest.approx(polar.bus["va"], abs=1e-2)
    assert read_solution(model).optimal


@pytest.mark.parametrize("used_before", [False, True])
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_has_its_own(copy, used_before):
    original = build_opf(small_case())
    if used_before:
        assert original.va[1].value == pytest.approx(0)
    spread(model := copy(original))
    polar = solve_opf(small_case(), customize=spread, formulation="polar")
    assert solve_opf(model).objective == pytest.approx(polar.objective, rel=1e-6)
    assert (original.component("va") is not None) == used_before
    assert solve_opf(original).objective < polar.objective - 1


def test_a_pickle_has_them_in_a_process_that_imports_nothing_else():
    program = "import pickle, sys; print(len(pickle.load(sys.stdin.buffer).vm))"
    stored = pickle.dumps(build_opf(small_case()))
    done = subprocess.run([sys.executable, "-c", program], input=stored, capture_output=True)
    assert done.stdout.strip() == b"6", done.stderr


def test_blocks_have_their_own():
    def period(block, _):
        declare_opf(block, small_case())
        spread(block)

    model = pyo.ConcreteModel()
    model.hour = pyo.Block([1, 2], rule=period)
    model.objective = pyo.Objective(expr=model.hour[1].cost + model.hour[2].cost)
    pyo.SolverFactory("pcipa").solve(model)
    polar = solve_opf(small_case(), customize=spread, formulation="polar")
    assert read_solution(model.hour[2]).cost == pytest.approx(polar.objective, rel=1e-6)
    assert not hasattr(model, "vm")


def test_a_program_may_declare_its_own(caplog):
    model = build_opf(small_case())
    model.vm = pyo.Var([5], bounds=(0.9, 1.0), initialize=1)
    model.vm_definition = pyo.Constraint(expr=model.vm[5] ** 2 == model.vm2[5])
    model.va = pyo.Param(initialize=3)
    set_start(model, "flat")
    found = solve_opf(model)
    assert found.optimal
    assert found.objective == pytest.approx(solve_opf(small_case(bus_vmax={4: 1})).objective, 1e-6)
    assert not caplog.records


def test_a_new_start_moves_them_too():
    model = build_opf(small_case())
    assert model.va[5].value < -0.01
    set_start(model, "flat")
    assert model.va[5].value == 0


def test_verification_sees_an_angle_that_is_a_turn_off():
    model = build_opf(small_case())
    solve_opf(model)
    model.va[5].value += 2 * np.pi
    assert "bus 5's voltage angle" in read_solution(model).message
