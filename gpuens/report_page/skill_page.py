"""The page of a hindcast."""

import math

import xarray as xr

from gpuens.errors import InputError
from gpuens.plots.archive_charts import USUAL_ISSUE
from gpuens.plots.site_charts import SITE_CHARTS, site_tables, with_selection
from gpuens.plots.style import Chart
from gpuens.report_page.headline import findings, scope
from gpuens.report_page.page import Column, Page, packed
from gpuens.verification.metrics import SCORES, VOLUME
from gpuens.verification.sources import ForecastSource, WorkerPool

MAX_PLOTTED_FORECASTS = 600_000  # about 25 MB of the page
TABLE_SCORES = {
    "forecasts": 0,
    "crpss": 3,
    "rpss": 3,
    "nse": 3,
    "correlation": 3,
    "coverage": 3,
    "quantile_loss": 2,
}


def skill_page(
    source: ForecastSource, scores: xr.Dataset, charts: dict[str, Chart], pool: WorkerPool
) -> Page:
    archive, issues = source.forecasts, _plotted_issues(source)
    batches = pool.map_sites(_packed_sites, [source.narrowed(None, None, issues)])
    columns = [
        Column(
            SCORES[name].heading + (f" ({source.units})" if SCORES[name].unit == VOLUME else ""),
            SCORES[name].meaning,
            scores[name][:-1, -1].to_series(),
            places,
        )
        for name, places in TABLE_SCORES.items()
    ]
    notes = [
        f"The table's scores are over all issue dates. {scores.attrs['convention']} Climatology "
        "is each fold's training years."
    ]
    if len(issues) < archive.sizes["issue"]:
        notes.append(
            "To keep this file small, a site's plots have only some of the issue dates. A report "
            "on fewer sites has them all."
        )
    if "repeat" in archive.dims:
        notes.append("Each quantile is the mean over the repeats that left the year out.")
    return Page(
        sites=archive,
        scope=scope(archive, scores),
        findings=findings(scores),
        overall_heading="Skill and calibration",
        overall_charts=charts,
        columns=columns,
        site_charts={
            k: with_selection(draw(source.units), "", "", 0) for k, draw in SITE_CHARTS.items()
        },
        site_tables=[site for batch in batches for site in batch],
        notes=notes,
        usual_issue=USUAL_ISSUE,
    )


def _plotted_issues(source: ForecastSource) -> list[str]:
    """Every issue date or, where the page would grow too large, an even share of them."""
    sizes, issues = source.forecasts.sizes, source.forecasts["issue"].to_numpy().tolist()
    room = MAX_PLOTTED_FORECASTS // (sizes["site"] * sizes["year"])
    if not room:
        raise InputError(
            f"{source.name}: {sizes['site']:,} sites by {sizes['year']:,} years is over a report's "
            f"limit of {MAX_PLOTTED_FORECASTS:,}. Choose fewer with --site or --years."
        )
    step = math.ceil(len(issues) / room)
    anchor = issues.index(USUAL_ISSUE) if USUAL_ISSUE in issues else len(issues) - 1
    return list(issues[anchor % step :: step])


def _packed_sites(batch: xr.Dataset) -> list[dict[str, str]]:
    return [packed(tables) for tables in site_tables(batch)]
