"""The commands that use ensembles: score them, show them and hand them on."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gpuens
from gpuens.cli.options import (
    Archive,
    AsCsv,
    AsJson,
    ForecastUnits,
    Issues,
    Observed,
    ObservedColumn,
    Scheduler,
    Sites,
    SiteTable,
    Workers,
    Years,
)
from gpuens.data.option_lists import parse_list, parse_numbers, parse_years
from gpuens.errors import InputError, format_count, format_list
from gpuens.products.text.terminal import progress_display

GROUPINGS = "site, issue, year, wetness, flow or elevation"


def verify(
    forecasts: Annotated[str, Argument(help="An archive, or a table of forecasts.")],
    observed: Observed = None,
    by: Annotated[
        str | None, Option(metavar="A,B", help=f"Up to three of {GROUPINGS} (default: issue).")
    ] = None,
    scores: Annotated[
        str | None,
        Option(metavar="A,B", help="Scores by name, or the sets main, harrison, calibration, all."),
    ] = None,
    protocol: Annotated[
        bool, Option("--protocol", help="The community protocol's table, with published figures.")
    ] = False,
    threshold: Annotated[
        str | None,
        Option(metavar="VOLUME|25%", help="For the Brier score (default: the lower tercile)."),
    ] = None,
    levels: Annotated[
        str | None, Option(metavar="0.1,0.5,0.9", help="Score these quantiles alone.")
    ] = None,
    sites: Sites = None,
    years: Years = None,
    issues: Issues = None,
    target: ObservedColumn = None,
    units: ForecastUnits = None,
    site_table: SiteTable = None,
    variable: Annotated[
        str, Option(metavar="NAME", help="Of traces: intervening, unregulated, elevation, ...")
    ] = "volume",
    seed: Annotated[int, Option(min=0, help="Breaks ties in the rank histogram.")] = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
) -> None:
    """Score forecasts against what happened."""
    from gpuens.products.text import scores as output

    style = _style(as_json, as_csv)
    if protocol:
        fixed = {"by": by, "scores": scores, "threshold": threshold, "levels": levels}
        fixed |= {"years": years, "issues": issues, "site": format_list(sites or ())}
        if given := [f"--{name}" for name, value in fixed.items() if value]:
            raise InputError(
                f"The protocol fixes its cases and scores. Leave out {format_list(given)}."
            )
        table = gpuens.verify_protocol(
            forecasts, observed, target=target, units=units, workers=workers, scheduler=scheduler
        )
        print(output.PROTOCOL_STYLES[style](table))
        return
    names = output.score_names(parse_list(scores) or ["main" if style == "table" else "all"])
    result = gpuens.verify(
        forecasts,
        observed,
        by=parse_list(by) or "issue",
        sites=sites or None,
        years=parse_years(years),
        issues=parse_list(issues),
        threshold=threshold,
        levels=parse_numbers("--levels", levels, float),
        target=target,
        units=units,
        variable=variable,
        site_table=site_table,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
    )
    print(output.SCORE_STYLES[style](result, names))


def compare(
    forecasts: Annotated[
        list[str],
        Argument(help="Archives and tables of forecasts. With --methods, the first is a job."),
    ],
    observed: Observed = None,
    methods: Annotated[
        str | None, Option(metavar="A,B", help="Hindcast the job with each, and compare those.")
    ] = None,
    output: Annotated[
        str | None, Option("--output", "-o", metavar="FOLDER", help="Keep their archives here.")
    ] = None,
    by: Annotated[str, Option(metavar="NAME", help=f"One of {GROUPINGS}.")] = "issue",
    sites: Sites = None,
    years: Years = None,
    issues: Issues = None,
    target: ObservedColumn = None,
    units: ForecastUnits = None,
    site_table: SiteTable = None,
    seed: Annotated[int, Option(min=0, help="Seed of the resampling.")] = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
) -> None:
    """Say which forecasts are better, where, and whether by more than luck."""
    from gpuens.products.text.comparisons import STYLES

    style = _style(as_json, as_csv)
    with progress_display() as progress:
        result = gpuens.compare(
            forecasts[1:] if methods else forecasts,
            observed,
            job=forecasts[0] if methods else None,
            methods=parse_list(methods) or (),
            output=output,
            by=by,
            sites=sites or None,
            years=parse_years(years),
            issues=parse_list(issues),
            target=target,
            units=units,
            site_table=site_table,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    print(STYLES[style](result))


def report(
    archive: Archive,
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.html", help="The page.")],
    png: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Save the plots there too; a site's, if it is the only one."),
    ] = None,
    sites: Sites = None,
    years: Years = None,
    issues: Issues = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Write one HTML page of skill, calibration and each site's forecasts, which works offline."""
    gpuens.report(
        archive,
        output,
        png=png,
        sites=sites or None,
        years=parse_years(years),
        issues=parse_list(issues),
        workers=workers,
        scheduler=scheduler,
    )
    print(f"Wrote {output}{f', and the plots in {png}' if png else ''}.")


def export(
    archive: Archive,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The file to write.")],
    format: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="netcdf, climpred, wres, wres-observed, fews, rodeo, exceedance, parquet "
            "or riverware (default: by the ending .nc, .xml, .xlsx or .parquet).",
        ),
    ] = None,
    sites: Sites = None,
    years: Years = None,
    issues: Issues = None,
    repeat: Annotated[int | None, Option(help="Only this repeat of drop-10%.")] = None,
    shuffle: Annotated[
        bool, Option("--shuffle", help="Order members so that they can be summed over sites.")
    ] = False,
) -> None:
    """Write an archive in the format of another tool."""
    written = gpuens.export(
        archive,
        output,
        format,
        sites=sites or None,
        years=parse_years(years),
        issues=parse_list(issues),
        repeat=repeat,
        shuffle=shuffle,
    )
    nouns = {"site": "site", "issue": "issue date", "year": "year"}
    sizes = format_list(
        format_count(written.sizes[dimension], noun) for dimension, noun in nouns.items()
    )
    print(f"Wrote {output}: {sizes}. {written.attrs['convention']}")


def _style(as_json: bool, as_csv: bool) -> str:
    if as_json and as_csv:
        raise InputError("Give --json or --csv, not both.")
    return "json" if as_json else "csv" if as_csv else "table"
