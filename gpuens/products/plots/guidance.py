"""Charts of daily guidance. A site's take the tables of `guidance_tables` by name."""

from collections.abc import Callable
from functools import partial

import altair as alt
import pandas as pd
import xarray as xr

from gpuens.archive.read import select
from gpuens.errors import InputError
from gpuens.products.guidance_tables import NOTICE, latest_notes, site_tables
from gpuens.products.plots.maps import located_sites, site_map
from gpuens.products.plots.style import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    RED,
    SKY,
    WIDTH,
    Chart,
    Legend,
    issue_axis,
    layered_chart,
    to_records,
    volume_title,
    with_issue_day,
    with_site_subtitle,
)
from gpuens.products.sites import site_labels

DAILY, YEARS, HISTORY = (alt.Chart(alt.NamedData(n)) for n in ("daily", "calibration", "history"))
LINES = {10: "#004466", 30: SKY, 50: BLACK, 70: "#E69F00", 90: ORANGE}
YELLOW, OFFICIAL = "#F0E442", "Official"
PINK, OUTAGE = "#CC79A7", "Input lost or stale"
LINE_HEIGHT = 14


def _official(days: alt.Chart) -> alt.Chart:
    """Start a layer of squares, for the official forecasts."""
    squares: alt.Chart = days.mark_square(size=60, opacity=1, stroke=BLACK, strokeWidth=0.7)
    return squares


def _outages(days: alt.Chart) -> alt.Chart:
    """Make a layer that shades the days on which a usual input was lost or stale."""
    spans = days.transform_filter("datum.outages").transform_calculate(
        start="time(datum.day) - 432e5",
        end="time(datum.day) + 432e5",  # half a day, in ms
    )
    shade: alt.Chart = spans.mark_rect(opacity=0.35).encode(
        issue_axis("start"), x2="end:T", tooltip=["issue:N", "outages:N"]
    )
    return shade


def _outage_caption(lines_below: int = 0) -> alt.Chart:
    """Make a layer that names the latest forecast's outages, a line each, above the plot."""
    listed = _latest().transform_filter("datum.outages")
    above = alt.ExprRef(f"-{LINE_HEIGHT} * (length(datum.lines) + {lines_below}) - 4")
    caption: alt.Chart = (
        listed.transform_calculate(lines="split(datum.outages, '; ')")
        .mark_text(align="left", baseline="top", dy=above, lineHeight=LINE_HEIGHT, color=RED)
        .encode(x=alt.value(0), y=alt.value(0), text="lines:N")
    )
    return caption


def _latest() -> alt.Chart:
    """Start a layer of the latest day."""
    days = DAILY.transform_window(day="row_number()").transform_joinaggregate(days="count()")
    return days.transform_filter("datum.day == datum.days")


def calibration(units: str, year: int) -> Chart:
    """Plot past years' observations against their hindcasts, and the latest forecast."""
    latest = "Latest forecast, 90% to 10%"
    legend = Legend({"Past years": BLUE, "Perfect": GREY, latest: ORANGE})
    x, y = (
        partial(axis, title=f"{word} {volume_title(units).lower()}", scale=alt.Scale(zero=False))
        for axis, word in ((alt.X, "Forecast"), (alt.Y, "Observed"))
    )
    today = _latest().encode(x("exceedance_50:Q"))
    years = YEARS.transform_calculate(label="slice(toString(datum.year), -2)").mark_text(size=11)
    tips = ["year:O", "hindcast:Q", "observed:Q"]
    layers = [
        legend("Perfect", YEARS.mark_line(strokeWidth=1).encode(x("observed:Q"), y("observed:Q"))),
        legend(
            "Past years",
            years.encode(x("hindcast:Q"), y("observed:Q"), text="label:N", tooltip=tips),
        ),
        legend(
            latest,
            today.mark_rule(strokeWidth=2).encode(y("exceedance_90:Q"), y2="exceedance_10:Q"),
        ),
        legend(latest, today.mark_circle(size=110, opacity=1).encode(y("exceedance_50:Q"))),
        _outage_caption(),
    ]
    return layered_chart(layers, f"The latest forecast of {year}, among hindcasts", ["", NOTICE])


def daily(units: str, year: int) -> Chart:
    """Draw each day's exceedance volumes, over the range of past years."""
    bands = {
        "Range of past years": ("least", "most", "#eee"),
        "Middle 80% of past years": ("low", "high", "#d4d4d4"),
    }
    lines = {f"{percent}%": colour for percent, colour in LINES.items()}
    shades = {name: band[2] for name, band in bands.items()} | {OUTAGE: PINK}
    legend = Legend({**lines, OFFICIAL: YELLOW, **shades})
    y, days = partial(alt.Y, title=volume_title(units)), with_issue_day(DAILY).encode(issue_axis())
    layers = [
        legend(name, HISTORY.mark_rect().encode(y(f"{low}:Q"), y2=f"{high}:Q"))
        for name, (low, high, _) in bands.items()
    ]
    layers.append(legend(OUTAGE, _outages(days)))
    for percent in LINES:
        at = y(f"exceedance_{percent}:Q")
        line = days.mark_line(strokeWidth=2.5 if percent == 50 else 1.5, point={"size": 4})
        layers.append(legend(f"{percent}%", line.encode(at, tooltip=["issue:N", at.shorthand])))
    layers += [legend(OFFICIAL, _official(days).encode(y(f"official_{p}:Q"))) for p in LINES]
    layers.append(_outage_caption())
    title = f"{year} by exceedance probability (90% is the dry end)"
    return layered_chart(layers, title, ["", NOTICE], 2 * WIDTH + 80)


def percent(units: str, year: int) -> Chart:
    """Draw each day's forecast as a percent of normal, and that day's hindcast skill."""
    skill = "Skill (r², in percent)"
    legend = Legend({"Percent of normal": BLUE, OFFICIAL: YELLOW, skill: GREY, OUTAGE: PINK})
    y, days = partial(alt.Y, title="Percent"), with_issue_day(DAILY).encode(issue_axis())
    tips = ["issue:N", "percent_of_normal:Q", "skill:Q"]
    explained = days.transform_calculate(share="isValid(datum.skill) ? 100 * datum.skill : null")
    normal = HISTORY.transform_filter("datum.normal_period").transform_calculate(
        label="'Normal is the median of ' + datum.normal_period"
    )
    layers = [
        legend(OUTAGE, _outages(days)),
        HISTORY.mark_rule(color=GREY).encode(alt.YDatum(100, title="Percent")),
        normal.mark_text(align="left", x=0, y=-7).encode(text="label:N"),
        legend(skill, explained.mark_line(strokeDash=[4, 3]).encode(y("share:Q"))),
        legend(
            "Percent of normal",
            days.mark_line(point={"size": 4}).encode(y("percent_of_normal:Q"), tooltip=tips),
        ),
        legend(OFFICIAL, _official(days).encode(y("official_percent:Q"))),
        _outage_caption(lines_below=1),
    ]
    return layered_chart(layers, f"{year} as a percent of normal, with its skill", ["", NOTICE])


SITE_CHARTS: dict[str, Callable[[str, int], Chart]] = {
    "daily": daily,
    "percent": percent,
    "calibration": calibration,
}


def blank_site_charts(result: xr.Dataset) -> dict[str, Chart]:
    """Draw a site's charts without their data, which a page or `guidance_charts` adds."""
    units, year = result["exceedance_volume"].attrs["units"], result.attrs["year"]
    return {kind: draw(units, year) for kind, draw in SITE_CHARTS.items()}


def guidance_map(result: xr.Dataset) -> dict[str, Chart]:
    """Map the latest percent of normal. There is no chart if the sites have no coordinates."""
    sites = located_sites(result, result["percent_of_normal"].sel(issue=result["latest"]).round())
    scale = alt.Scale(scheme="brownbluegreen", domain=[40, 160], clamp=True)
    subtitle = [NOTICE]
    if (
        outages := pd.Series([own.outage_text() for own in latest_notes(result)])[sites.index]
    ).any():
        sites = sites.assign(note=outages, ringed=outages != "")
        subtitle.append("A ring marks a site whose usual inputs are lost or stale.")
    titles = "Percent of normal", "The latest forecast at each site", subtitle
    return {} if sites.empty else {"map": site_map(sites, scale, *titles)}


def guidance_charts(result: xr.Dataset, site: str | None, kind: str = "") -> dict[str, Chart]:
    """Draw the charts of one site, or the map if several are selected."""
    result = select(result, "The guidance", site, None, None)
    if result.sizes["site"] > 1:
        if kind in SITE_CHARTS:
            raise InputError("The guidance has several sites. Say which to plot, with site=.")
        return guidance_map(result)
    (tables,) = site_tables(result)
    datasets = {name: to_records(pd.DataFrame(table)) for name, table in tables.items()}
    charts = {
        name: with_site_subtitle(chart, site_labels(result)[0]).properties(datasets=datasets)
        for name, chart in blank_site_charts(result).items()
    }
    return charts | (guidance_map(result) if kind == "map" else {})
