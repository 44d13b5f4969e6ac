"""The built manual, opened from disk in Chromium."""

import subprocess
import sys

import pytest
from browser_support import chromium, needs_chromium
from manual_support import ROOT

pytestmark = needs_chromium
WAIT = """new Promise(done => {{
    const timer = setInterval(() => {{ if ({0}) {{ clearInterval(timer); done(true); }} }}, 50);
    setTimeout(() => done(false), 60000);
}})"""


def test_formulas_show_on_a_phone_and_search_works_without_a_server(tmp_path):
    pytest.importorskip("material")
    build = sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path / "site"
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    with chromium(tmp_path / "profile") as browser:
        browser.open(tmp_path / "site" / "formulation.html")
        browser.click(".md-search__input")
        browser.type(".md-search__input", "loadability")
        browser.call("Input.dispatchKeyEvent", type="keyUp", key="y")
        assert browser.value(WAIT.format("document.querySelector('.md-search-result__item')"))
        urls = [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")]
        assert [url for url in urls if not url.startswith(("file:", "data:"))] == []

        phone = {"width": 375, "height": 800, "deviceScaleFactor": 1, "mobile": True}
        browser.call("Emulation.setDeviceMetricsOverride", **phone)
        browser.open(tmp_path / "site" / "formulation.html")
        formulas = "[...document.querySelectorAll('div.arithmatex mjx-container > svg')]"
        assert browser.value(WAIT.format(f"{formulas}.length"))
        assert min(browser.value(f"{formulas}.map(f => f.getBoundingClientRect().width)")) > 20
        assert browser.value("document.documentElement.scrollWidth") <= 375
