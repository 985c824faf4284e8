"""The summary of daily guidance, as text and as JSON."""

import xarray as xr

from gpuens.printouts.formats import aligned, as_json, cell
from gpuens.products.guidance_tables import CAUTION, headline, summary_table


def guidance_as_text(result: xr.Dataset) -> str:
    summary = summary_table(result)
    numbers = {"percent_of_normal": 0, "change": 0, "skill": 2}
    numbers |= {f"exceedance_{percent}": 1 for percent in (90, 50, 10)}
    rows = [["site", "issued", "trend", "% of normal", "change", "skill", "90%", "50%", "10%", ""]]
    rows += [
        [
            *(row[name] for name in ("site_id", "issue_date", "trend")),
            *(cell(row[name], places) for name, places in numbers.items()),
            row["status"].replace("made by the method", ""),
        ]
        for row in summary.to_dict("records")
    ]
    unit = (
        f"Volumes are in {summary['units'].iloc[0]}, by chance of exceedance: 90% is the dry end."
    )
    return "\n".join([CAUTION, headline(summary), aligned(rows, labels=3), unit])


def guidance_as_json(result: xr.Dataset) -> str:
    heading = {name: result.attrs[name] for name in ("notice", "title", "year", "method")}
    return as_json({**heading, "sites": summary_table(result).to_dict("records")})
