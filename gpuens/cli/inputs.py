"""The commands that fetch and inspect input data."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import gpuens
from gpuens.cli import options
from gpuens.cli.options import keywords, write_plots
from gpuens.data.option_lists import parse_list, parse_numbers
from gpuens.products.text.terminal import progress_display


def fetch(
    context: Context,
    folder: Annotated[
        Path, Argument(help="A new folder for the records, or one to bring up to date.")
    ],
    sites: Annotated[
        list[str] | None,
        Option(
            "--site",
            metavar="ID",
            help="A USGS gauge number or an NRCS station triplet. Repeat it for more.",
        ),
    ] = None,
    states: Annotated[
        list[str] | None,
        Option(
            "--state",
            metavar="CO",
            help="Fetch every forecast point in this state, or in all eleven western "
            "states for 'west'. Repeat it for more.",
        ),
    ] = None,
    since: Annotated[
        int | None, Option(metavar="YYYY", help="The first water year (default 1981).")
    ] = None,
    season: Annotated[
        str | None,
        Option(metavar="4-7", help="The first and last month of the runoff season (default 4-7)."),
    ] = None,
    skip: Annotated[
        str | None,
        Option(
            metavar="A,B", help="The sources to leave out, among cdec, usgs, noaa and forecasts."
        ),
    ] = None,
    refresh: Annotated[
        bool, Option("--refresh", help="Download every year again, not only the latest.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Only check the options and the folder.")
    ] = False,
) -> None:
    """Download flow, snow and climate records.

    They come from the NRCS, CDEC, the USGS and NOAA, and are stored with a job.toml that is ready
    to run.
    """
    from gpuens.products.text.inputs import fetched_as_text

    arguments = keywords(
        context,
        sites=parse_list(",".join(sites or ())) or (),
        states=parse_list(",".join(states or ())) or (),
        season=parse_numbers("--season", season and season.replace("-", ","), int, 2),
        skip=parse_list(skip),
    )
    with progress_display("requests") as progress:
        fetched = gpuens.fetch(**arguments, progress=progress)
    print("The options and the folder are in order." if dry_run else fetched_as_text(fetched))


def check(
    job: Annotated[str, Argument(help="A TOML job, or any one input file.")],
    target: options.Target = None,
    units: options.Units = None,
    as_json: options.AsJson = False,
) -> None:
    """Show what is read from a job or an input file.

    It lists the sites, years, units, gaps and stations, and the values that quality control drops.
    """
    from gpuens.products.text.inputs import checked_as_json, checked_as_text

    checked = gpuens.check(job, target=target, units=units)
    print(checked_as_json(checked) if as_json else checked_as_text(checked))


def climate(
    context: Context,
    file: Annotated[str, Argument(help="A NetCDF climate field, or a table of a climate index.")],
    observed: Annotated[
        str, Option(metavar="FILE", help="A table of volumes, or an archive that holds them.")
    ],
    site: options.OneSite = None,
    target: options.ObservedColumn = None,
    issue: Annotated[
        str, Option(metavar="MM-DD", help="Use only what was known by this issue date.")
    ] = "04-01",
    periods: Annotated[
        int, Option(metavar="N", help="Average this many of the latest months or seasons.")
    ] = 1,
    box: Annotated[
        str | None,
        Option(metavar="W,E,S,N", help="Use this box, in degrees, instead of the best one."),
    ] = None,
    size: Annotated[
        str | None,
        Option(metavar="20,10", help="The width and height of the boxes to try, in degrees."),
    ] = None,
    png: options.PngFolder = None,
    as_json: options.AsJson = False,
) -> None:
    """Correlate a river with a climate field or index.

    For a field, it proposes the box whose mean correlates best with the river's volumes. All years
    are used, so the correlation is not a measure of forecast skill.
    """
    from gpuens.products.text.inputs import climate_as_json, climate_as_text

    arguments = keywords(
        context,
        without=["png"],
        box=parse_numbers("--box", box, float, 4),
        size=parse_numbers("--size", size, float, 2),
    )
    result = gpuens.climate(**arguments)
    maps = ["correlation", "wet", "dry"] if "wet" in result else []  # an index has no maps
    write_plots(result, ["lead", *maps], png)
    print(climate_as_json(result) if as_json else climate_as_text(result))
