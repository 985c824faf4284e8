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
    models = [result.attrs["best"], BASELINE]
    key = Legend({models[0]: BLUE, BASELINE: ORANGE, RECORD: BLACK})
    period = alt.X("period:Q", title="Period (years)").scale(type="log", base=2, nice=False)
    length = alt.X("length:Q", title="Years in a row below the median, at least")
    return {
        "states": _states(result),
        "moments": _moments(result, models, key),
        "droughts": _bands(
            result, models, key, "droughts", length, "Droughts in the record's span"
        ),
        "spectrum": _bands(result, models, key, "spectrum", period, "Global wavelet power"),
    }


def _chart(table: pd.DataFrame) -> alt.Chart:
    return chart_of(table.reset_index())


def _quantiles(values: xr.DataArray) -> pd.DataFrame:
    return pd.DataFrame(values.transpose(..., "quantile").to_pandas()).rename(
        columns=lambda q: f"q{round(100 * q)}"
    )


def _states(result: xr.Dataset) -> Chart:
    key = Legend({RECORD: GREY, "Mean of the likeliest state": BLUE})
    years = _chart(result[["observed", "state_mean"]].to_dataframe()).encode(
        alt.X("year:Q", title=None).axis(format="d").scale(nice=False)
    )
    title = f"Volume ({result['observed'].attrs['units']})"
    layers = [
        key(RECORD, years.mark_line(strokeWidth=1).encode(alt.Y("observed:Q", title=title))),
        key(
            "Mean of the likeliest state",
            years.mark_line(interpolate="step").encode(y="state_mean:Q"),
        ),
    ]
    return layered_chart(
        layers, "States by Viterbi's path", f"The {result.attrs['best']} model, best by BIC", WIDTH
    )


def _moments(result: xr.Dataset, models: list[str], key: Legend) -> Chart:
    """On one scale: the record's standard deviation, for those that have its unit."""
    record = result["observed_moments"]
    scale = xr.where(
        record["moment"].isin(["skew", "lag-1 correlation"]),
        1,
        record.sel(moment="deviation", drop=True),
    )  # type: ignore[no-untyped-call]
    layers = [key(RECORD, _chart(pd.DataFrame({"x": [0]})).mark_rule().encode(x="x:Q"))]
    for offset, model in zip((-6, 6), models, strict=True):
        errors = _chart(_quantiles((result["moments"].sel(model=model) - record) / scale))
        errors = errors.encode(alt.Y("moment:N", title=None, sort=None))
        title = "Simulated less recorded (volumes in standard deviations)"
        layers += [
            key(
                model,
                errors.mark_rule(yOffset=offset, strokeWidth=2).encode(
                    alt.X("q5:Q", title=title), x2="q95:Q"
                ),
            ),
            key(model, errors.mark_circle(yOffset=offset, size=60, opacity=1).encode(x="q50:Q")),
        ]
    return layered_chart(layers, "Moments", "Median, and 5 to 95% of simulations", WIDTH)


def _bands(
    result: xr.Dataset, models: list[str], key: Legend, name: str, x: alt.X, title: str
) -> Chart:
    layers = []
    for model in models:
        simulated = _chart(_quantiles(result[name].sel(model=model))).encode(x)
        layers += [
            key(
                model,
                simulated.mark_area(opacity=0.2).encode(
                    alt.Y("q5:Q", title=BAND_AXES[name]), y2="q95:Q"
                ),
            ),
            key(model, simulated.mark_line().encode(y="q50:Q")),
        ]
    record = _chart(result[f"observed_{name}"].to_dataframe("value")).encode(x, y="value:Q")
    layers.append(key(RECORD, record.mark_line(strokeDash=[4, 3])))
    return layered_chart(layers, title, "Median, and 5 to 95% of simulations", WIDTH)
