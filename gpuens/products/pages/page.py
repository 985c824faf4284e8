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

from gpuens.products.plots.site import site_labels
from gpuens.products.plots.style import Chart


@dataclass(frozen=True)
class Column:
    heading: str
    meaning: str
    values: "pd.Series[Any]"
    places: int | None = None  # None for text

    def cells(self) -> list[tuple[str | None, str]]:
        """Each as the number to sort by, and its text."""
        if self.places is None:
            return [(None, text) for text in self.values]
        return [
            ("", "-") if v != v else (f"{v:.6g}", f"{v:z,.{self.places}f}") for v in self.values
        ]


@dataclass(frozen=True)
class Page:
    sites: xr.Dataset  # for their IDs and names, and its title and history
    scope: str
    findings: Sequence[str]
    overall_heading: str
    overall_charts: Mapping[str, Chart]
    columns: Sequence[Column]
    site_charts: Mapping[str, Chart]
    site_tables: Sequence[Mapping[str, str]]  # each site's, `packed`
    notes: Sequence[str]
    usual_issue: str | None = None  # with one, the reader chooses an issue date and a year
    workbooks: Sequence[str] = ()

    def render(self) -> str:
        ids = self.sites["site"].to_numpy().tolist()
        names = self.sites.get("site_name", self.sites["site"]).to_numpy().tolist()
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
                "usualIssue": self.usual_issue,
                "packed": self.site_tables,
                "workbooks": self.workbooks,
            },
            vega=Markup(_vega_script()),
        )


def packed(tables: Mapping[str, pd.DataFrame]) -> dict[str, str]:
    """As compressed CSV, which the browser unpacks when the site is chosen."""
    return {
        name: base64.b64encode(
            gzip.compress(table.to_csv(index=False, float_format="%.4g").encode(), 6, mtime=0)
        ).decode()
        for name, table in tables.items()
    }


def _vega_script() -> str:
    version = ".".join(alt.SCHEMA_VERSION.split(".")[:2])
    script = vl_convert.javascript_bundle("window.vegaEmbed = vegaEmbed;", vl_version=version)
    return script.replace("</script", r"<\/script").replace("<!--", r"\x3C!--")
