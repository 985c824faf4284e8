"""Charts of a whole archive's scores, from `verify` by site and issue date."""

import json
from importlib.resources import files
from typing import Any

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Booleans, Floats
from gpuens.plots.style import (
    BLACK,
    BLUE,
    GREY,
    PALE,
    Chart,
    Legend,
    issue_axis,
    layered_chart,
    to_records,
    with_issue_day,
)

MAP_MARGIN_DEGREES = 1.5
MAP_HEIGHT = 440


def _chart(table: pd.DataFrame) -> alt.Chart:
    return alt.Chart(alt.InlineData(to_records(table)))


def placed_sites(archive: xr.Dataset, values: xr.DataArray) -> pd.DataFrame:
    """The sites that have both a place and a value."""
    sites = pd.DataFrame(
        {
            "site": archive["site"].to_numpy(),
            "name": archive.get("site_name", archive["site"]).to_numpy(),
            **{name: archive.coords.get(name, np.nan) for name in ("latitude", "longitude")},
            "value": values.to_numpy(),
        }
    )
    return sites.assign(longitude=(sites["longitude"] + 180) % 360 - 180).dropna()


def skill_map(sites: pd.DataFrame) -> Chart:
    scale = alt.Scale(scheme="purpleorange", reverse=True, domain=[-0.7, 0.7], clamp=True)
    titles = "CRPSS (0 is climatology)", "Skill at each site", "All issue dates"
    return site_map(sites, scale, *titles)


def _is_in_alaska(places: Floats) -> Booleans:
    """`places` are rows of longitude and latitude. The Aleutians cross the date line."""
    return np.asarray((np.abs(places[:, 0]) > 129) & (places[:, 1] > 51))


def _alaska_inset(places: Floats) -> Floats:
    """Shrunk, and set off California: in its own place it would leave the other states tiny."""
    from_centre = np.column_stack([places[:, 0] % 360 - 210, places[:, 1] - 63])
    inset = from_centre * (0.25, 0.47) + (-124.5, 29.5)
    return np.where(_is_in_alaska(places)[:, None], inset, places)


def site_map(
    sites: pd.DataFrame, scale: alt.Scale, quantity: str, title: str, subtitle: str
) -> Chart:
    outlines = json.loads(files("gpuens.plots").joinpath("state_outlines.json").read_text())
    places = sites[["longitude", "latitude"]]
    if 0 < _is_in_alaska(places.to_numpy()).sum() < len(sites) / 2:
        sites = sites.copy()
        places = sites[places.columns] = pd.DataFrame(
            _alaska_inset(places.to_numpy()), places.index, places.columns
        )
        lines = outlines["geometry"]["coordinates"]
        lines[:] = [_alaska_inset(np.array(line)).round(2).tolist() for line in lines]
    corners = [
        (places.min() - MAP_MARGIN_DEGREES).tolist(),
        (places.max() + MAP_MARGIN_DEGREES).tolist(),
    ]
    frame = {"type": "Feature", "geometry": {"type": "MultiPoint", "coordinates": corners}}
    states = alt.Chart(alt.InlineData([outlines])).mark_geoshape(
        filled=False, stroke="#aaa", strokeWidth=0.7, clip=True
    )
    size = float(np.clip(12_000 / len(sites), 16, 130))
    points = (
        _chart(sites)
        .mark_circle(size=size, opacity=1, stroke="#444", strokeWidth=0.4, cursor="pointer")
        .encode(
            longitude="longitude:Q",
            latitude="latitude:Q",
            color=alt.Color("value:Q", scale=scale, title=quantity),
            tooltip=["site:N", "name:N", alt.Tooltip("value:Q", title=quantity)],
        )
    )
    chart = layered_chart([states, points], title, subtitle, height=MAP_HEIGHT)
    return chart.properties(projection={"type": "mercator", "fit": [{**frame, "properties": {}}]})


def skill_by_issue(scores: xr.Dataset) -> Chart:
    by_site = scores["crpss"][:-1, :-1].to_pandas()
    spread = by_site.quantile([0.25, 0.5, 0.75]).T.set_axis(["low", "median", "high"], axis=1)
    key = Legend({"Median site": BLUE, "Middle half of the sites": PALE})
    base = with_issue_day(_chart(spread.reset_index())).encode(issue_axis())
    title = "CRPSS (0 is climatology, 1 is perfect)"
    half: dict[str, Any] = {"y": alt.Y("low:Q", title=title), "y2": "high:Q"}
    layers = [
        key("Middle half of the sites", base.mark_area().encode(**half)),
        key("Middle half of the sites", base.mark_rule(strokeWidth=3).encode(**half)),
        _chart(pd.DataFrame({"zero": [0]}))
        .mark_rule(color=GREY)
        .encode(alt.Y("zero:Q", title=title)),
        key(
            "Median site",
            base.mark_line(point=True).encode(
                alt.Y("median:Q", title=title),
                tooltip=["issue:N", alt.Tooltip("median:Q", format=".3f")],
            ),
        ),
    ]
    return layered_chart(layers, "Skill by issue date", "Against each fold's climatology")


def _bins(scores: xr.Dataset) -> pd.DataFrame:
    names = ["rank_histogram", "forecast_probability", "observed_frequency", "sharpness"]
    bins = scores[names].isel(site=-1, issue=-1, drop=True).to_dataframe().reset_index()
    return bins.assign(start=bins["bin"] - 0.047, end=bins["bin"] + 0.047, floor=0)


def reliability(scores: xr.Dataset) -> Chart:
    key = Legend({"Reliability": BLUE, "Perfect": GREY, "Share of forecasts (sharpness)": PALE})
    unit: dict[str, Any] = {
        "scale": alt.Scale(domain=[0, 1]),
        "axis": alt.Axis(format="%", tickCount=5),
    }
    x: dict[str, Any] = {**unit, "title": "Forecast probability"}
    y: dict[str, Any] = {**unit, "title": "Observed frequency"}
    bins = _bins(scores)
    layers = [
        key(
            "Share of forecasts (sharpness)",
            _chart(bins)
            .mark_rect()
            .encode(alt.X("start:Q", **x), alt.Y("sharpness:Q", **y), x2="end:Q", y2="floor:Q"),
        ),
        key(
            "Perfect",
            _chart(pd.DataFrame({"p": [0, 1]}))
            .mark_line(strokeDash=[4, 4])
            .encode(alt.X("p:Q", **x), alt.Y("p:Q", **y)),
        ),
        key(
            "Reliability",
            _chart(bins.dropna())
            .mark_line(point=True)
            .encode(alt.X("forecast_probability:Q", **x), alt.Y("observed_frequency:Q", **y)),
        ),
    ]
    return layered_chart(layers, "Reliability", f"The event: a {scores.attrs['event']}")


def rank_histogram(scores: xr.Dataset) -> Chart:
    bins = _bins(scores)
    y: dict[str, Any] = {"title": "Share of observations", "axis": alt.Axis(format="%")}
    x = alt.X("start:Q", title="Quantile of the forecast at which the observation fell (0 is dry)")
    layers = [
        _chart(bins)
        .mark_rect(color=BLUE)
        .encode(x, alt.Y("rank_histogram:Q", **y), x2="end:Q", y2="floor:Q"),
        _chart(pd.DataFrame({"flat": [1 / len(bins)]}))
        .mark_rule(color=BLACK, strokeDash=[4, 4])
        .encode(alt.Y("flat:Q", **y)),
    ]
    return layered_chart(
        layers, "Rank histogram", "Flat is right. A U means bands that are too narrow"
    )
