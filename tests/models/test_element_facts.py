"""The OPF and its verification follow what the network knows of its elements."""

import numpy as np
import pytest
from network_support import add_rows, set_optional

from eciopf.cases import load_case
from eciopf.cases.network.loads import with_demand
from eciopf.cases.network.taps import with_taps
from eciopf.models import Controls, solve_opf

FORMS = pytest.mark.parametrize("formulation", ["eci", "polar"])


def with_solar_plant():
    """Bus 5 has 120 MW of demand, all of it an impedance, and 30 MW of constant generation."""
    return set_optional(load_case("case9"), "bus", pg_fixed={4: 30}, pd_impedance={4: 1})


@FORMS
def test_fixed_generation_has_its_own_shares(formulation):
    plain = load_case("case9")
    plain.bus.pd[4], plain.bus.gs[4] = -30, 120
    ours, expected = (solve_opf(n, formulation=formulation) for n in (with_solar_plant(), plain))
    assert ours.status == "optimal"
    assert ours.objective == pytest.approx(expected.objective, rel=1e-7)
    assert ours.bus["pd"][4] == pytest.approx(120 * ours.bus["vm"][4] ** 2 - 30)
    assert ours.network.bus.pd[4] == pytest.approx(90)


def test_shedding_leaves_fixed_generation_running():
    solution = solve_opf(with_solar_plant(), controls=Controls(shedding={5: 1.0}))
    without = solve_opf(with_demand(with_solar_plant(), scale=np.arange(9) != 4))
    assert solution.controls[0]["value"] == pytest.approx(120, abs=1e-3)
    assert solution.objective == pytest.approx(without.objective + 120, rel=1e-6)


def test_a_voltage_is_held_only_while_its_unit_runs():
    network = set_optional(load_case("case9"), "gen", v_held={2: 1})
    network.gen.vg[2] = 0.95
    assert solve_opf(network).bus["vm"][2] == pytest.approx(0.95)
    network.gen.status[2] = 0
    assert solve_opf(network).bus["vm"][2] > 1.0


@pytest.mark.parametrize(("column", "tied"), [("q_ratio", True), ("q_ratio_max", False)])
def test_a_power_factor_follows_the_output(column, tied):
    solution = solve_opf(set_optional(load_case("case9"), "gen", **{column: {2: 0.05}}))
    # Without a limit, this unit absorbs 23 MVAr.
    assert solution.gen["qg"][2] == pytest.approx(
        (0.05 if tied else -0.05) * solution.gen["pg"][2], abs=1e-2
    )


@FORMS
@pytest.mark.parametrize("column", ["smax_to", "imax_to"])
def test_a_converter_keeps_its_rating(column, formulation):
    def solved(rating):
        network = load_case("case9")
        network.bus.qd[8] = 120
        add_rows(network, "dcline", [7, 9, 1, 0, 0, 0, 0, 1, 1, 40, 40, 0, 0, -99, 99, 0, 0])
        network = set_optional(network, "dcline", **{column: {0: rating}})
        return solve_opf(network, formulation=formulation)

    solution = solved(50)
    allowed = 50 * (solution.bus["vm"][8] if column == "imax_to" else 1)
    assert solution.status == "optimal"
    assert solution.dcline["qt"][0] == pytest.approx(np.sqrt(allowed**2 - 40**2), abs=1e-2)
    (limit,) = (entry for entry in solution.binding if entry.kind == "converter_limit")
    saving = (solved(49.9).objective - solved(50.1).objective) / 0.2
    assert -limit.dual == pytest.approx(saving, rel=1e-2)


@FORMS
def test_a_tap_on_the_to_winding_takes_the_impedance_along(formulation):
    network = load_case("case14")
    set_optional(network, "branch", tap_to_side={9: 1}, tap_min={9: 0.8}, tap_max={9: 0.85})
    controls = Controls(taps={"all": "file"})
    solution = solve_opf(network, controls=controls, formulation=formulation)
    tap = solution.network.branch.tap[9]
    assert solution.status == "optimal"
    assert solution.network.branch.x[9] == pytest.approx(network.branch.x[9] * (0.932 / tap) ** 2)
    fixed = solve_opf(with_taps(network, [9], [tap]))
    assert solution.objective == pytest.approx(fixed.objective, rel=1e-6)
