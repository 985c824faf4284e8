"""The commands for traces, reservoirs and hidden Markov models."""

from typing import Annotated

from typer import Argument, Option

import gpuens
from gpuens.cli.options import (
    AsJson,
    Backend,
    DryRun,
    Members,
    Method,
    Months,
    ObservedColumn,
    Output,
    Overwrite,
    PngFolder,
    Scheduler,
    Seed,
    Workers,
    YearBlock,
    write_plots,
)
from gpuens.cli.runs import print_run
from gpuens.data.option_lists import parse_numbers, parse_years
from gpuens.errors import InputError
from gpuens.products.text.terminal import progress_display

Thresholds = Annotated[
    list[str] | None, Option(metavar="NAME=FEET", help="An elevation to watch. Repeat for more.")
]


def traces(
    job: Annotated[str, Argument(help="A TOML job with monthly flows.")],
    output: Output,
    year: Annotated[int | None, Option(help="Only this water year, from those before it.")] = None,
    months: Months = None,
    method: Method = None,
    validation: Annotated[str | None, Option(metavar="NAME", help="loo or retroactive.")] = None,
    members: Members = None,
    seed: Seed = None,
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    year_block: YearBlock = None,
    overwrite: Overwrite = False,
    dry_run: DryRun = False,
) -> None:
    """Make monthly traces at many sites, years ahead, and run them through reservoirs."""
    with progress_display() as progress:
        archive = gpuens.traces(
            job,
            output,
            year=year,
            months=months,
            method=method,
            validation=validation,
            members=members,
            seed=seed,
            backend=backend,
            workers=workers,
            scheduler=scheduler,
            year_block=year_block,
            overwrite=overwrite,
            dry_run=dry_run,
            progress=progress,
        )
    print_run(archive, output)


def control_run(
    network: Annotated[str, Argument(help="A TOML file of reservoirs, with their records.")],
    since: Annotated[int | None, Option(help="The first water year.")] = None,
    as_json: AsJson = False,
) -> None:
    """Run reservoirs on their observed inflow and release, and show how far they drift."""
    from gpuens.products.text.traces import control_errors, table_as_text

    table = control_errors(gpuens.control_run(network, since=since))
    print(table_as_text(table, "Root-mean-square error on observed inflow and release", as_json))


def reservoirs(
    archive: Annotated[str, Argument(help="An archive of traces.")],
    year: Annotated[int | None, Option(help="The water year of issue. Default: the last.")] = None,
    issue: Annotated[str | None, Option(metavar="MM-DD", help="Default: the last.")] = None,
    below: Thresholds = None,
    above: Thresholds = None,
    png: PngFolder = None,
    as_json: AsJson = False,
) -> None:
    """Show reservoirs' outlook, with fan charts and the chance of crossing an elevation."""
    from gpuens.products.text.traces import reservoir_outlook, table_as_text

    watched = [
        (side, *_threshold(text))
        for side, texts in (("below", below), ("above", above))
        for text in texts or ()
    ]
    table, choice, names = reservoir_outlook(archive, year, issue, watched)
    for name in names:
        write_plots(archive, ("elevation", "release"), png, site=name, **choice)
    start = f"{choice['issue']} of water year {choice['year']}"
    print(
        table_as_text(table, f"Median elevations, and chances by each month, from {start}", as_json)
    )


def _threshold(text: str) -> tuple[str, float]:
    name, _, feet = text.rpartition("=")
    try:
        return name, float(feet)
    except ValueError:
        raise InputError(f"'{text}' is not a reservoir and an elevation, as powell=3575.") from None


def diagnose_hmm(
    observed: Annotated[str, Argument(help="A table of yearly volumes.")],
    site: Annotated[str | None, Option(metavar="ID", help="Which of its sites.")] = None,
    target: ObservedColumn = None,
    years: Annotated[str | None, Option(metavar="1906-2010", help="Only these years.")] = None,
    states: Annotated[str, Option(metavar="2,3", help="The numbers of states to try.")] = "2,3",
    seed: Annotated[int, Option(min=0, help="Seed of the starts and simulations.")] = 0,
    png: PngFolder = None,
    as_json: AsJson = False,
) -> None:
    """Fit hidden Markov models to a record, and hold them against AR(1)."""
    from gpuens.products.text.traces import hmm_table, table_as_text

    result = gpuens.diagnose_hmm(
        observed,
        site=site,
        target=target,
        years=parse_years(years),
        states=parse_numbers("--states", states, int),
        seed=seed,
    )
    write_plots(result, ("states", "moments", "droughts", "spectrum"), png)
    first, last = result.attrs["forecast_years"]
    print(
        table_as_text(
            hmm_table(result), f"With the skill of one-year forecasts of {first}-{last}", as_json
        )
    )
