"""`gpuens.plot`: any one chart, by name."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from gpuens.data.files import atomic_write
from gpuens.errors import InputError, require_extra, suggestion, warn_unused
from gpuens.verification.sources import Location, holds_traces, open_archive_source
from gpuens.verification.workers import WorkerPool

if TYPE_CHECKING:
    from altair import LayerChart

PNG_SCALE = 2
OVERALL_KINDS = ("map", "skill", "reliability", "ranks")
SITE_KINDS = ("boxes", "evolution", "exceedance", "density")


def require_charts() -> None:
    """Raise `InputError` unless the report extra is installed."""
    require_extra("report", "Plotting", "altair", "vl_convert")


def plot(
    archive: Location,
    kind: str,
    *,
    site: str | None = None,
    issue: str | None = None,
    year: int | None = None,
) -> LayerChart:
    """Draw one chart of an archive or of a result. It needs the report extra.

    Parameters
    ----------
    archive : str, path or xarray.Dataset
        An archive of seasonal forecasts or of traces, or the Dataset that `guidance`, `climate` or
        `diagnose_hmm` returned.
    kind : str
        Which chart to draw.

        - Of an archive's scores: "map" (CRPSS at each site), "skill" (CRPSS by issue date),
          "reliability" or "ranks" (the rank histogram).
        - Of one site's forecasts: "boxes" (every year), "evolution" (every issue date of a year),
          "exceedance" or "density" (one forecast, against climatology).
        - Of traces: a variable, such as "volume" or "elevation", as a fan chart.
        - Of `guidance`: "map" or, for one site, "daily", "percent" or "calibration".
        - Of `climate`: "lead" or, for a gridded field, "correlation", "wet" or "dry".
        - Of `diagnose_hmm`: "states", "moments", "droughts" or "spectrum".
    site : str, optional
        A site's ID or, for traces, the name of a site, gauge or reservoir. A chart of one site
        needs it if there are several. By default, scores are those of all sites.
    issue : str, optional
        An issue date, as "MM-DD". By default, scores are those of all issue dates, a site's chart
        shows "04-01" or else the last, and a fan chart shows the last.
    year : int, optional
        A water year. By default, scores are those of all years, and other charts show the last.

    Returns
    -------
    altair.LayerChart
        A chart that holds its own data. A notebook shows it, and `.save("name.png")` writes it.

    Raises
    ------
    InputError
        If the kind is unknown, the site, issue date or year has no forecast, a site must be chosen,
        a map's sites have no coordinates, or the report extra is not installed.

    Examples
    --------
    >>> import pandas as pd
    >>> import gpuens
    >>> table = pd.DataFrame({"year": range(2001, 2021), "swe_in": range(10, 30)})
    >>> table["flow_kaf"] = 5 * table.swe_in + 9 * (table.year % 7)
    >>> table.to_csv("basin.csv", index=False)
    >>> archive = gpuens.hindcast("basin.csv", target="flow_kaf", method="ols")
    >>> chart = gpuens.plot(archive, "exceedance", year=2011)
    >>> {parameter.name: parameter.value for parameter in chart.params}
    {'issue': '04-01', 'year': 2011}
    >>> chart.save("exceedance.json")
    """
    require_charts()
    if isinstance(archive, xr.Dataset) and (charts := _result_charts(archive, kind, site)):
        if kind not in charts:
            raise InputError(f"This result has no plot '{kind}'. {suggestion(kind, charts)}")
        unused = {"issue": issue, "year": year, "site": None if "latest" in archive else site}
        for name in (name for name, value in unused.items() if value is not None):
            warn_unused(f"{name}=", "chooses among the forecasts of an archive")
        return charts[kind]
    source = open_archive_source(archive, may_be_traces=True)
    if holds_traces(source.forecasts):
        from gpuens.products.plots.traces import fan_chart

        return fan_chart(source, kind, site, issue, year)
    if kind not in (kinds := (*OVERALL_KINDS, *SITE_KINDS)):
        raise InputError(f"There is no plot '{kind}'. {suggestion(kind, kinds)}")
    from gpuens.products.plots.site import charts_of_site
    from gpuens.products.plots.skill import chart_verifier, overall_charts

    source = source.narrowed(site, None, None)
    if kind in SITE_KINDS:
        if source.forecasts.sizes["site"] > 1:
            raise InputError(f"{source.name} has several sites. Say which to plot, with site=.")
        return charts_of_site(source, issue, year)[kind]
    source = source.narrowed(None, year, issue)
    charts = overall_charts(
        source.forecasts, chart_verifier(source).score_source(source, WorkerPool())
    )
    if kind not in charts:
        raise InputError(f"{source.name}: a map needs sites with a latitude and a longitude.")
    return charts[kind]


def save_png(chart: LayerChart, path: Path, *inputs: object) -> None:
    """Save a chart as PNG, anywhere but over or inside one of the `inputs`."""
    with atomic_write(path, *inputs) as scratch:
        chart.save(scratch, scale_factor=PNG_SCALE)


def _result_charts(result: xr.Dataset, kind: str, site: str | None) -> dict[str, LayerChart]:
    """Draw the charts of `guidance`, `climate` or `diagnose_hmm`, and none of an archive."""
    from gpuens.products.plots.climate import climate_charts
    from gpuens.products.plots.guidance import guidance_charts
    from gpuens.products.plots.hmm import hmm_charts

    if "latest" in result:
        return guidance_charts(result, site, kind)
    if "lead_correlation" in result:
        return climate_charts(result)
    return hmm_charts(result) if "bic" in result else {}
