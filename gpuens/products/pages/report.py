"""`gpuens.report`."""

from os import PathLike
from pathlib import Path

import xarray as xr

from gpuens.archive.read import Labels, Years
from gpuens.data.files import atomic_write
from gpuens.products.plots.plot import require_charts, save_png
from gpuens.verification.sources import Location, WorkerPool, open_archive_source


def report(
    archive: Location,
    output: str | PathLike[str],
    *,
    png: str | PathLike[str] | None = None,
    sites: Labels = None,
    years: Years = None,
    issues: Labels = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> xr.Dataset:
    """Write one HTML file that works offline, and return its scores, by site and issue date.

    The folder `png` gets the overall plots too, and the site's if there is only one.
    """
    require_charts()
    from gpuens.products.pages.hindcast import skill_page
    from gpuens.products.plots.site import charts_of_site
    from gpuens.products.plots.skill import charted_scores, overall_charts

    pool = WorkerPool(workers, scheduler)
    source = open_archive_source(archive).narrowed(sites, years, issues)
    with atomic_write(output, archive) as scratch:
        scores = charted_scores(source, pool)
        charts = overall_charts(source.forecasts, scores)
        scratch.write_text(skill_page(source, scores, charts, pool).render(), encoding="utf-8")
    if png is not None:
        if source.forecasts.sizes["site"] == 1:
            charts |= charts_of_site(source, None, None)
        for kind, chart in charts.items():
            save_png(chart, Path(png) / f"{kind}.png", archive)
    return scores
