"""Charts of one site. They take their data by name, so that a page can swap in another site's.

`forecasts` has issue, year, fallback and a column for each of `LEVELS`; `record` has year and
volume. The parameters `issue` and `year` say what is shown.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import altair as alt
import numpy as np
import pandas as pd
import xarray as xr

from gpuens.data.units import UNKNOWN
from gpuens.errors import InputError
from gpuens.products.data_notes import outage_captions
from gpuens.products.plots.style import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    PALE,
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
from gpuens.verification.cases import (
    Columns,
    Scorer,
    SiteLabels,
    SortedForecasts,
    mean_over_repeats,
)
from gpuens.verification.fallbacks import fallback_shares
from gpuens.verification.sources import ForecastSource

LEVELS = np.arange(1, 20) / 20
COLUMNS = [f"q{100 * level:.0f}" for level in LEVELS]
DENSITY_POINTS = 120
FORECASTS, RECORD = alt.Chart(alt.NamedData("forecasts")), alt.Chart(alt.NamedData("record"))
OF_ISSUE, OF_YEAR, OTHER_YEARS = "datum.issue == issue", "datum.year == year", "datum.year != year"
CLIMATOLOGY = "Climatology (other years)"
CURVES = {"Forecast": BLUE, CLIMATOLOGY: GREY, "Observed": ORANGE}
DEFAULT_ISSUE = "04-01"


@dataclass(frozen=True)
class SiteTables(Scorer[list[dict[str, Columns]]]):
    """Tabulates each site's `forecasts` and `record`, averaging any drop-10% repeats."""

    issues: tuple[str, ...] = ()  # those to keep; by default all

    def score(self, forecasts: SortedForecasts, labels: SiteLabels) -> Columns:
        return {"quantiles": forecasts.distributions.quantiles(LEVELS)}

    def summarize(self, batch: xr.Dataset, cases: Columns) -> list[dict[str, Columns]]:
        labels, tables = SiteLabels.of(batch), []
        issues = np.array(labels.issues)
        is_shown = np.isin(issues, self.issues or issues)[:, None]
        quantiles = mean_over_repeats(batch, cases, "quantiles", len(LEVELS))
        fallbacks = fallback_shares(batch, cases) > 0
        for values, is_fallback, volumes in zip(quantiles, fallbacks, labels.record, strict=True):
            issue, year = np.nonzero(is_shown & ~np.isnan(values[..., 0]))
            forecasts = {"issue": issues[issue], "year": labels.years[year]}
            forecasts["fallback"] = is_fallback[issue, year].astype(int)
            forecasts |= zip(COLUMNS, values[issue, year].T, strict=True)
            is_known = ~np.isnan(volumes)
            record = {"year": labels.record_years[is_known], "volume": volumes[is_known]}
            tables.append({"forecasts": forecasts, "record": record})
        return tables


def _site_chart(layers: list[alt.Chart], title: str, width: int = WIDTH) -> Chart:
    """Finish a chart whose `title` is a Vega expression, so that it follows the parameters."""
    return layered_chart(layers, alt.ExprRef(title), [""], width)


def _fallback_note(shown: str, where: str = "in this forecast") -> alt.Chart:
    """Write above a chart, only if any of the forecasts that are `shown` fell back."""
    note: alt.Chart = (
        FORECASTS.transform_filter(f"{shown} && datum.fallback")
        .transform_aggregate(n="count()")
        .transform_filter("datum.n > 0")
        .mark_text(align="left", baseline="bottom", fontSize=12, fontWeight="bold", color=ORANGE)
        .encode(
            text=alt.value(f"Climatology stood in for the method {where}"),
            x=alt.value(0),
            y=alt.value(-4),
        )
    )
    return note


def _tooltips() -> list[alt.Tooltip]:
    levels = (
        alt.Tooltip(f"q{p}:Q", title=f"0.{p // 10} quantile", format=",.4~r") for p in (10, 50, 90)
    )
    return [alt.Tooltip("year:O"), alt.Tooltip("issue:N"), *levels]


def boxes(units: str) -> Chart:
    """Draw a box plot of each year's forecast on one issue date, with the observed volumes."""
    whisker, box = "0.05 to 0.95 quantiles", "0.25 to 0.75 quantiles"
    legend = Legend({whisker: GREY, box: SKY, "Median": BLACK, "Observed": ORANGE})
    y = partial(alt.Y, title=volume_title(units))
    axis = alt.Axis(labelAngle=0, labelOverlap=True, labelSeparation=6)
    base = FORECASTS.transform_filter(OF_ISSUE).encode(
        alt.X("year:O", title="Water year", axis=axis, scale=alt.Scale(paddingInner=0.4))
    )
    observed = base.transform_lookup("year", alt.LookupData(RECORD.data, "year", ["volume"]))
    layers = [
        legend(whisker, base.mark_rule().encode(y("q5:Q"), y2="q95:Q")),
        legend(
            box,
            base.mark_bar(stroke=SKY, fillOpacity=alt.ExprRef("datum.fallback ? 0 : 1")).encode(
                y("q25:Q"), y2="q75:Q", tooltip=_tooltips()
            ),
        ),
        legend("Median", base.mark_tick(thickness=2, opacity=1).encode(y("q50:Q"))),
        legend(
            "Observed",
            observed.mark_point(shape="diamond", filled=True, size=70, opacity=1).encode(
                y("volume:Q"), tooltip=["year:O", "volume:Q"]
            ),
        ),
        _fallback_note(OF_ISSUE, "in the years with hollow boxes"),
    ]
    return _site_chart(layers, "'Forecasts issued on ' + issue + ', by year'", 2 * WIDTH + 80)


def evolution(units: str) -> Chart:
    """Draw one year's forecast from one issue date to the next."""
    bands = {
        "90% to 10% exceedance": ("q10:Q", "q90:Q"),
        "70% to 30% exceedance": ("q30:Q", "q70:Q"),
    }
    legend = Legend(
        {**dict(zip(bands, (PALE, SKY), strict=True)), "Median": BLUE, "Observed": ORANGE}
    )
    y = partial(alt.Y, title=volume_title(units))
    base = with_issue_day(FORECASTS.transform_filter(OF_YEAR)).encode(issue_axis())
    layers = [
        legend(name, mark.encode(y(low), y2=high))
        for name, (low, high) in bands.items()
        for mark in (base.mark_area(), base.mark_rule(strokeWidth=4))  # a lone date has no area
    ]
    layers += [
        legend("Median", base.mark_line(point=True).encode(y("q50:Q"), tooltip=_tooltips())),
        base.mark_point(
            size=70, fill="white", stroke=BLUE, opacity=alt.ExprRef("datum.fallback")
        ).encode(y("q50:Q"), tooltip=_tooltips()),
        legend("Observed", _observed().encode(y("volume:Q"))),
        _fallback_note(OF_YEAR, "at the hollow points"),
    ]
    return _site_chart(layers, "'How the forecast of ' + year + ' evolved'")


def _observed() -> alt.Chart:
    """Start a dashed rule at the chosen year's observed volume."""
    rule: alt.Chart = RECORD.transform_filter(OF_YEAR).mark_rule(strokeWidth=2, strokeDash=[6, 3])
    return rule


def _one_forecast() -> alt.Chart:
    """Select the chosen forecast, with a row for each quantile: `column` ("q10") and `volume`."""
    chosen = FORECASTS.transform_filter(f"{OF_ISSUE} && {OF_YEAR}")
    return chosen.transform_fold([*COLUMNS], as_=["column", "volume"])


def exceedance(units: str) -> Chart:
    """Draw one forecast's exceedance curve, and climatology's at the positions rank / (n + 1)."""
    legend, y = Legend(CURVES), alt.Y("volume:Q", title=volume_title(units))
    x = alt.X(
        "probability:Q",
        title="Exceedance probability (90% is the dry end)",
        axis=alt.Axis(format="%", values=[0.1, 0.3, 0.5, 0.7, 0.9]),
        scale=alt.Scale(domain=[0, 1]),
    )
    forecast = _one_forecast().transform_calculate(probability="1 - slice(datum.column, 1) / 100")
    climatology = (
        RECORD.transform_filter(OTHER_YEARS)
        .transform_window(rank="row_number()", sort=[alt.SortField("volume", "descending")])
        .transform_joinaggregate(years="count()")
        .transform_calculate(probability="datum.rank / (datum.years + 1)")
    )
    layers = [
        legend(CLIMATOLOGY, climatology.mark_line().encode(x, y)),
        legend("Forecast", forecast.mark_line(strokeWidth=3).encode(x, y)),
        legend("Observed", _observed().encode(y)),
        _fallback_note(f"{OF_ISSUE} && {OF_YEAR}"),
    ]
    return _site_chart(layers, "'Exceedance curve of ' + year + ', issued on ' + issue")


def _kernel_density(sample: alt.Chart) -> alt.Chart:
    """Estimate the density of `volume`, with a Gaussian kernel of Silverman's width.

    The curve is cut off at zero, unless the sample has negative values.
    """
    start = "datum.lowest - 3 * datum.width"
    return (
        sample.transform_joinaggregate(
            n="count()", spread="stdev(volume)", lowest="min(volume)", highest="max(volume)"
        )
        .transform_filter("datum.spread > 0")
        .transform_calculate(width="0.9 * datum.spread * pow(datum.n, -0.2)")
        .transform_calculate(start=f"datum.lowest < 0 ? {start} : max(0, {start})")
        .transform_calculate(
            step=f"(datum.highest + 3 * datum.width - datum.start) / {DENSITY_POINTS}"
        )
        .transform_calculate(point=f"sequence({DENSITY_POINTS + 1})")
        .transform_flatten(["point"])
        .transform_calculate(at="datum.start + datum.point * datum.step")
        .transform_calculate(kernel="densityNormal(datum.at, datum.volume, datum.width)")
        .transform_aggregate(density="mean(kernel)", groupby=["at"])
    )


def density(units: str) -> Chart:
    """Draw one forecast's probability density, and climatology's."""
    legend, x = Legend(CURVES), partial(alt.X, title=volume_title(units))
    y = alt.Y(
        "density:Q",
        title=f"Probability density (per {'unit' if units == UNKNOWN else units})",
        axis=alt.Axis(format="~g"),
    )
    climatology = _kernel_density(RECORD.transform_filter(OTHER_YEARS))
    layers = [
        legend(CLIMATOLOGY, climatology.mark_line().encode(x("at:Q"), y)),
        legend(
            "Forecast",
            _kernel_density(_one_forecast()).mark_line(strokeWidth=3).encode(x("at:Q"), y),
        ),
        legend("Observed", _observed().encode(x("volume:Q"))),
        _fallback_note(f"{OF_ISSUE} && {OF_YEAR}"),
    ]
    return _site_chart(layers, "'Smoothed density of ' + year + ', issued on ' + issue")


SITE_CHARTS: dict[str, Callable[[str], Chart]] = {
    "boxes": boxes,
    "evolution": evolution,
    "exceedance": exceedance,
    "density": density,
}


def with_selection(
    chart: Chart, site: str, issue: str, year: int, notes: Sequence[str] = ()
) -> Chart:
    """Set the site's label with any notes, and the issue date and year that a chart shows."""
    selected = chart.add_params(alt.param("issue", issue), alt.param("year", year))
    return with_site_subtitle(selected, site, notes)


def charts_of_site(source: ForecastSource, issue: str | None, year: int | None) -> dict[str, Chart]:
    """Draw every chart of a source that has one site.

    By default they show the last year's forecast of 1 April, or of the last issue date.
    """
    (columns,), (label,) = SiteTables()(source.forecasts), site_labels(source.forecasts)
    tables = {name: pd.DataFrame(table) for name, table in columns.items()}
    forecasts = tables["forecasts"]
    for column, wanted in (("issue", issue), ("year", year)):
        forecasts = forecasts if wanted is None else forecasts[forecasts[column] == wanted]
    if forecasts.empty:
        asked = f"{f' on {issue}' if issue else ''}{f' of {year}' if year else ''}"
        raise InputError(f"{source.name} has no forecast for {label}{asked}.")
    on_default_issue = forecasts[forecasts["issue"] == DEFAULT_ISSUE]
    shown = (forecasts if on_default_issue.empty else on_default_issue).iloc[-1]
    datasets = {name: to_records(table) for name, table in tables.items()}
    issue, year, charts = str(shown["issue"]), int(shown["year"]), {}
    for kind, draw in SITE_CHARTS.items():
        drawn = source.narrowed(
            None, None if kind == "boxes" else year, None if kind == "evolution" else issue
        )
        chart = with_selection(
            draw(source.units), label, issue, year, outage_captions(drawn.forecasts)
        )
        charts[kind] = chart.properties(datasets=datasets)
    return charts
