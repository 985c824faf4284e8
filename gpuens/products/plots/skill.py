"""Charts of a whole archive's scores, from `verify` by site and issue date."""

from typing import Any

import altair as alt
import pandas as pd
import xarray as xr

from gpuens.errors import format_count
from gpuens.products.plots.maps import located_sites, site_map
from gpuens.products.plots.style import (
    BLACK,
    BLUE,
    GREY,
    PALE,
    Chart,
    Legend,
    chart_of,
    issue_axis,
    layered_chart,
    with_issue_day,
)
from gpuens.products.text.formats import format_share
from gpuens.verification.groups import Groups
from gpuens.verification.metrics import Scoring
from gpuens.verification.sources import ForecastSource
from gpuens.verification.verify import Verifier


def chart_verifier(source: ForecastSource) -> Verifier:
    """Choose the scores that the charts need: by site and issue date."""
    return Verifier(Groups.of(source.forecasts, ("site", "issue")), Scoring())


def overall_charts(archive: xr.Dataset, scores: xr.Dataset) -> dict[str, Chart]:
    """Draw every chart of the scores. There is a map only if sites have coordinates."""
    due = (scores["forecasts"] + scores["missing"])[:-1, -1]
    sites = located_sites(archive, due.where(due > 0))
    return {
        **({} if sites.empty else {"map": skill_map(sites, scores)}),
        "skill": skill_by_issue(scores),
        "reliability": reliability(scores),
        "ranks": rank_histogram(scores),
    }


def _subtitle(scores: xr.Dataset, first_line: str, *, has_fallbacks: bool) -> list[str]:
    """Add lines on any fallbacks, which a chart either has or leaves out, and on any gaps."""
    share, missing = (scores[name][-1, -1].item() for name in ("fallback_share", "missing"))
    lines = [first_line]
    if share > 0:
        verb = "Includes" if has_fallbacks else "Leaves out"
        lines.append(f"{verb} the {format_share(share)} of forecasts that fell back to climatology")
    if missing:
        lines.append(f"Lacks {format_count(missing, 'missing forecast')}")
    return lines


def skill_map(sites: pd.DataFrame, scores: xr.Dataset) -> Chart:
    """Map the CRPSS of the method's own forecasts at some `located_sites`, over all issue dates."""
    own = scores[["method_crpss", "fallback_share", "missing"]].isel(site=sites.index, issue=-1)
    notes = [
        f"{format_share(share)} fallbacks, {missing:,} missing"
        for share, missing in zip(
            own["fallback_share"].fillna(0).values, own["missing"].values, strict=True
        )
    ]
    sites = sites.assign(value=own["method_crpss"].to_numpy().round(3), note=notes)
    scale = alt.Scale(scheme="purpleorange", reverse=True, domain=[-0.7, 0.7], clamp=True)
    subtitle = _subtitle(scores, "All issue dates", has_fallbacks=False)
    if crossed := int(sites["value"].isna().sum()):
        subtitle.append(f"Crosses: {format_count(crossed, 'site')} with no forecast by the method")
    return site_map(sites, scale, "CRPSS (0 is climatology)", "Skill at each site", subtitle)


def skill_by_issue(scores: xr.Dataset) -> Chart:
    """Draw the median and the quartiles over sites of the method's CRPSS on each issue date."""
    by_site = scores["method_crpss"][:-1, :-1].to_pandas()
    spread = by_site.quantile([0.25, 0.5, 0.75]).T.set_axis(["low", "median", "high"], axis=1)
    legend = Legend({"Median site": BLUE, "Middle half of the sites": PALE})
    base = with_issue_day(chart_of(spread.reset_index())).encode(issue_axis())
    title = "CRPSS (0 is climatology, 1 is perfect)"
    half: dict[str, Any] = {"y": alt.Y("low:Q", title=title), "y2": "high:Q"}
    layers = [
        legend("Middle half of the sites", base.mark_area().encode(**half)),
        legend("Middle half of the sites", base.mark_rule(strokeWidth=3).encode(**half)),
        chart_of(pd.DataFrame({"zero": [0]}))
        .mark_rule(color=GREY)
        .encode(alt.Y("zero:Q", title=title)),
        legend(
            "Median site",
            base.mark_line(point=True).encode(
                alt.Y("median:Q", title=title),
                tooltip=["issue:N", alt.Tooltip("median:Q", format=".3f")],
            ),
        ),
    ]
    subtitle = "CRPS against the climatology of each forecast's training years"
    return layered_chart(
        layers, "Skill by issue date", _subtitle(scores, subtitle, has_fallbacks=False)
    )


def _bins(scores: xr.Dataset) -> pd.DataFrame:
    """Tabulate the overall scores of the ten probability bins, with the edges of their bars."""
    names = ["rank_histogram", "forecast_probability", "observed_frequency", "sharpness"]
    bins = scores[names].isel(site=-1, issue=-1, drop=True).to_dataframe().reset_index()
    return bins.assign(start=bins["bin"] - 0.047, end=bins["bin"] + 0.047, floor=0)


def reliability(scores: xr.Dataset) -> Chart:
    """Draw the reliability diagram, over bars of how often each probability was forecast."""
    legend = Legend(
        {"Reliability": BLUE, "Perfect reliability": GREY, "Share of forecasts (sharpness)": PALE}
    )
    unit: dict[str, Any] = {
        "scale": alt.Scale(domain=[0, 1]),
        "axis": alt.Axis(format="%", tickCount=5),
    }
    x: dict[str, Any] = {**unit, "title": "Forecast probability"}
    y: dict[str, Any] = {**unit, "title": "Observed frequency"}
    bins = _bins(scores)
    layers = [
        legend(
            "Share of forecasts (sharpness)",
            chart_of(bins)
            .mark_rect()
            .encode(alt.X("start:Q", **x), alt.Y("sharpness:Q", **y), x2="end:Q", y2="floor:Q"),
        ),
        legend(
            "Perfect reliability",
            chart_of(pd.DataFrame({"p": [0, 1]}))
            .mark_line(strokeDash=[4, 4])
            .encode(alt.X("p:Q", **x), alt.Y("p:Q", **y)),
        ),
        legend(
            "Reliability",
            chart_of(bins.dropna())
            .mark_line(point=True)
            .encode(alt.X("forecast_probability:Q", **x), alt.Y("observed_frequency:Q", **y)),
        ),
    ]
    subtitle = _subtitle(scores, f"The event: a {scores.attrs['event']}", has_fallbacks=True)
    return layered_chart(layers, "Reliability", subtitle)


def rank_histogram(scores: xr.Dataset) -> Chart:
    """Draw the share of observations that fell in each tenth of their forecast."""
    bins = _bins(scores)
    y: dict[str, Any] = {"title": "Share of observations", "axis": alt.Axis(format="%")}
    x = alt.X("start:Q", title="Quantile of the forecast at which the observation fell (0 is dry)")
    layers = [
        chart_of(bins)
        .mark_rect(color=BLUE)
        .encode(x, alt.Y("rank_histogram:Q", **y), x2="end:Q", y2="floor:Q"),
        chart_of(pd.DataFrame({"flat": [1 / len(bins)]}))
        .mark_rule(color=BLACK, strokeDash=[4, 4])
        .encode(alt.Y("flat:Q", **y)),
    ]
    subtitle = "Flat is ideal, but a short record is ragged. A U suggests too little spread"
    return layered_chart(layers, "Rank histogram", _subtitle(scores, subtitle, has_fallbacks=True))
