"""Headless Chromium, kept off the network."""

import json
import os
import re
import shutil
from contextlib import contextmanager

import altair as alt
import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--window-size=1200,1000",
]


@contextmanager
def chromium(profile):
    """Start a browser with its own `profile` folder. Without one, skip the test, or fail in CI."""
    binary = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (binary and driver):
        (pytest.fail if os.environ.get("GPUENS_CI") else pytest.skip)("Chromium is not installed.")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    # Chromium's sandbox refuses to run as root.
    for flag in [*FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def valid_charts(page):
    """Return the charts in a page's file, having checked each against Vega-Lite's schema."""
    content = json.loads(re.search(r'id="content"[^>]*>(.*?)</script>', page.read_text())[1])
    charts = [*content["overall"].values(), *content["siteCharts"].values()]
    for chart in charts:
        alt.LayerChart.validate(chart)
    return charts


def wait_until_drawn(browser):
    """Wait for the page to finish drawing its charts."""
    state = "return document.body.dataset.state"
    WebDriverWait(browser, 120).until(lambda _: browser.execute_script(state) == "ready")
