"""Charts of `gpuens.climate`."""

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from gpuens.products.diagnostics.climate import SIGNIFICANCE
from gpuens.products.plots.style import BLACK, BLUE, GREY, Chart, Legend, chart_of, layered_chart

MAP_WIDTH = 560
MAX_CELLS = 20_000


def climate_charts(result: xr.Dataset) -> dict[str, Chart]:
    """Draw the correlation by lead and, for a gridded field, its three maps."""
    subject = (
        f"{result.attrs['site']} and {result.attrs['file']}, as known on {result.attrs['issue']}"
    )
    charts = {"lead": _by_lead(result, subject)}
    if "correlation" in result:
        charts = {
            name: _map(result, name, subject) for name in ("correlation", "wet", "dry")
        } | charts
    return charts


def _map(result: xr.Dataset, name: str, subject: str) -> Chart:
    """Map the field's correlation, or its wet or dry composite. A fine grid is thinned."""
    stride = int(np.ceil(np.sqrt(result[name].size / MAX_CELLS)))
    maps = result[[name, "significant", "significant_after_correction"]].thin(stride)
    cells, extent = maps.to_dataframe().reset_index().dropna(), {}
    for axis, low, high in (("longitude", "west", "east"), ("latitude", "south", "north")):
        half_cell = np.median(np.diff(maps[axis])) / 2 if maps.sizes[axis] > 1 else 0.5
        extent[axis] = [float(maps[axis].min() - half_cell), float(maps[axis].max() + half_cell)]
        cells[low], cells[high] = cells[axis] - half_cell, cells[axis] + half_cell
    scales = {axis: alt.Scale(domain=ends, nice=False, zero=False) for axis, ends in extent.items()}

    def on_map(table: pd.DataFrame, x: str, y: str) -> alt.Chart:
        east = alt.X(f"{x}:Q", title="Degrees east", scale=scales["longitude"])
        north = alt.Y(f"{y}:Q", title="Degrees north", scale=scales["latitude"])
        return chart_of(table.round(4)).encode(
            east.axis(grid=False, labelExpr="datum.value % 360"), north.axis(grid=False)
        )

    def rectangles(table: pd.DataFrame) -> alt.Chart:
        return on_map(table, "west", "south").encode(x2="east:Q", y2="north:Q")

    def field(quantity: str, limit: float) -> alt.Chart:
        scale = alt.Scale(scheme="blueorange", domain=[-limit, limit], clamp=True)
        fill = alt.Fill(f"{name}:Q", scale=scale, title=quantity)
        layer: alt.Chart = rectangles(cells).mark_rect().encode(fill)
        return layer

    if name == "correlation":
        title = "Correlation with the seasonal volume"
        note = "Rings: p < 0.05. Dots: also after the false-discovery correction."
        layers = [field("Correlation", 0.8)]
        for flag, is_filled in (("significant", False), ("significant_after_correction", True)):
            marks = on_map(cells[cells[flag]], "longitude", "latitude")
            layers.append(
                marks.mark_point(color=BLACK, size=14, strokeWidth=0.8, filled=is_filled, opacity=1)
            )
        box = rectangles(_box(result.attrs["box"], extent["longitude"][0]))
        layers.append(box.mark_rect(filled=False, stroke=BLACK, strokeWidth=2, clip=True))
    else:
        years = result[name].attrs["years"]
        title = f"The {len(years)} {'wettest' if name == 'wet' else 'driest'} years"
        note = ", ".join(map(str, years))
        limit = float(max(abs(result["wet"]).max(), abs(result["dry"]).max()))  # one scale for both
        layers = [field(f"Anomaly {result[name].attrs['units']}", limit)]
    height = MAP_WIDTH * np.ptp(extent["latitude"]) / np.ptp(extent["longitude"])
    return layered_chart(layers, title, [subject, note], MAP_WIDTH, int(np.clip(height, 160, 480)))


def _box(edges: list[float], map_west: float) -> pd.DataFrame:
    """Tabulate a box's edges, with its longitudes counted eastwards from the map's own edge."""
    west, east, south, north = edges
    start = map_west + (west - map_west) % 360
    return pd.DataFrame(
        [{"west": start, "east": start + (east - west) % 360, "south": south, "north": north}]
    )


def _by_lead(result: xr.Dataset, subject: str) -> Chart:
    """Draw the predictor's correlation with the seasonal volume at each lead."""
    table = result[["lead_correlation", "lead_p_value"]].to_dataframe().reset_index().dropna()
    legend = Legend({"p < 0.05": BLUE, "Not significant": GREY})
    is_significant = table["lead_p_value"] < SIGNIFICANCE

    def leads(part: pd.DataFrame) -> alt.Chart:
        return chart_of(part).encode(
            alt.X("lead:Q", title="Months before the issue date").axis(tickMinStep=1),
            alt.Y("lead_correlation:Q", title="Correlation").scale(domain=[-1, 1]),
        )

    layers = [
        leads(table).mark_line(color=GREY, strokeWidth=1),
        legend("p < 0.05", leads(table[is_significant]).mark_circle(size=70, opacity=1)),
        legend("Not significant", leads(table[~is_significant]).mark_circle(size=40, opacity=1)),
    ]
    return layered_chart(
        layers, f"Correlation by lead{', of the box' * ('box' in result.attrs)}", subject, MAP_WIDTH
    )
