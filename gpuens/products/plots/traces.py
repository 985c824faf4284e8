"""The spread of traces, month by month."""

import altair as alt
import numpy as np
import pandas as pd

from gpuens.archive.read import check_has_traces
from gpuens.data.calendar import month_starts
from gpuens.errors import InputError, format_list
from gpuens.products.data_notes import outage_captions
from gpuens.products.plots.style import (
    BLACK,
    BLUE,
    PALE,
    SKY,
    Chart,
    Legend,
    chart_of,
    layered_chart,
)
from gpuens.verification.sources import ForecastSource, observed_in, one_variable

WIDTH = 620
LEVELS = {"q10": 0.1, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q90": 0.9}


def fan_chart(
    source: ForecastSource, variable: str, site: str | None, issue: str | None, year: int | None
) -> Chart:
    """Draw a variable's quantiles by month, by default from the last year's last issue date."""
    traces = one_variable(source, variable).narrowed(site, year, issue).forecasts
    if traces.sizes["site"] > 1:
        raise InputError(
            f"Say which to plot, with site=: {format_list(traces['site'].to_numpy())}."
        )
    traces = traces.isel(issue=[-1], year=[-1])
    check_has_traces(source.forecasts, source.name, traces["year"].item(), traces["issue"].item())
    values = traces["volume"].isel(site=0, issue=0, year=0).compute().dropna("month", how="all")
    months = values["month"].to_numpy().tolist()
    table = pd.DataFrame(
        np.quantile(values, list(LEVELS.values()), axis=-1).T, columns=list(LEVELS)
    )
    table["month"] = [f"{month}-15" for month in month_starts(int(values["year"]), months)]
    table["observed"] = [
        observed_in(traces, m).item() if "record" in traces else np.nan for m in months
    ]
    legend = Legend(
        {"10 to 90% of traces": PALE, "25 to 75% of traces": SKY, "Median": BLUE, "Observed": BLACK}
    )
    base = chart_of(table).encode(alt.X("month:T", title=None).axis(format="%b %Y"))
    title = f"{variable.capitalize()} ({values.attrs['units']})"

    def at(column: str) -> alt.Chart:
        return base.encode(
            alt.Y(f"{column}:Q", title=title).scale(zero=variable not in ("elevation", "storage"))
        )

    layers = [
        legend("10 to 90% of traces", at("q10").mark_area().encode(y2="q90:Q")),
        legend("25 to 75% of traces", at("q25").mark_area().encode(y2="q75:Q")),
        legend("Median", at("q50").mark_line(strokeWidth=2.5)),
        legend("Observed", at("observed").mark_line(strokeDash=[4, 3], strokeWidth=1.5)),
    ]
    start = f"{values['issue'].item()} of water year {int(values['year'])}"
    of_start = source.narrowed(None, int(values["year"]), values["issue"].item()).forecasts
    subtitle = [f"{values.sizes['member']:,} traces issued on {start}", *outage_captions(of_start)]
    return layered_chart(
        layers, f"{values['site'].item()}: {values.attrs['long_name']}", subtitle, WIDTH
    )
