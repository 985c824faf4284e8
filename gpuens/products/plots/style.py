"""What the charts share. The colours are Okabe and Ito's, safe for colour-blind readers."""

import json
from collections.abc import Sequence
from typing import Any

import altair as alt
import pandas as pd

from gpuens.data.units import UNKNOWN

BLUE, SKY, PALE, ORANGE, GREY, BLACK = "#0072B2", "#56B4E9", "#C4E3F6", "#D55E00", "#777", "#000"
RED = "#a33b00"  # for outages
WIDTH, HEIGHT = 440, 280
Chart = alt.LayerChart


def volume_title(units: str) -> str:
    """Title an axis of seasonal volumes."""
    return f"Seasonal volume ({'unit not stated' if units == UNKNOWN else units})"


def to_records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """Convert a table to rows for Vega-Lite, with None for a gap."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def chart_of(table: pd.DataFrame) -> alt.Chart:
    """Start a chart that holds the table's rows inline."""
    return alt.Chart(alt.InlineData(to_records(table)))


def issue_axis(field: str = "day") -> alt.X:
    """Make an x axis of issue dates, spaced as in the calendar. It needs `with_issue_day`."""
    axis = alt.Axis(format="%-d %b", tickCount="month", labelOverlap=True, labelSeparation=6)
    return alt.X(f"{field}:T", title="Issue date", axis=axis, scale=alt.Scale(padding=14))


def with_issue_day(chart: alt.Chart) -> alt.Chart:
    """Add the field `day`: each issue date, "MM-DD", as a date in one leap water year."""
    month, day = "toNumber(slice(datum.issue, 0, 2))", "toNumber(slice(datum.issue, 3))"
    return chart.transform_calculate(day=f"datetime({month} > 9 ? 1999 : 2000, {month} - 1, {day})")


class Legend:
    """A legend across layers: `legend("Observed", layer)` gives a layer that series' colour."""

    def __init__(self, colours: dict[str, str]) -> None:
        self.scale = alt.Scale(domain=list(colours), range=list(colours.values()))

    def __call__(self, series: str, layer: alt.Chart) -> alt.Chart:
        colour = alt.Color("series:N", scale=self.scale, title=None)
        return layer.transform_calculate(series=json.dumps(series)).encode(color=colour)


def layered_chart(
    layers: list[alt.Chart], title: Any, subtitle: Any, width: int = WIDTH, height: int = HEIGHT
) -> Chart:
    """Stack layers into a titled chart, in the style that all charts share."""
    heading = alt.Title(title, subtitle=subtitle, anchor="start", limit=width + 40, offset=10)
    # In one step, since each of Altair's `configure` methods copies the chart with all its data.
    config = alt.Config(
        font="sans-serif",
        background="white",
        axis={
            "labelFontSize": 12,
            "titleFontSize": 12,
            "titleFontWeight": "normal",
            "gridColor": "#eee",
        },
        legend={"orient": "bottom", "labelFontSize": 12, "labelLimit": 320, "symbolOpacity": 1},
        title={"fontSize": 15, "subtitleFontSize": 12, "subtitleColor": "#555"},
    )
    return alt.LayerChart(layer=layers, title=heading, width=width, height=height, config=config)


def with_site_subtitle(chart: Chart, site: str, notes: Sequence[str] = ()) -> Chart:
    """Put the site's label in the subtitle's first line, which is kept for it, and `notes` last."""
    title = chart.title.to_dict()
    subtitle = [site, *title["subtitle"][1:], *notes]
    return chart.properties(title=alt.Title(**title | {"subtitle": subtitle}))
