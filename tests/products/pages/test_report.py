import re

import numpy as np
import pytest
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

import gpuens
from gpuens.products.pages import hindcast
from gpuens.products.pages.packing import pack_tables
from tests.basins import AMERICAN_FORK_JOB, AWKWARD_IDS, AWKWARD_NAMES, with_awkward_names
from tests.browser import chromium, valid_charts, wait_until_drawn

OVERLAPS = """
const overlaps = [];
for (const svg of document.querySelectorAll("figure svg")) {
  const texts = [...svg.querySelectorAll("text")].filter((t) => t.getAttribute("opacity") !== "0");
  const boxes = texts.map((text) => text.getBoundingClientRect());
  boxes.forEach((a, i) => boxes.slice(0, i).forEach((b, j) => {
    if (a.left < b.right && b.left < a.right && a.top + 2 < b.bottom && b.top + 2 < a.bottom)
      overlaps.push([texts[i].textContent, texts[j].textContent]);
  }));
}
return overlaps;
"""


@pytest.mark.slow
def test_the_page_works_in_a_browser_and_names_stay_text(basin, tmp_path):
    archive = with_awkward_names(basin).run().assign_attrs(title="<i>Ours</i> {{ 7 * 7 }}")
    scores = gpuens.report(archive, tmp_path / "report.html")
    with chromium(tmp_path / "profile") as browser:

        def texts(selector):
            found = browser.find_elements(By.CSS_SELECTOR, selector)
            return [element.get_attribute("textContent") for element in found]

        browser.get((tmp_path / "report.html").as_uri())
        wait_until_drawn(browser)
        assert texts("h1") == ["<i>Ours</i> {{ 7 * 7 }}"]
        assert f"held {float(scores.coverage[-1, -1]):.0%}" in texts("#headline")[0]
        assert len(texts("figure svg")) == 8
        assert "Seasonal volume (kaf)" in texts("#boxes text")
        assert len(texts("#map .mark-symbol path")) == 3
        assert set(texts("#sites td:nth-child(2)")) == set(AWKWARD_NAMES)

        heading = browser.find_element(By.XPATH, "//th/button[.='CRPSS']")
        for sign in (1, -1):
            heading.click()
            order = np.argsort(sign * scores.crpss[:-1, -1].values)
            assert texts("#sites td:first-child") == archive.site.values[order].tolist()

        browser.find_element(By.ID, "find").send_keys("<script>")
        rows = browser.find_elements(By.CSS_SELECTOR, "#sites tbody tr:not([hidden])")
        assert len(rows) == 1
        rows[0].click()
        wait_until_drawn(browser)
        Select(browser.find_element(By.ID, "year")).select_by_visible_text("2005")
        wait_until_drawn(browser)
        assert texts("#site-label") == [f"{AWKWARD_NAMES[2]} ({AWKWARD_IDS['gamma']})"]
        assert "Exceedance curve of 2005, issued on 05-08" in texts("#exceedance text")
        box = browser.find_element(By.CSS_SELECTOR, "#boxes .mark-rect path[aria-label*='2005']")
        shown = re.search(r"0\.9 quantile: ([\d.]+)", box.get_attribute("aria-label"))[1]
        members = archive.volume.sel(site=AWKWARD_IDS["gamma"], issue="05-08", year=2005)
        assert float(shown) == pytest.approx(np.quantile(members, 0.9, method="hazen"), rel=1e-3)

        edges = [0, -0.0123449, 9.9996, 1000, 123_456_789, -5e-40, np.nan, 0.99994]
        table = {"name": np.array(list('ab,"é\nxy')), "a": np.array(edges), "b": np.flip(edges)}
        tables = pack_tables({"full": table, "empty": {key: v[:0] for key, v in table.items()}})
        full, empty = (
            browser.execute_script("return unpack(arguments[0])", t) for t in tables.values()
        )
        rounded = [0, -0.01234, 10, 1000, 123_500_000, -5e-40, None, 0.9999]
        assert [[row[key] for row in full] for key in table] == [
            list(table["name"]),
            rounded,
            rounded[::-1],
        ]
        assert empty == []

        assert browser.execute_script(OVERLAPS) == []
        assert not browser.find_elements(By.CSS_SELECTOR, "img, b, i")
        assert browser.execute_script("return performance.getEntriesByType('resource')") == []
        assert browser.get_log("browser") == []


@pytest.mark.slow
def test_a_lone_site_with_no_place_gets_its_plots_as_png(tmp_path):
    archive = gpuens.hindcast(AMERICAN_FORK_JOB, members=30, validation="drop10")
    gpuens.report(archive, tmp_path / "report.html", png=tmp_path / "plots")
    pictures = {path.stem: path.read_bytes() for path in (tmp_path / "plots").iterdir()}
    assert set(pictures) == {
        "skill",
        "reliability",
        "ranks",
        "boxes",
        "evolution",
        "exceedance",
        "density",
    }
    assert all(picture.startswith(b"\x89PNG") for picture in pictures.values())
    with pytest.raises(gpuens.InputError, match="a latitude and a longitude"):
        gpuens.plot(archive, "map")


def test_the_pages_charts_follow_vega_lites_schema(basin, tmp_path):
    gpuens.report(basin.run(method="ols"), tmp_path / "report.html")
    assert len(valid_charts(tmp_path / "report.html")) == 8


def test_a_page_that_would_be_too_large_plots_fewer_dates(basin, tmp_path, monkeypatch):
    archive = basin.run()
    monkeypatch.setattr(hindcast, "MAX_PLOTTED_FORECASTS", 100)
    gpuens.report(archive, tmp_path / "report.html")
    assert "only some of the issue dates" in (tmp_path / "report.html").read_text()
    monkeypatch.setattr(hindcast, "MAX_PLOTTED_FORECASTS", 10)
    with pytest.raises(gpuens.InputError, match="limit of 10"):
        gpuens.report(archive, tmp_path / "report.html")
