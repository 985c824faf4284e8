"""A page of sites: overall charts, a table, and the charts of whichever site is chosen."""

import base64
import gzip
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import altair as alt
import pandas as pd
import vl_convert
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from gpuens.products.plots.style import Chart
from gpuens.products.sites import site_labels, site_names


@dataclass(frozen=True)
class Column:
    """A column of the table of sites. `meaning` shows when the pointer is on its heading."""

    heading: str
    meaning: str
    values: "pd.Series[Any]"
    decimals: int | None = None  # None for text

    def cells(self) -> list[tuple[str | None, str]]:
        """List each cell's number to sort by (None for text) and its text."""
        if self.decimals is None:
            return [(None, text) for text in self.values]
        return [
            ("", "-") if pd.isna(v) else (f"{v:.6g}", f"{v:z,.{self.decimals}f}")
            for v in self.values
        ]


@dataclass(frozen=True)
class Page:
    """The content of a page, for the template `page.html`."""

    sites: xr.Dataset  # for their IDs and names, and its title and history
    scope: str  # what the page covers, in a line
    findings: Sequence[str]
    overall_heading: str
    overall_charts: Mapping[str, Chart]
    columns: Sequence[Column]
    site_charts: Mapping[str, Chart]
    site_tables: Sequence[Mapping[str, str]]  # each site's, from `pack_tables`
    notes: Sequence[str]
    default_issue: str | None = None  # with one, the reader chooses an issue date and a year
    workbooks: Sequence[str] = ()

    def render(self) -> str:
        """Return the page as HTML, with its scripts and data inside it."""
        ids = self.sites["site"].to_numpy().tolist()
        names = site_names(self.sites).tolist()
        environment = Environment(
            loader=PackageLoader("gpuens.products.pages", "."),
            autoescape=True,
            undefined=StrictUndefined,
        )
        return environment.get_template("page.html").render(
            page=self,
            rows=zip(ids, names, zip(*(c.cells() for c in self.columns), strict=True), strict=True),
            content={
                "overall": {kind: chart.to_dict() for kind, chart in self.overall_charts.items()},
                "siteCharts": {kind: chart.to_dict() for kind, chart in self.site_charts.items()},
                "sites": ids,
                "labels": site_labels(self.sites),
                "defaultIssue": self.default_issue,
                "packed": self.site_tables,
                "workbooks": self.workbooks,
            },
            vega=Markup(_vega_script()),
        )


def pack_tables(tables: Mapping[str, pd.DataFrame]) -> dict[str, str]:
    """Encode tables as gzipped CSV in base 64. The browser unpacks a site's when chosen."""
    return {
        name: base64.b64encode(
            gzip.compress(table.to_csv(index=False, float_format="%.4g").encode(), 6, mtime=0)
        ).decode()
        for name, table in tables.items()
    }


def _vega_script() -> str:
    """Bundle Vega-Lite's JavaScript, escaped so that it can stand inside a script element."""
    version = ".".join(alt.SCHEMA_VERSION.split(".")[:2])
    script = vl_convert.javascript_bundle("window.vegaEmbed = vegaEmbed;", vl_version=version)
    return script.replace("</script", r"<\/script").replace("<!--", r"\x3C!--")
