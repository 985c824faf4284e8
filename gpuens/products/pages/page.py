"""A page of sites: overall charts, a table, and the charts of whichever site is chosen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from gpuens.products.pages.vega import vega_script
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
    site_notes: Sequence[Sequence[str]] = ()  # each site's lines, shown above its charts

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
                "overall": _specifications(self.overall_charts),
                "siteCharts": _specifications(self.site_charts),
                "sites": ids,
                "labels": site_labels(self.sites),
                "defaultIssue": self.default_issue,
                "packed": self.site_tables,
                "workbooks": self.workbooks,
                "siteNotes": self.site_notes,
            },
            vega=Markup(vega_script().result()),
        )


def _specifications(charts: Mapping[str, Chart]) -> dict[str, Any]:
    # The tests check every chart against Vega-Lite's schema, which is too slow to do for each page.
    return {kind: chart.to_dict(validate=False) for kind, chart in charts.items()}
