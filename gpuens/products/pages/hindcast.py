"""The page of a hindcast, and what its scores say in words."""

import math
from dataclasses import dataclass

import xarray as xr

from gpuens.errors import InputError, format_count
from gpuens.products.pages.packing import pack_tables
from gpuens.products.pages.page import Column, Page
from gpuens.products.plots.site import DEFAULT_ISSUE, SITE_CHARTS, SiteTables, with_selection
from gpuens.products.plots.skill import chart_verifier, overall_charts
from gpuens.verification.cases import Columns, Scorer, SiteLabels, SortedForecasts
from gpuens.verification.metrics import SCORES, VOLUME
from gpuens.verification.sources import ForecastSource, WorkerPool
from gpuens.verification.verify import BatchScores, Verifier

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
NOMINAL_COVERAGE = 0.8
COVERAGE_TOLERANCE = 0.04


@dataclass(frozen=True)
class PageScorer(Scorer[tuple[BatchScores, list[dict[str, str]]]]):
    """Gets both the scores and each site's packed tables from one reading of the members."""

    verifier: Verifier
    tables: SiteTables

    def score(self, forecasts: SortedForecasts, labels: SiteLabels) -> Columns:
        return self.verifier.score(forecasts, labels) | self.tables.score(forecasts, labels)

    def summarize(
        self, batch: xr.Dataset, cases: Columns
    ) -> tuple[BatchScores, list[dict[str, str]]]:
        packed = [pack_tables(tables) for tables in self.tables.summarize(batch, cases)]
        return self.verifier.summarize(batch, cases), packed


def skill_page(source: ForecastSource, pool: WorkerPool) -> tuple[Page, xr.Dataset]:
    """Score a hindcast by site and issue date, and lay out its page. Return both."""
    archive, issues, verifier = source.forecasts, _plotted_issues(source), chart_verifier(source)
    batches = pool.map_sites(PageScorer(verifier, SiteTables(tuple(issues))), [source])
    scores = verifier.scores([scored for scored, _ in batches], source)
    columns = [
        Column(
            SCORES[name].heading + (f" ({source.units})" if SCORES[name].unit == VOLUME else ""),
            SCORES[name].meaning,
            scores[name][:-1, -1].to_series(),
            decimals,
        )
        for name, decimals in TABLE_SCORES.items()
    ]
    notes = [
        f"The table's scores are over all issue dates. {scores.attrs['convention']} Climatology "
        "is made of each forecast's training years."
    ]
    if len(issues) < archive.sizes["issue"]:
        notes.append(
            "To keep this file small, a site's plots have only some of the issue dates. A report "
            "on fewer sites has them all."
        )
    if "repeat" in archive.dims:
        notes.append("Each quantile is the mean over the repeats that left the year out.")
    page = Page(
        sites=archive,
        scope=scope(archive, scores),
        findings=findings(scores),
        overall_heading="Skill and calibration",
        overall_charts=overall_charts(archive, scores),
        columns=columns,
        site_charts={
            k: with_selection(draw(source.units), "", "", 0) for k, draw in SITE_CHARTS.items()
        },
        site_tables=[site for _, packed in batches for site in packed],
        notes=notes,
        default_issue=DEFAULT_ISSUE,
    )
    return page, scores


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


def findings(scores: xr.Dataset) -> list[str]:
    """Put the skill and the coverage into a few sentences."""
    by_site = scores["crpss"][:-1, -1].to_series().dropna()
    by_issue = scores["crpss_median_site"][-1, :-1].to_series().dropna()
    where = "At the median site, the" if len(by_site) > 1 else "The"
    sentences = []
    if len(by_site):
        sentences.append(f"{where} forecasts' error (CRPS) is {_against(by_site.median())}.")
    if len(by_site) > 1:
        sentences.append(
            f"They beat climatology at {(by_site > 0).sum():,} of {len(by_site):,} sites."
        )
    if len(by_issue) > 1:
        first, last = (
            f"on {by_issue.index[n]} it is {_against(by_issue.iloc[n])}" for n in (0, -1)
        )
        sentences.append(f"By issue date: {first}, and {last}.")
    coverage = float(scores["coverage"][-1, -1])
    verdict = "too narrow" if coverage < NOMINAL_COVERAGE else "too wide"
    if abs(coverage - NOMINAL_COVERAGE) <= COVERAGE_TOLERANCE:
        verdict = "about right"
    return [
        *sentences,
        f"The 80% band held {coverage:.0%} of observations, so it was {verdict}.",
    ]


def _against(skill: float) -> str:
    """Word a skill score as an error beside climatology's: 0.3 is 30% below it."""
    if abs(skill) < 0.005:
        return "the same as climatology's"
    return f"{abs(skill):.0%} {'below' if skill > 0 else 'above'} climatology's"
