"""The commands that score, compare, plot and export forecasts."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import gpuens
from gpuens.cli import options
from gpuens.cli.options import keywords
from gpuens.data.option_lists import parse_list, parse_numbers
from gpuens.errors import InputError, format_count, format_list, warn_unused
from gpuens.products.text.terminal import progress_display

GROUPINGS = "site, issue, year, wetness, flow or elevation"


def verify(
    context: Context,
    forecasts: Annotated[str, Argument(help="An archive, or a table of forecasts.")],
    observed: options.Observed = None,
    by: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help=f"Group the scores by up to three of {GROUPINGS} (default: issue). "
            "Traces may also be grouped by month.",
        ),
    ] = None,
    scores: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="The scores to print, by name or as the sets main, harrison, calibration and all "
            "(default: main, or all for JSON and CSV).",
        ),
    ] = None,
    protocol: Annotated[
        bool,
        Option("--protocol", help="Print the community protocol's table, beside published scores."),
    ] = False,
    threshold: Annotated[
        str | None,
        Option(
            metavar="VOLUME|25%",
            help="The Brier score is for a volume at or below this one, or this percentile of "
            "climatology (default: the lower tercile).",
        ),
    ] = None,
    levels: Annotated[
        str | None, Option(metavar="0.1,0.5,0.9", help="Score only the quantiles at these levels.")
    ] = None,
    sites: options.Sites = None,
    years: options.Years = None,
    issues: options.Issues = None,
    target: options.ObservedColumn = None,
    units: options.ForecastUnits = None,
    site_table: options.SiteTable = None,
    variable: Annotated[
        str,
        Option(
            metavar="NAME",
            help="The variable of traces to score, such as intervening, unregulated or elevation.",
        ),
    ] = "volume",
    seed: Annotated[
        int, Option(min=0, metavar="N", help="The seed that breaks ties in the rank histogram.")
    ] = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
    as_csv: options.AsCsv = False,
) -> None:
    """Score forecasts against observations.

    An archive holds its own observations. A table of forecasts needs --observed.
    """
    from gpuens.products.text import scores as output

    style = _style(as_json, as_csv)
    names = output.score_names(parse_list(scores) or ["main" if style == "table" else "all"])
    if seed and (protocol or "rank_histogram" not in names):
        warn_unused("--seed", "breaks ties in the score rank_histogram")
    if threshold and not protocol and not output.OF_THE_EVENT & set(names):
        warn_unused("--threshold", "sets the event of --scores brier, brier_skill or calibration")
    if protocol:
        fixed = {"by": by, "scores": scores, "threshold": threshold, "levels": levels}
        fixed |= {"years": years, "issues": issues, "site": format_list(sites or ())}
        fixed |= {"variable": None if variable == "volume" else variable}
        if given := [f"--{name}" for name, value in fixed.items() if value]:
            raise InputError(
                f"The protocol fixes its cases and scores. Leave out {format_list(given)}."
            )
        table = gpuens.verify_protocol(
            forecasts,
            observed,
            target=target,
            units=units,
            site_table=site_table,
            workers=workers,
            scheduler=scheduler,
        )
        print(output.PROTOCOL_STYLES[style](table))
        return
    arguments = keywords(
        context,
        without=["scores", "protocol"],
        by=parse_list(by) or "issue",
        levels=parse_numbers("--levels", levels, float),
    )
    result = gpuens.verify(**arguments)
    print(output.SCORE_STYLES[style](result, names))


def compare(
    context: Context,
    forecasts: Annotated[
        list[str],
        Argument(help="Archives and tables of forecasts. With --methods, the first is a job."),
    ],
    observed: options.Observed = None,
    methods: Annotated[
        str | None,
        Option(
            metavar="A,B", help="Hindcast the job with each of these methods, and compare them."
        ),
    ] = None,
    output: Annotated[
        str | None,
        Option(
            "--output",
            "-o",
            metavar="FOLDER",
            help="Keep the archives that --methods makes in this folder.",
        ),
    ] = None,
    by: Annotated[
        str, Option(metavar="NAME", help=f"Group the scores by one of {GROUPINGS}.")
    ] = "issue",
    sites: options.Sites = None,
    years: options.Years = None,
    issues: options.Issues = None,
    target: options.ObservedColumn = None,
    units: options.ForecastUnits = None,
    site_table: options.SiteTable = None,
    seed: Annotated[
        int, Option(min=0, metavar="N", help="The seed of the bootstrap resampling.")
    ] = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
    as_csv: options.AsCsv = False,
) -> None:
    """Compare the skill of forecasts or methods.

    It says which are better, where, and whether the difference is statistically significant.
    """
    from gpuens.products.text.comparisons import STYLES

    style = _style(as_json, as_csv)
    arguments = keywords(
        context,
        forecasts=forecasts[1:] if methods else forecasts,
        job=forecasts[0] if methods else None,
        methods=parse_list(methods) or (),
    )
    with progress_display() as progress:
        result = gpuens.compare(**arguments, progress=progress)
    print(STYLES[style](result))


def report(
    context: Context,
    archive: options.Archive,
    output: Annotated[
        Path, Option("--output", "-o", metavar="OUT.html", help="The page to write.")
    ],
    png: Annotated[
        Path | None,
        Option(
            metavar="FOLDER",
            help="Also save the plots in this folder, as PNG files. A site's own plots are saved "
            "only if it is the only site.",
        ),
    ] = None,
    sites: options.Sites = None,
    years: options.Years = None,
    issues: options.Issues = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Write an HTML page of a hindcast's scores and plots.

    It shows skill, calibration and each site's forecasts, in one file that works offline.
    """
    gpuens.report(**keywords(context))
    print(f"Wrote {output}{f', and the plots in {png}' if png else ''}.")


def export(
    context: Context,
    archive: options.Archive,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write.")],
    format: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="One of netcdf, climpred, wres, wres-observed, fews, rodeo, exceedance, parquet "
            "and riverware. It may be left out if the output ends in .nc, .xml, .xlsx or .parquet.",
        ),
    ] = None,
    sites: options.Sites = None,
    years: options.Years = None,
    issues: options.Issues = None,
    repeat: Annotated[
        int | None, Option(metavar="N", help="Export only this repeat of a drop10 hindcast.")
    ] = None,
    shuffle: Annotated[
        bool,
        Option(
            "--shuffle",
            help="Reorder the members by the Schaake shuffle, so that those of an archive from "
            "release 0.1 can be summed over sites. Later archives do not need it.",
        ),
    ] = False,
) -> None:
    """Write an archive in the format of another tool."""
    written = gpuens.export(**keywords(context))
    nouns = {"site": "site", "issue": "issue date", "year": "year"}
    sizes = format_list(
        format_count(written.sizes[dimension], noun) for dimension, noun in nouns.items()
    )
    print(f"Wrote {output}: {sizes}. {written.attrs['convention']}")


def _style(as_json: bool, as_csv: bool) -> str:
    """Name the style of output that the flags ask for."""
    if as_json and as_csv:
        raise InputError("Give --json or --csv, not both.")
    return "json" if as_json else "csv" if as_csv else "table"
