"""A map of sites, coloured by a value, on the outlines of the states."""

import json
from importlib.resources import files

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Booleans, Floats
from gpuens.products.plots.style import BLACK, RED, Chart, chart_of, layered_chart
from gpuens.products.sites import site_names

MAP_MARGIN_DEGREES = 1.5
MAP_HEIGHT = 440
CROSS = "M-1,-1L1,1M-1,1L1,-1"  # as an SVG path


def located_sites(archive: xr.Dataset, values: xr.DataArray) -> pd.DataFrame:
    """Tabulate the sites that have both coordinates and a value."""
    sites = pd.DataFrame(
        {
            "site": archive["site"].to_numpy(),
            "name": site_names(archive),
            **{name: archive.coords.get(name, np.nan) for name in ("latitude", "longitude")},
            "value": values.to_numpy(),
        }
    )
    return sites.assign(longitude=(sites["longitude"] + 180) % 360 - 180).dropna()


def _is_in_alaska(positions: Floats) -> Booleans:
    """Test rows of longitude and latitude. The Aleutians cross the date line."""
    return np.asarray((np.abs(positions[:, 0]) > 129) & (positions[:, 1] > 51))


def _alaska_inset(positions: Floats) -> Floats:
    """Shrink Alaska and move it off California, so that the other states stay large."""
    from_centre = np.column_stack([positions[:, 0] % 360 - 210, positions[:, 1] - 63])
    inset = from_centre * (0.25, 0.47) + (-124.5, 29.5)
    return np.where(_is_in_alaska(positions)[:, None], inset, positions)


def site_map(
    sites: pd.DataFrame, scale: alt.Scale, quantity: str, title: str, subtitle: str | list[str]
) -> Chart:
    """Map `located_sites`, coloured by their values. Alaska is an inset if few are there.

    A site whose value is NaN gets a cross. Any column `note` shows under the pointer, and any
    column `ringed` flags the sites to draw a ring around.
    """
    outlines = json.loads(
        files("gpuens.products.plots").joinpath("state_outlines.json").read_text()
    )
    positions = sites[["longitude", "latitude"]]
    if 0 < _is_in_alaska(positions.to_numpy()).sum() < len(sites) / 2:
        sites = sites.copy()
        positions = sites[positions.columns] = pd.DataFrame(
            _alaska_inset(positions.to_numpy()), positions.index, positions.columns
        )
        lines = outlines["geometry"]["coordinates"]
        lines[:] = [_alaska_inset(np.array(line)).round(2).tolist() for line in lines]
    corners = [
        (positions.min() - MAP_MARGIN_DEGREES).tolist(),
        (positions.max() + MAP_MARGIN_DEGREES).tolist(),
    ]
    frame = {"type": "Feature", "geometry": {"type": "MultiPoint", "coordinates": corners}}
    # As text, since Altair copies and checks every number of a list many times over.
    text = alt.InlineData(json.dumps([outlines], separators=(",", ":")), format={"type": "json"})
    states = alt.Chart(text).mark_geoshape(filled=False, stroke="#aaa", strokeWidth=0.7, clip=True)
    size = float(np.clip(12_000 / len(sites), 16, 130))
    names, has_value = ["site:N", "name:N"], sites["value"].notna()
    note = ["note:N"] if "note" in sites else []
    crosses = (
        chart_of(sites[~has_value])
        .mark_point(shape=CROSS, size=size, stroke=BLACK, strokeWidth=1.2, cursor="pointer")
        .encode(longitude="longitude:Q", latitude="latitude:Q", tooltip=[*names, *note])
    )
    points = (
        chart_of(sites[has_value])
        .mark_circle(size=size, opacity=1, stroke="#444", strokeWidth=0.4, cursor="pointer")
        .encode(
            longitude="longitude:Q",
            latitude="latitude:Q",
            color=alt.Color("value:Q", scale=scale, title=quantity),
            tooltip=[*names, alt.Tooltip("value:Q", title=quantity), *note],
        )
    )
    layers = [states, points] if has_value.all() else [states, points, crosses]
    if "ringed" in sites:
        rings = chart_of(sites[sites["ringed"]]).mark_point(size=3 * size, stroke=RED, opacity=1)
        layers.insert(1, rings.encode(longitude="longitude:Q", latitude="latitude:Q"))
    chart = layered_chart(layers, title, subtitle, height=MAP_HEIGHT)
    return chart.properties(projection={"type": "mercator", "fit": [{**frame, "properties": {}}]})
