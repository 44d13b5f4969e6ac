"""The examples run, agree with IPOPT, and do what they say."""

import importlib
import json
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pypower.api import case30, ppoption, runpf

from eciopf.cases import load_case
from eciopf.models import Controls, compare_solvers, read_solution, solve_opf
from eciopf.scripts import examples
from eciopf.scripts.examples import (
    day_with_battery,
    emissions_cap,
    interface_limit,
    losses_with_taps,
    preventive_n1,
)
from eciopf.scripts.main import main

NAMES = [module.name for module in pkgutil.iter_modules(examples.__path__)]


def agreed(case, **arguments):
    """PCIPA's solution, once IPOPT has found the same optimum."""
    comparison = compare_solvers(case, tolerance=1e-6, **arguments)
    assert comparison.agree, comparison
    return comparison.solutions["pcipa"]


@pytest.mark.parametrize("name", NAMES)
def test_a_copy_runs_and_uses_only_public_names(name, tmp_path, capsys):
    source = (Path(examples.__file__).parent / f"{name}.py").read_text(encoding="utf-8")
    (tmp_path / "copy_of_example.py").write_text(source, encoding="utf-8")
    runpy.run_path(str(tmp_path / "copy_of_example.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\$|MW", printed) and not re.search(r"infeasible|unverified|\bnan\b", printed)
    for module, names in re.findall(r"from (eciopf\S*) import (.*)", source):
        assert module in ("eciopf.cases", "eciopf.models")
        assert set(names.split(", ")) <= set(importlib.import_module(module).__all__)


def test_the_interface_carries_its_limit(capsys, monkeypatch):
    solution = agreed("case30", customize=interface_limit.customize, polar=True)
    inside = solution.network.bus.id[solution.network.bus.area == 3]
    branch = solution.branch
    internal = np.isin(branch["from"], inside) & np.isin(branch["to"], inside)
    made = solution.gen["pg"][np.isin(solution.gen["bus"], inside)].sum()
    used = solution.bus["pd"][inside - 1].sum() + (branch["pf"] + branch["pt"])[internal].sum()
    assert made - used == pytest.approx(interface_limit.LIMIT_MW, abs=1e-3)

    monkeypatch.setattr(sys, "path", list(sys.path))
    assert main(["solve", "case30", "--with", interface_limit.__file__, "--json", "-"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["objective"] == pytest.approx(solution.objective)
    assert result["binding"][0]["name"] == "export_limit"


def test_the_cost_curve_is_that_of_fresh_solves_and_its_slope_is_the_carbon_price():
    def fresh(cap):
        model = emissions_cap.build()
        model.cap.set_value(cap)
        return solve_opf(model, "ipopt", options={"tol": 1e-9}).cost

    curve = list(emissions_cap.cost_curve())
    assert curve[0][1] == pytest.approx(576.8923, abs=1e-3)  # MATPOWER's, with no cap
    assert curve[-1][1] > curve[0][1] + 10
    for cap, cost, price in curve:
        assert cost == pytest.approx(fresh(cap), rel=1e-6)
        assert price == pytest.approx((fresh(cap - 0.005) - fresh(cap + 0.005)) / 0.01, abs=2e-3)


def test_taps_lower_the_losses_at_the_scheduled_dispatch():
    before = agreed(losses_with_taps.build())
    after = agreed(losses_with_taps.build(Controls(taps={"all": (0.9, 1.1)})))
    assert after.losses < before.losses - 1
    assert after.gen["pg"][1:] == pytest.approx(load_case("case57").gen.pg[1:])


def test_the_day_keeps_its_ramps_and_the_battery_its_energy():
    model = day_with_battery.build()
    agreed(model)
    hours = [read_solution(block) for block in model.hour.values()]
    steps = np.abs(np.diff([hour.gen["pg"] for hour in hours], axis=0))
    assert len(hours) == 24 and steps.max() == pytest.approx(day_with_battery.RAMP_MW, abs=1e-4)
    # What bus 8 takes beyond its 30 MW load goes into the battery.
    taken = np.array([h.bus["pd"][7] for h in hours]) - 0.3 * np.array(day_with_battery.PROFILE)
    stored = np.cumsum(np.where(taken > 0, 0.95 * taken, taken / 0.95))
    assert (stored[-1], np.ptp(stored)) == pytest.approx((0, 40), abs=1e-2)
    assert taken[3] > 9.9 and taken[18] < -9.9
    assert sum(hour.cost for hour in hours) == pytest.approx(pyo.value(model.objective))


def worst_loading(solution, outage):
    """From PYPOWER's power flow at the solution's set points, as a share of the normal rating."""
    case = case30()
    units = [solution.gen["bus"].tolist().index(bus) for bus in case["gen"][:, 0]]
    case["gen"][:, 1] = solution.gen["pg"][units]
    case["gen"][:, 5] = solution.bus["vm"][solution.gen["bus"][units] - 1]
    case["branch"][outage - 1, 10] = 0
    result, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    branch, bus = result["branch"], result["bus"]
    in_band = ((bus[:, 12] - 1e-5 < bus[:, 7]) & (bus[:, 7] < bus[:, 11] + 1e-5)).all()
    return (np.hypot(branch[:, [13, 15]], branch[:, [14, 16]]) / branch[:, [5]]).max(), in_band


def test_the_secure_dispatch_survives_its_outages_and_the_cheapest_does_not():
    def survives(solution):
        states = [worst_loading(solution, row) for row in preventive_n1.OUTAGES]
        return all(in_band and loading < 1.3 + 1e-4 for loading, in_band in states)

    assert survives(agreed(preventive_n1.build()))
    assert not survives(solve_opf("case30"))
