"""The files of daily guidance: a page, a summary, and a workbook for each site."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd
import xarray as xr

from gpuens.data.files import atomic_write, file_names
from gpuens.errors import format_count
from gpuens.predictors.feeds import TREND_DAYS
from gpuens.products.data_notes import as_of_note
from gpuens.products.exports.spreadsheets import write_csv
from gpuens.products.exports.workbooks import write_workbook
from gpuens.products.guidance_tables import (
    CAUTION,
    NOTICE,
    findings,
    site_remarks,
    site_tables,
    summary_table,
)
from gpuens.products.pages.packing import pack_tables
from gpuens.products.pages.page import Column, Page
from gpuens.products.pages.vega import vega_script
from gpuens.products.plots.guidance import blank_site_charts, guidance_charts, guidance_map
from gpuens.products.plots.plot import save_png


def _explanations(result: xr.Dataset) -> list[str]:
    """Define the page's and the workbooks' terms."""
    return [
        f"Volumes are in {result['exceedance_volume'].attrs['units']}, by their chance of being "
        "exceeded: 90% is the dry end. Normal is the median of each site's normal period: its "
        "years in the last whole 30-year period, or all its past years if those are few.",
        f"Change is in points of percent of normal, since the forecast {TREND_DAYS} or more days "
        "earlier. The trend is unknown where missing data may have caused the change. Skill is the "
        "squared correlation of that day's leave-one-out hindcasts with what was observed. They do "
        "without any input that this year lacks.",
    ]


def write_products(
    result: xr.Dataset, folder: Path, png: Path | None, progress: Callable[[int, int], None] | None
) -> None:
    """Write sites/NAME.xlsx, summary.csv and index.html, and each site's charts into `png`."""
    vega_script()  # it is bundled meanwhile
    summary, notes = summary_table(result), [CAUTION, *as_of_note(result), *_explanations(result)]
    names, sites = file_names(summary["site_id"].tolist()), []
    latest = {str(key): column.to_numpy() for key, column in summary.assign(notice=NOTICE).items()}
    for row, (name, tables) in enumerate(zip(names, site_tables(result), strict=True)):
        sheets = {"Latest": [{key: column[[row]] for key, column in latest.items()}]}
        sheets |= {key.title(): [table] for key, table in tables.items()}
        with atomic_write(folder / "sites" / f"{name}.xlsx") as scratch:
            write_workbook(sheets, scratch, notes)
        daily = {key: column for key, column in tables["daily"].items() if key != "status"}
        sites.append(pack_tables(tables | {"daily": daily}))
        if png:
            for kind, chart in guidance_charts(result.isel(site=[row]), None).items():
                save_png(chart, png / f"{name}_{kind}.png")
        if progress:
            progress(row + 1, len(names))
    with atomic_write(folder / "summary.csv") as scratch:
        write_csv([summary.assign(notice=NOTICE)], scratch)
    with atomic_write(folder / "index.html") as scratch:
        scratch.write_text(_page(result, summary, sites, names).render(), encoding="utf-8")


def _page(
    result: xr.Dataset, summary: pd.DataFrame, sites: list[dict[str, str]], names: list[str]
) -> Page:
    """Lay out the page from each site's packed tables and its workbook's name."""
    units = summary["units"].iloc[0]
    has_outage = summary["outages"].map(lambda text: "yes" if text else "")
    columns = [
        Column(
            "% of normal", "The 50% volume as a percent of normal", summary["percent_of_normal"], 0
        ),
        Column("normal period", "The years whose median is the normal", summary["normal_period"]),
        Column("change", "The recent change, in points of percent of normal", summary["change"], 0),
        Column("trend", "The direction of that change", summary["trend"]),
        Column("outage", "Whether a usual input is lost or stale", has_outage),
        *(
            Column(
                f"{p}% ({units})",
                "The volume with this probability of exceedance",
                summary[f"exceedance_{p}"],
                1,
            )
            for p in (90, 50, 10)
        ),
        Column("skill", "Squared correlation in the hindcasts", summary["skill"], 2),
        Column("issued", "The date of the latest forecast", summary["issue_date"]),
        Column("status", "How the latest forecast was made", summary["status"]),
        Column("lost or stale", "Which inputs, and since when", summary["outages"]),
    ]
    return Page(
        sites=result,
        scope=f"Water year {result.attrs['year']}, to {summary['issue_date'].max()}, at "
        f"{format_count(len(summary), 'site')}. Method {result.attrs['method']}.",
        findings=findings(result, summary),
        overall_heading="Status",
        overall_charts=guidance_map(result),
        columns=columns,
        site_charts=blank_site_charts(result),
        site_tables=sites,
        site_notes=site_remarks(result),
        notes=_explanations(result),
        workbooks=[f"sites/{name}.xlsx" for name in names],
    )
