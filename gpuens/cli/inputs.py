"""The commands that get inputs, and look at them."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gpuens
from gpuens.cli.options import AsJson, ObservedColumn, PngFolder, Target, Units, write_plots
from gpuens.data.option_lists import parse_list, parse_numbers
from gpuens.products.text.terminal import progress_display


def fetch(
    folder: Annotated[Path, Argument(help="A new folder, or one to bring up to date.")],
    sites: Annotated[
        list[str] | None,
        Option(
            "--site", metavar="ID", help="A USGS gauge number or NRCS triplet. Repeat for more."
        ),
    ] = None,
    states: Annotated[
        list[str] | None,
        Option("--state", metavar="CO", help="Every forecast point there; 'west' is all eleven."),
    ] = None,
    since: Annotated[int | None, Option(help="The first water year (default 1981).")] = None,
    season: Annotated[str | None, Option(metavar="4-7", help="Its first and last month.")] = None,
    skip: Annotated[
        str | None, Option(metavar="A,B", help="Of cdec, usgs, noaa and forecasts.")
    ] = None,
    refresh: Annotated[bool, Option("--refresh", help="Download every year again.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Only check the options.")] = False,
) -> None:
    """Download flow, snow and climate records, with a job that is ready to run."""
    from gpuens.products.text.inputs import fetched_as_text

    with progress_display("requests") as progress:
        fetched = gpuens.fetch(
            folder,
            sites=parse_list(",".join(sites or ())) or (),
            states=parse_list(",".join(states or ())) or (),
            since=since,
            season=parse_numbers("--season", season and season.replace("-", ","), int, 2),
            skip=parse_list(skip),
            refresh=refresh,
            dry_run=dry_run,
            progress=progress,
        )
    print("The options and the folder are in order." if dry_run else fetched_as_text(fetched))


def check(
    job: Annotated[str, Argument(help="A job, or any one input file.")],
    target: Target = None,
    units: Units = None,
    as_json: AsJson = False,
) -> None:
    """Show what is read: sites, years, units, gaps, screened values and stations."""
    from gpuens.products.text.inputs import checked_as_json, checked_as_text

    checked = gpuens.check(job, target=target, units=units)
    print(checked_as_json(checked) if as_json else checked_as_text(checked))


def climate(
    file: Annotated[str, Argument(help="A NetCDF field, or a table with an index.")],
    observed: Annotated[str, Option(metavar="FILE", help="A table of volumes, or an archive.")],
    site: Annotated[str | None, Option(metavar="ID", help="Which of its sites.")] = None,
    target: ObservedColumn = None,
    issue: Annotated[str, Option(metavar="MM-DD", help="Use what was known by then.")] = "04-01",
    periods: Annotated[int, Option(help="Average this many of the latest months or seasons.")] = 1,
    box: Annotated[str | None, Option(metavar="W,E,S,N", help="In place of the best box.")] = None,
    size: Annotated[str | None, Option(metavar="20,10", help="Of the boxes to try.")] = None,
    png: PngFolder = None,
    as_json: AsJson = False,
) -> None:
    """Correlate a river with a climate field or index, and propose a box."""
    from gpuens.products.text.inputs import climate_as_json, climate_as_text

    result = gpuens.climate(
        file,
        observed,
        site=site,
        target=target,
        issue=issue,
        periods=periods,
        box=parse_numbers("--box", box, float, 4),
        size=parse_numbers("--size", size, float, 2),
    )
    write_plots(result, ["lead", *("correlation", "wet", "dry") * ("wet" in result)], png)
    print(climate_as_json(result) if as_json else climate_as_text(result))
