"""The page of a hindcast."""

import math
from dataclasses import dataclass, replace

import pandas as pd
import xarray as xr

from gpuens.errors import InputError, format_count
from gpuens.products.data_notes import DataNotes, outage_count, outages_of
from gpuens.products.pages.findings import findings, yearly_totals
from gpuens.products.pages.packing import pack_tables
from gpuens.products.pages.page import Column, Page
from gpuens.products.plots.site import DEFAULT_ISSUE, SITE_CHARTS, SiteTables, with_selection
from gpuens.products.plots.skill import chart_verifier, overall_charts
from gpuens.verification.cases import Columns, Scorer, SiteLabels, SortedForecasts
from gpuens.verification.metrics import SCORES, VOLUME
from gpuens.verification.sources import ForecastSource
from gpuens.verification.verify import BatchScores, Verifier
from gpuens.verification.workers import WorkerPool

MAX_PLOTTED_FORECASTS = 600_000  # about 20 MB of the page
TABLE_SCORES = {  # with their decimals
    "forecasts": 0,
    "crpss": 3,
    "rpss": 3,
    "nse": 3,
    "correlation": 3,
    "coverage": 3,
    "quantile_loss": 2,
}
VALIDATIONS = {
    "loo": "each year left out in turn",
    "drop10": "a tenth of the years left out at random, many times",
    "retroactive": "each year forecast from earlier ones alone",
}

PageBatch = tuple[BatchScores, Columns, list[dict[str, str]]]


@dataclass(frozen=True)
class PageScorer(Scorer[PageBatch]):
    """Gets the scores, the yearly totals and each site's packed tables from one reading."""

    verifier: Verifier
    tables: SiteTables

    def score(self, forecasts: SortedForecasts, labels: SiteLabels) -> Columns:
        return self.verifier.score(forecasts, labels) | self.tables.score(forecasts, labels)

    def summarize(self, batch: xr.Dataset, cases: Columns) -> PageBatch:
        packed = [pack_tables(tables) for tables in self.tables.summarize(batch, cases)]
        yearly = yearly_totals(batch, cases, self.tables.issues)
        return self.verifier.summarize(batch, cases), yearly, packed


def skill_page(source: ForecastSource, pool: WorkerPool) -> tuple[Page, xr.Dataset]:
    """Score a hindcast by site and issue date, and lay out its page. Return both."""
    archive, issues, verifier = source.forecasts, _plotted_issues(source), chart_verifier(source)
    batches = pool.map_sites(PageScorer(verifier, SiteTables(tuple(issues))), [source])
    scores = verifier.scores([scored for scored, _, _ in batches], source)
    found = findings(archive, scores, [yearly for _, yearly, _ in batches], issues)
    notes = [
        f"The table's scores are over all issue dates. {scores.attrs['convention']} Climatology "
        "is made of each forecast's training years.",
        "Verdicts allow for sampling error, with each year as one observation. Each site is "
        "tested alone, so about one in twenty looks better or worse by chance.",
    ]
    if scores["fallback_share"][-1, -1] > 0:
        notes.append(
            "A fallback is a forecast in which climatology stood in for the method. The table's "
            "scores include them, but the method's CRPSS and the verdict do not."
        )
    if len(issues) < archive.sizes["issue"]:
        notes.append(
            "To keep this file small, a site's plots have only some of the issue dates. A report "
            "on fewer sites has them all."
        )
    if "repeat" in archive.dims:
        notes.append("Each quantile is the mean over the repeats that left the year out.")
    lacking = {site: DataNotes() for site in archive["site"].to_numpy().tolist()}
    for outage in outages_of(archive):
        lacking[outage.site].outages.append(outage)
    site_notes = [own.lines() for own in lacking.values()]
    outages = outage_count(sum(map(bool, site_notes)), int(archive["year"][-1]))
    page = Page(
        sites=archive,
        scope=scope(archive, scores),
        findings=[*found.sentences, *outages],
        overall_heading="Skill and calibration",
        overall_charts=overall_charts(archive, scores),
        columns=_columns(scores, found.verdicts),
        site_charts={
            k: with_selection(draw(source.units), "", "", 0) for k, draw in SITE_CHARTS.items()
        },
        site_tables=[site for _, _, packed in batches for site in packed],
        notes=notes,
        default_issue=DEFAULT_ISSUE,
        site_notes=site_notes,
    )
    return page, scores


def _columns(scores: xr.Dataset, verdicts: list[str]) -> list[Column]:
    """Choose the table's columns. Fallbacks and missing forecasts get theirs if there are any."""
    sites = scores.drop_dims(["bin", "category"]).isel(site=slice(-1), issue=-1)

    def column(name: str, decimals: int) -> Column:
        score = SCORES[name]
        unit = f" ({scores.attrs['units']})" if score.unit == VOLUME else ""
        return Column(score.heading + unit, score.meaning, sites[name].to_series(), decimals)

    count, *others = (column(name, decimals) for name, decimals in TABLE_SCORES.items())
    not_made = [column("missing", 0)] if sites["missing"].any() else []
    if (sites["fallback_share"] > 0).any():
        share = column("fallback_share", 1)
        not_made.append(replace(share, heading="fallbacks %", values=100 * share.values))
        not_made.append(column("method_crpss", 3))
    meaning = "the method's own forecasts against climatology, allowing for sampling error"
    return [count, Column("verdict", meaning, pd.Series(verdicts)), *not_made, *others]


def _plotted_issues(source: ForecastSource) -> list[str]:
    """Choose every issue date or, if the page would grow too large, evenly spaced ones."""
    sizes, issues = source.forecasts.sizes, source.forecasts["issue"].to_numpy().tolist()
    room = MAX_PLOTTED_FORECASTS // (sizes["site"] * sizes["year"])
    if not room:
        raise InputError(
            f"{source.name}: {sizes['site']:,} sites by {sizes['year']:,} years is over a report's "
            f"limit of {MAX_PLOTTED_FORECASTS:,}. Choose fewer with --site or --years."
        )
    step = math.ceil(len(issues) / room)
    anchor = issues.index(DEFAULT_ISSUE) if DEFAULT_ISSUE in issues else len(issues) - 1
    return list(issues[anchor % step :: step])


def scope(archive: xr.Dataset, scores: xr.Dataset) -> str:
    """Say which forecasts the page covers, and how they were made."""
    overall, years = scores.isel(site=-1, issue=-1), archive["year"].to_numpy()
    return (
        f"{format_count(int(overall['forecasts']), 'forecast')} at "
        f"{format_count(int(overall['sites']), 'site')}, water years {years[0]} to {years[-1]}. "
        f"Method {archive.attrs['method']}, with {VALIDATIONS[archive.attrs['validation']]}."
    )
