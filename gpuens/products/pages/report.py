"""`gpuens.report`: a hindcast's scores and forecasts, as one HTML file."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

import xarray as xr

from gpuens.archive.read import Labels, Years
from gpuens.data.files import atomic_write
from gpuens.products.plots.plot import require_charts, save_png
from gpuens.verification.sources import Location, open_archive_source
from gpuens.verification.workers import WorkerPool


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
    """Write a hindcast's report: one HTML file that works offline. It needs the report extra.

    The page has a summary in words, charts of skill and calibration, a sortable table of the sites,
    and the forecasts of whichever site the reader chooses.

    Parameters
    ----------
    archive : str, path or xarray.Dataset
        An archive's path or URL, or a Dataset that `hindcast` returned.
    output : str or path
        The HTML file to write. An existing file is replaced only once the new one is complete.
    png : str or path, optional
        A folder to save the overall charts in as PNG, and the site's charts if there is only one.
    sites : str or list of str, optional
        Only these site IDs. By default, all.
    years : int or list of int, optional
        Only these water years. By default, all.
    issues : str or list of str, optional
        Only these issue dates, as "MM-DD". By default, all.
    workers : int, optional
        How many batches of sites are scored at once. By default, up to one for each core.
    scheduler : str, optional
        Score on a cluster: a Dask scheduler's address, or "slurm".

    Returns
    -------
    xarray.Dataset
        The scores that `verify` gives by `site` and `issue`. The last label of each, "all", pools
        the others.

    Raises
    ------
    InputError
        If the archive holds traces, a site, year or issue date is not in it, its sites times its
        years exceed 600,000, the output cannot be written, or the report extra is not installed.
    RunError
        If the output runs out of room. No part of it is left.

    Notes
    -----
    The summary, the map and the chart of skill leave out the forecasts that fell back to
    climatology, and say how many did. The summary's verdicts allow for sampling error.

    The page plots up to 600,000 forecasts. Beyond that, a site's charts have only some of the issue
    dates, while the scores still cover them all.

    Examples
    --------
    >>> import pandas as pd
    >>> import gpuens
    >>> table = pd.DataFrame({"year": range(2001, 2021), "swe_in": range(10, 30)})
    >>> table["flow_kaf"] = 5 * table.swe_in + 9 * (table.year % 7)
    >>> table.to_csv("basin.csv", index=False)
    >>> archive = gpuens.hindcast("basin.csv", target="flow_kaf", method="ols")
    >>> scores = gpuens.report(archive, "report.html")
    >>> int(scores.forecasts.sel(site="all", issue="all"))
    20
    """
    require_charts()
    from gpuens.products.pages.hindcast import skill_page
    from gpuens.products.pages.vega import vega_script
    from gpuens.products.plots.site import charts_of_site

    pool = WorkerPool(workers, scheduler)
    source = open_archive_source(archive).narrowed(sites, years, issues)
    with atomic_write(output, archive) as scratch:
        vega_script()  # it is bundled meanwhile
        page, scores = skill_page(source, pool)
        scratch.write_text(page.render(), encoding="utf-8")
    if png is not None:
        charts = dict(page.overall_charts)
        if source.forecasts.sizes["site"] == 1:
            charts |= charts_of_site(source, None, None)
        for kind, chart in charts.items():
            save_png(chart, Path(png) / f"{kind}.png", archive)
    return scores
