"""The whole path in a browser. GPUENS_SCREENSHOTS names a folder for pictures of it."""

import os
from pathlib import Path

import pandas as pd
import pytest
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from benchmarks.processes import TOKEN, wait_for
from tests.basins import AMERICAN_FORK
from tests.browser import chromium, wait_until_drawn
from tests.service.helpers import submitted, uploaded

PHONE = {"width": 390, "height": 844, "deviceScaleFactor": 1, "mobile": True}
AWKWARD_TARGET = "<img src=x> flow"


@pytest.mark.slow
def test_from_signing_in_to_a_download(processes, basin, tmp_path):
    processes.service()
    table = pd.read_csv(AMERICAN_FORK).rename(columns={"flow_apr_sep": AWKWARD_TARGET})
    table.to_csv(upload := tmp_path / "my <b> basin.csv", index=False)
    with chromium(tmp_path / "profile") as browser:
        downloads = {"behavior": "allow", "downloadPath": str(tmp_path)}
        browser.execute_cdp_cmd("Browser.setDownloadBehavior", downloads)

        def find(selector, count=1):
            def found():
                elements = browser.find_elements(By.CSS_SELECTOR, selector)
                return elements if len(elements) >= count else None

            return wait_for(found) if count > 1 else wait_for(found)[0]

        def picture(name):
            width = "return document.documentElement.scrollWidth - innerWidth"
            assert browser.execute_script(width) <= 0
            if folder := os.environ.get("GPUENS_SCREENSHOTS"):
                browser.save_screenshot(Path(folder, f"{name}.png"))

        def plots():
            is_loaded = "return frames[0].location.href.includes(location.hash.slice(1))"
            wait_for(lambda: browser.execute_script(is_loaded))
            browser.switch_to.frame(find("#plots:not([hidden])"))
            wait_until_drawn(browser)
            drawn = {f.get_attribute("id") for f in find("figure:has(svg)", 2)}
            browser.switch_to.default_content()
            return drawn

        browser.get(processes.url)
        find("#token").send_keys("wrong\n")
        assert "not this service's token" in find(".problem").text
        find("#token").send_keys(f"{TOKEN}\n")
        find("#upload").send_keys(str(upload))
        find("#target option[value^='<img']").click()
        find("[name=members]").send_keys("100")
        for count, method in enumerate(("climatology", "ols"), 1):
            Select(find("#method")).select_by_visible_text(method)
            find("#submit:enabled").click()
            find(f"#runs li:nth-child({count})")
        find("#runs progress")
        picture("running")
        for tick in find("#runs [data-state=finished] input", 2):
            tick.click()
        assert {"boxes", "skill"} <= plots()
        find("#compare").click()
        assert "better than B, more than luck" in find("#comparison:not([hidden]) #verdict").text
        picture("compared")
        assert "hindcast of my <b> basin.csv, ols" in find("#runs").text
        assert not browser.find_elements(By.CSS_SELECTOR, "img, b")
        find("a[href$='exceedance.xlsx']").click()
        wait_for((tmp_path / "exceedance.xlsx").exists)
        assert len(pd.read_excel(tmp_path / "exceedance.xlsx")) == len(table)

        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", PHONE)
        client = processes.client()
        request = {
            "job": uploaded(client, basin),
            "kind": "guidance",
            "year": 2018,
            "issue": "11-01",
        }
        job_id = submitted(client, request).rpartition("/")[2]
        find("#demo").click()
        find("#runs li:nth-child(4)")
        browser.execute_script("scrollTo(0, 0)")
        picture("phone_start")
        find(f"[data-id='{job_id}'][data-state=finished] a").click()
        find("a[href$='summary.csv']")
        assert plots() == {"map", "daily", "percent", "calibration"}
        picture("phone_guidance")

        # The two refusals to come in are the only complaints.
        errors = [line for line in browser.get_log("browser") if line["level"] == "SEVERE"]
        assert ["401" in line["message"] for line in errors] == [True, True]
        (copy,) = browser.get_cookies()
        find("#sign-out").click()
        find("#token")
        browser.add_cookie(copy)
        browser.refresh()
        assert browser.get_cookie(copy["name"])["value"] == copy["value"]
        assert browser.find_elements(By.ID, "token")
