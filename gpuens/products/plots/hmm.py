"""Charts of `gpuens.diagnose_hmm`: its best model and AR(1), against the record."""

import altair as alt
import pandas as pd
import xarray as xr

from gpuens.products.diagnostics.hmm import BASELINE
from gpuens.products.plots.style import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    Chart,
    Legend,
    chart_of,
    layered_chart,
)

WIDTH = 620
RECORD = "Record"
BAND_AXES = {"droughts": "Number of droughts", "spectrum": "Power of the standardized flow"}


def hmm_charts(result: xr.Dataset) -> dict[str, Chart]:
    """Draw every chart of the diagnosis."""
    models = [result.attrs["best"], BASELINE]
    legend = Legend({models[0]: BLUE, BASELINE: ORANGE, RECORD: BLACK})
    period = alt.X("period:Q", title="Period (years)").scale(type="log", base=2, nice=False)
    length = alt.X("length:Q", title="Minimum length (consecutive years below the median)")
    return {
        "states": _states(result),
        "moments": _moments(result, models, legend),
        "droughts": _bands(
            result, models, legend, "droughts", length, "Droughts in a series as long as the record"
        ),
        "spectrum": _bands(result, models, legend, "spectrum", period, "Global wavelet power"),
    }


def _quantiles(values: xr.DataArray) -> pd.DataFrame:
    """Tabulate simulated values, with a column such as `q5` for each quantile."""
    table = pd.DataFrame(values.transpose(..., "quantile").to_pandas())
    return table.rename(columns=lambda q: f"q{round(100 * q)}").reset_index()


def _states(result: xr.Dataset) -> Chart:
    """Draw the record, and the mean of each year's most likely state."""
    legend = Legend({RECORD: GREY, "Mean of the likeliest state": BLUE})
    years = chart_of(result[["observed", "state_mean"]].to_dataframe().reset_index()).encode(
        alt.X("year:Q", title=None).axis(format="d").scale(nice=False)
    )
    title = f"Volume ({result['observed'].attrs['units']})"
    layers = [
        legend(RECORD, years.mark_line(strokeWidth=1).encode(alt.Y("observed:Q", title=title))),
        legend(
            "Mean of the likeliest state",
            years.mark_line(interpolate="step").encode(y="state_mean:Q"),
        ),
    ]
    return layered_chart(
        layers,
        "The most likely states (Viterbi path)",
        f"The {result.attrs['best']} model, best by BIC",
        WIDTH,
    )


def _moments(result: xr.Dataset, models: list[str], legend: Legend) -> Chart:
    """Draw the errors of the simulated moments. Volumes are scaled by the record's spread."""
    record = result["observed_moments"]
    has_unit = ~record["moment"].isin(["skew", "lag-1 correlation"])
    scale = record.sel(moment="deviation", drop=True).where(has_unit, 1)
    layers = [legend(RECORD, chart_of(pd.DataFrame({"x": [0]})).mark_rule().encode(x="x:Q"))]
    for offset, model in zip((-6, 6), models, strict=True):
        errors = chart_of(_quantiles((result["moments"].sel(model=model) - record) / scale))
        errors = errors.encode(alt.Y("moment:N", title=None, sort=None))
        title = "Simulated minus recorded (volumes in standard deviations)"
        layers += [
            legend(
                model,
                errors.mark_rule(yOffset=offset, strokeWidth=2).encode(
                    alt.X("q5:Q", title=title), x2="q95:Q"
                ),
            ),
            legend(model, errors.mark_circle(yOffset=offset, size=60, opacity=1).encode(x="q50:Q")),
        ]
    return layered_chart(layers, "Moments", "Median, and 5 to 95% of simulations", WIDTH)


def _bands(
    result: xr.Dataset, models: list[str], legend: Legend, name: str, x: alt.X, title: str
) -> Chart:
    """Draw each model's median and 5 to 95% band of the statistic `name`, and the record's."""
    layers = []
    for model in models:
        simulated = chart_of(_quantiles(result[name].sel(model=model))).encode(x)
        layers += [
            legend(
                model,
                simulated.mark_area(opacity=0.2).encode(
                    alt.Y("q5:Q", title=BAND_AXES[name]), y2="q95:Q"
                ),
            ),
            legend(model, simulated.mark_line().encode(y="q50:Q")),
        ]
    record = chart_of(result[f"observed_{name}"].to_dataframe("value").reset_index()).encode(
        x, y="value:Q"
    )
    layers.append(legend(RECORD, record.mark_line(strokeDash=[4, 3])))
    return layered_chart(layers, title, "Median, and 5 to 95% of simulations", WIDTH)
