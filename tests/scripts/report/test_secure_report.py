"""The page of a security study in headless Chromium."""

import pytest
from browser_support import MARKUP, needs_chromium
from opf_support import small_case

from eciopf.models import solve_secure_opf

pytestmark = needs_chromium


@pytest.fixture(scope="module")
def result():
    listed = {
        MARKUP: "branch_4",
        "north": "branch_3",
        "tie": "branch_5",
        "two": "branch_1+branch_2",
    }
    return solve_secure_opf(
        small_case(), contingencies=listed, redispatch=0.05, emergency_rating=1.6
    )


def test_what_is_not_secure_comes_first_and_names_stay_text(show, result):
    page = show(result)
    assert page.text("h1 .bad") == "optimal, 2 not secure"
    assert MARKUP in page.text("#summary .note")
    assert page.text("#outages-that-no-dispatch-survives tbody td") == MARKUP
    assert page.text("#outages-that-set-the-cost-of-security tbody td") == "north"
    assert "cuts off bus 1" in page.text("#outages-that-split-the-network")


def test_each_outage_shows_its_violations_and_actions_at_a_phones_width(show, result):
    page = show(result)
    assert "has to lower its load" in page.text("#violations-and-actions details[open]")
    page.value("document.querySelectorAll('details').forEach(d => d.open = true)")
    assert "raise generator" in page.text("#violations-and-actions")
    assert "generator 1 (bus 1)" in page.text("#dispatch table")
    size = {"height": 1100, "deviceScaleFactor": 1, "mobile": False}
    page.call("Emulation.setDeviceMetricsOverride", width=375, **size)
    width = page.value("document.documentElement.scrollWidth")
    page.call("Emulation.setDeviceMetricsOverride", width=1200, **size)
    assert width <= 375


def test_the_chart_tells_what_an_outage_loads_and_the_list_is_filtered(show, result):
    page = show(result)
    page.point_at("#worst-outages svg", 0.9)
    assert page.text("#tip").startswith("tie: secure\ntakes out branch 5 (4-5)\nloads branch")
    page.choose("#all-outages select", "splits_network")
    shown = "[...document.querySelectorAll('#all-outages tbody tr')].filter(r => r.offsetParent)"
    assert page.value(f"{shown}.map(row => row.cells[0].textContent)") == ["two"]
