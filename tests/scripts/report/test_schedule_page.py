"""A schedule's report in headless Chromium."""

import pytest
from browser_support import MARKUP, needs_chromium
from opf_support import small_case

from eciopf.models import solve_schedule

pandas = pytest.importorskip("pandas")
pytestmark = needs_chromium


def plan(scales):
    loads = {"period": ["night", MARKUP, "peak"], "hours": [2, 1, 0.5], "scale": scales}
    unit = {"name": MARKUP, "bus": 4, "power_mw": 20, "energy_mwh": 30, "charge_efficiency": 0.9}
    return solve_schedule(small_case(), pandas.DataFrame(loads), pandas.DataFrame([unit]), 0.3)


@pytest.fixture(scope="module")
def day():
    return plan([0.5, 0.8, 1.2])


def test_the_charts_tell_dispatch_storage_and_prices_by_period(show, day):
    page, peak = show(day), day.period("peak")
    page.point_at("#dispatch .hover", 0.9)
    tip = page.text("#tip")
    assert tip.startswith("Period peak (0.5 h)\nload: 282.00 MW") and "storage: 20.00 MW" in tip
    assert f"generator 3 (bus 3): {peak.gen['pg'][2]:.2f} MW" in tip
    page.point_at("#storage svg:nth-of-type(3) .hover", 0.1)
    assert page.text("#tip").endswith(f"{day.series('storage', 'energy')[0, 0]:.2f} MWh")
    page.point_at("#prices .hover", 0.9)
    assert f"highest: {peak.bus['lmp_p'].max():.2f} $/MWh" in page.text("#tip")


def test_the_bars_of_a_period_reach_its_load_and_losses(show, day):
    page = show(day)
    box = "document.querySelector('#dispatch path.{}').getBBox().y"
    zero = "document.querySelector('#dispatch path.series0').getBBox()"
    ground = page.value(f"{zero}.y + {zero}.height")
    bars, load = (ground - page.value(box.format(style)) for style in ("storage", "total"))
    assert bars / load == pytest.approx(1 + day.period("peak").losses / 282, abs=2e-3)


def test_binding_limits_name_their_periods_and_are_filtered(show, day):
    page = show(day)
    page.choose("#binding-limits select", "branch flow")
    visible = page.text("#binding-limits tbody")
    assert "branch 1 (1-4)" in visible and "peak" in visible and "voltage" not in visible
    assert "the ramp of generator" in page.text("#binding-limits")


def test_names_stay_text(show, day):
    page = show(day)
    page.point_at("#dispatch .hover")
    for selector in ("#tip", "#periods", "#storage .legend", "#storage tbody"):
        assert MARKUP in page.text(selector)
    assert page.value("document.querySelectorAll('#stray').length") == 0


def test_an_infeasible_day_shows_its_cause_and_no_plan(show):
    page = show(plan([0.5, 0.8, 2.5]))
    assert "in period peak" in page.text("#diagnosis")
    assert page.value("document.querySelectorAll('#dispatch, #prices').length") == 0
    page.point_at("#load-and-capacity .hover", 0.9)
    assert "load: 587.50 MW\nPmax of the generators: 490.00 MW" in page.text("#tip")


def test_status_outputs_and_prices_are_readable_on_a_phone_without_pointing(show):
    case = small_case()
    case.extra_fields["gen_name"] = ["a", MARKUP, "c"]
    loads = pandas.DataFrame({"period": ["x", "y", "z"], "scale": 0.6, "status:2": [1, 0, 1]})
    found = solve_schedule(case, loads)
    page = show(found)
    size = {"height": 1100, "deviceScaleFactor": 1, "mobile": False}
    page.call("Emulation.setDeviceMetricsOverride", width=390, **size)
    try:
        page.settle()
        assert page.value("document.documentElement.scrollWidth") <= 390
        label = "document.querySelector('#prices .narrow text').getBoundingClientRect().height"
        assert page.value(label) > 10
    finally:
        page.call("Emulation.setDeviceMetricsOverride", width=1200, **size)
    assert MARKUP in page.text(".runs")
    bars = page.value("document.querySelector('.runs .plain').getAttribute('d')")
    assert bars == "M0 .5H1M2 .5H3"
    output = found.series("gen", "pg")[:, 1]
    cells = page.text("#dispatch tbody tr:nth-child(2)").split("\t")
    assert MARKUP in cells[0] and cells[2] == "off"
    assert float(cells[1]) == pytest.approx(output[0], abs=0.06)
    page.type("#prices input", "5")
    name, *prices = page.text("#prices .by-period tbody").split()
    assert name == "5"
    assert list(map(float, prices)) == pytest.approx(found.series("bus", "lmp_p")[:, 4], abs=0.006)
