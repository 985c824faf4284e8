"""Fill the report's template."""

import base64
import gzip
import math
from typing import Any

import altair as alt
import vl_convert
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from gpuens.errors import InputError
from gpuens.plots.archive_charts import USUAL_ISSUE, site_labels
from gpuens.plots.site_charts import SITE_CHARTS, showing, site_tables
from gpuens.plots.style import Chart
from gpuens.report_page.headline import findings, scope
from gpuens.scores.batches import Workers
from gpuens.scores.glossary import SCORES, VOLUME
from gpuens.scores.sources import Source

MOST_PLOTTED_FORECASTS = 600_000  # about 25 MB of the page
TABLE_SCORES = {
    "forecasts": 0,
    "crpss": 3,
    "rpss": 3,
    "nse": 3,
    "correlation": 3,
    "coverage": 3,
    "quantile_loss": 2,
}


def render_page(
    source: Source, scores: xr.Dataset, charts: dict[str, Chart], spread: Workers
) -> str:
    archive, issues = source.forecasts, _plotted_issues(source)
    packed = spread.map_sites(_packed_sites, [source.narrowed(None, None, issues)])
    site_charts = {
        kind: showing(draw(source.units), "", "", 0) for kind, draw in SITE_CHARTS.items()
    }
    headings = [
        SCORES[name].heading + (f" ({source.units})" if SCORES[name].unit == VOLUME else "")
        for name in TABLE_SCORES
    ]
    environment = Environment(
        loader=PackageLoader("gpuens.report_page", "."), autoescape=True, undefined=StrictUndefined
    )
    return environment.get_template("page.html").render(
        title=archive.attrs["title"],
        scope=scope(archive, scores),
        findings=findings(scores),
        columns=list(zip(headings, (SCORES[name].meaning for name in TABLE_SCORES), strict=True)),
        rows=_site_rows(archive, scores),
        is_thinned=len(issues) < archive.sizes["issue"],
        has_repeats="repeat" in archive.dims,
        attributes=archive.attrs | scores.attrs,
        content={
            "overall": {kind: chart.to_dict() for kind, chart in charts.items()},
            "siteCharts": {kind: chart.to_dict() for kind, chart in site_charts.items()},
            "sites": archive["site"].to_numpy().tolist(),
            "labels": site_labels(archive),
            "usualIssue": USUAL_ISSUE,
            "packed": [site for batch in packed for site in batch],
        },
        kinds={"overall": list(charts), "site": list(site_charts)},
        vega=Markup(_vega_script()),
    )


def _vega_script() -> str:
    version = ".".join(alt.SCHEMA_VERSION.split(".")[:2])
    script = vl_convert.javascript_bundle("window.vegaEmbed = vegaEmbed;", vl_version=version)
    return script.replace("</script", r"<\/script").replace("<!--", r"\x3C!--")


def _plotted_issues(source: Source) -> list[str]:
    """Every issue date or, where the page would grow too large, an even share of them."""
    sizes, issues = source.forecasts.sizes, source.forecasts["issue"].to_numpy().tolist()
    room = MOST_PLOTTED_FORECASTS // (sizes["site"] * sizes["year"])
    if not room:
        raise InputError(
            f"{source.name}: {sizes['site']:,} sites by {sizes['year']:,} years is over a report's "
            f"limit of {MOST_PLOTTED_FORECASTS:,}. Choose fewer with --site or --years."
        )
    step = math.ceil(len(issues) / room)
    anchor = issues.index(USUAL_ISSUE) if USUAL_ISSUE in issues else len(issues) - 1
    return list(issues[anchor % step :: step])


def _packed_sites(batch: xr.Dataset) -> list[dict[str, str]]:
    """Each site's tables as compressed CSV, which the browser unpacks when the site is chosen."""
    return [
        {
            name: base64.b64encode(
                gzip.compress(table.to_csv(index=False, float_format="%.4g").encode(), 6, mtime=0)
            ).decode()
            for name, table in tables.items()
        }
        for tables in site_tables(batch)
    ]


def _site_rows(archive: xr.Dataset, scores: xr.Dataset) -> list[dict[str, Any]]:
    table = scores[list(TABLE_SCORES)].isel(site=slice(-1), issue=-1, drop=True).to_dataframe()
    names = archive.get("site_name", archive["site"]).to_numpy().tolist()
    return [
        {
            "site": site,
            "name": name,
            "cells": [
                ("", "-") if value != value else (f"{value:.6g}", f"{value:z,.{places}f}")
                for value, places in zip(values, TABLE_SCORES.values(), strict=True)
            ],
        }
        for name, (site, *values) in zip(names, table.itertuples(), strict=True)
    ]
