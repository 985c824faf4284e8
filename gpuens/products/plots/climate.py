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
    stride = int(np.ceil(np.sqrt(result[name].size / MAX_CELLS)))
    maps = result[[name, "significant", "significant_after_correction"]].thin(stride)
    cells = maps.to_dataframe().reset_index().dropna()
    half = {
        axis: np.median(np.diff(maps[axis])) / 2 if maps.sizes[axis] > 1 else 0.5
        for axis in maps.dims
    }
    spans = {
        axis: [float(maps[axis].min() - half[axis]), float(maps[axis].max() + half[axis])]
        for axis in half
    }
    for axis, (low, high) in {
        "longitude": ("west", "east"),
        "latitude": ("south", "north"),
    }.items():
        cells[low], cells[high] = cells[axis] - half[axis], cells[axis] + half[axis]

    def placed(table: pd.DataFrame, x: str, y: str) -> alt.Chart:
        scales = [
            alt.Scale(domain=spans[axis], nice=False, zero=False)
            for axis in ("longitude", "latitude")
        ]
        return chart_of(table.round(4)).encode(
            alt.X(f"{x}:Q", title="Degrees east", scale=scales[0]).axis(
                grid=False, labelExpr="datum.value % 360"
            ),
            alt.Y(f"{y}:Q", title="Degrees north", scale=scales[1]).axis(grid=False),
        )

    def rectangles(table: pd.DataFrame) -> alt.Chart:
        return placed(table, "west", "south").encode(x2="east:Q", y2="north:Q")

    composites = float(max(abs(result["wet"]).max(), abs(result["dry"]).max()))
    reach = 0.8 if name == "correlation" else composites
    scale = alt.Scale(scheme="blueorange", domain=[-reach, reach], clamp=True)
    legend = "Correlation" if name == "correlation" else f"Anomaly {result[name].attrs['units']}"
    layers = [
        rectangles(cells).mark_rect().encode(alt.Fill(f"{name}:Q", scale=scale, title=legend))
    ]
    if name == "correlation":
        title, note = (
            "Correlation with the seasonal volume",
            "Rings: p < 0.05. Dots: also after the false-discovery correction.",
        )
        for flag, is_filled in (("significant", False), ("significant_after_correction", True)):
            marks = placed(cells[cells[flag]], "longitude", "latitude")
            layers.append(
                marks.mark_point(color=BLACK, size=14, strokeWidth=0.8, filled=is_filled, opacity=1)
            )
        west, east, south, north = result.attrs["box"]
        start = spans["longitude"][0] + (west - spans["longitude"][0]) % 360
        box = pd.DataFrame(
            [{"west": start, "east": start + (east - west) % 360, "south": south, "north": north}]
        )
        layers.append(
            rectangles(box).mark_rect(filled=False, stroke=BLACK, strokeWidth=2, clip=True)
        )
    else:
        years = result[name].attrs["years"]
        title, note = (
            f"The {len(years)} {'wettest' if name == 'wet' else 'driest'} years",
            ", ".join(map(str, years)),
        )
    height = int(
        np.clip(MAP_WIDTH * np.ptp(spans["latitude"]) / np.ptp(spans["longitude"]), 160, 480)
    )
    return layered_chart(layers, title, [subject, note], MAP_WIDTH, height)


def _by_lead(result: xr.Dataset, subject: str) -> Chart:
    table = result[["lead_correlation", "lead_p_value"]].to_dataframe().reset_index().dropna()
    key, is_clear = (
        Legend({"p < 0.05": BLUE, "Not significant": GREY}),
        table["lead_p_value"] < SIGNIFICANCE,
    )

    def leads(part: pd.DataFrame) -> alt.Chart:
        return chart_of(part).encode(
            alt.X("lead:Q", title="Months before the issue date").axis(tickMinStep=1),
            alt.Y("lead_correlation:Q", title="Correlation").scale(domain=[-1, 1]),
        )

    layers = [
        leads(table).mark_line(color=GREY, strokeWidth=1),
        key("p < 0.05", leads(table[is_clear]).mark_circle(size=70, opacity=1)),
        key("Not significant", leads(table[~is_clear]).mark_circle(size=40, opacity=1)),
    ]
    return layered_chart(
        layers, f"Correlation by lead{', of the box' * ('box' in result.attrs)}", subject, MAP_WIDTH
    )
