"""`gpuens.plot`."""

from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from gpuens.data.files import atomic_write
from gpuens.errors import InputError, require_extra, suggestion
from gpuens.verification.sources import Location, WorkerPool, holds_traces, open_archive_source

if TYPE_CHECKING:
    from altair import LayerChart

PNG_SCALE = 2
OVERALL_KINDS = ("map", "skill", "reliability", "ranks")
SITE_KINDS = ("boxes", "evolution", "exceedance", "density")


def require_charts() -> None:
    require_extra("report", "Plotting", "altair", "vl_convert")


def plot(
    archive: Location,
    kind: str,
    *,
    site: str | None = None,
    issue: str | None = None,
    year: int | None = None,
) -> "LayerChart":
    """One of the report's plots, as an Altair chart: `.save("name.png")` writes it.

    map, skill, reliability and ranks show the scores of the whole archive, or of the `site`,
    `issue` and `year` given. boxes, evolution, exceedance and density show one `site`, by default
    for 1 April of its last year. For traces, `kind` is a variable, such as volume or elevation,
    and the plot a fan chart. The results of `climate` have the plots correlation, wet, dry and
    lead; those of `diagnose_hmm` states, moments, droughts and spectrum; and those of `guidance`
    map, and for a `site` daily, percent and calibration.
    """
    require_charts()
    if isinstance(archive, xr.Dataset) and (charts := _result_charts(archive, kind, site)):
        if kind not in charts:
            raise InputError(f"There is no plot '{kind}' of this. {suggestion(kind, charts)}")
        return charts[kind]
    source = open_archive_source(archive, may_be_traces=True)
    if holds_traces(source.forecasts):
        from gpuens.products.plots.traces import fan_chart

        return fan_chart(source, kind, site, issue, year)
    if kind not in (kinds := (*OVERALL_KINDS, *SITE_KINDS)):
        raise InputError(f"There is no plot '{kind}'. {suggestion(kind, kinds)}")
    from gpuens.products.plots.site import charts_of_site
    from gpuens.products.plots.skill import charted_scores, overall_charts

    source = source.narrowed(site, None, None)
    if kind in SITE_KINDS:
        if source.forecasts.sizes["site"] > 1:
            raise InputError(f"{source.name} has several sites. Say which to plot, with site=.")
        return charts_of_site(source, issue, year)[kind]
    source = source.narrowed(None, year, issue)
    charts = overall_charts(source.forecasts, charted_scores(source, WorkerPool()))
    if kind not in charts:
        raise InputError(f"{source.name}: a map needs sites with a latitude and a longitude.")
    return charts[kind]


def save_png(chart: "LayerChart", path: Path, *inputs: object) -> None:
    with atomic_write(path, *inputs) as scratch:
        chart.save(scratch, scale_factor=PNG_SCALE)


def _result_charts(result: xr.Dataset, kind: str, site: str | None) -> dict[str, "LayerChart"]:
    from gpuens.products.plots.climate import climate_charts
    from gpuens.products.plots.guidance import guidance_charts
    from gpuens.products.plots.hmm import hmm_charts

    if "latest" in result:
        return guidance_charts(result, site, kind)
    if "lead_correlation" in result:
        return climate_charts(result)
    return hmm_charts(result) if "bic" in result else {}
