"""An archive's charts, with their data."""

import xarray as xr

from gpuens.errors import InputError
from gpuens.plots import skill_charts
from gpuens.plots.site_charts import SITE_CHARTS, site_tables, with_selection
from gpuens.plots.style import Chart, to_records
from gpuens.verification.groups import Groups
from gpuens.verification.metrics import Scoring
from gpuens.verification.sources import ForecastSource, WorkerPool
from gpuens.verification.verify import score_source

USUAL_ISSUE = "04-01"


def charted_scores(source: ForecastSource, pool: WorkerPool) -> xr.Dataset:
    return score_source(source, Groups.of(source.forecasts, ("site", "issue")), Scoring(), pool)


def overall_charts(archive: xr.Dataset, scores: xr.Dataset) -> dict[str, Chart]:
    """With a map only if the sites have places."""
    sites = skill_charts.placed_sites(archive, scores["crpss"][:-1, -1].round(3))
    return {
        **({} if sites.empty else {"map": skill_charts.skill_map(sites)}),
        "skill": skill_charts.skill_by_issue(scores),
        "reliability": skill_charts.reliability(scores),
        "ranks": skill_charts.rank_histogram(scores),
    }


def site_labels(archive: xr.Dataset) -> list[str]:
    sites, names = archive["site"].values, archive.get("site_name", archive["site"]).values
    pairs = zip(sites.tolist(), names.tolist(), strict=True)
    return [site if name in ("", site) else f"{name} ({site})" for site, name in pairs]


def charts_of_site(source: ForecastSource, issue: str | None, year: int | None) -> dict[str, Chart]:
    """Of a source with one site; by default for 1 April, or the last issue, of its last year."""
    (tables,), (label,) = site_tables(source.forecasts), site_labels(source.forecasts)
    made = tables["forecasts"]
    for column, wanted in (("issue", issue), ("year", year)):
        made = made if wanted is None else made[made[column] == wanted]
    if made.empty:
        asked = f"{f' on {issue}' if issue else ''}{f' of {year}' if year else ''}"
        raise InputError(f"{source.name} has no forecast for {label}{asked}.")
    usual = made[made["issue"] == USUAL_ISSUE]
    shown = (made if usual.empty else usual).iloc[-1]
    datasets = {name: to_records(table) for name, table in tables.items()}
    return {
        kind: with_selection(
            draw(source.units), label, shown["issue"], int(shown["year"])
        ).properties(datasets=datasets)
        for kind, draw in SITE_CHARTS.items()
    }
