"""The commands for traces, reservoirs and hidden Markov models."""

from typing import Annotated

from typer import Argument, Context, Exit, Option

import gpuens
from gpuens.cli import options
from gpuens.cli.options import keywords, write_plots
from gpuens.cli.runs import exit_status, print_run
from gpuens.data.option_lists import parse_numbers
from gpuens.errors import InputError
from gpuens.products.text.terminal import progress_display


def traces(
    context: Context,
    job: Annotated[str, Argument(help="A TOML job with monthly flows.")],
    output: options.Output,
    year: Annotated[
        int | None,
        Option(metavar="YYYY", help="Forecast only this water year, from the years before it."),
    ] = None,
    months: options.Months = None,
    method: options.Method = None,
    validation: Annotated[
        str | None,
        Option(metavar="NAME", help="The cross-validation: loo (default) or retroactive."),
    ] = None,
    members: options.Members = None,
    seed: options.Seed = None,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    year_block: options.YearBlock = None,
    overwrite: options.Overwrite = False,
    dry_run: options.DryRun = False,
) -> None:
    """Make monthly flow traces at many sites, years ahead.

    If the job names a network of reservoirs, each trace is routed through it. Run the same command
    again to resume an interrupted run.
    """
    with progress_display() as progress:
        archive = gpuens.traces(**keywords(context), progress=progress)
    print_run(archive, output)
    raise Exit(exit_status(archive))


def control_run(
    network: Annotated[str, Argument(help="A TOML file of reservoirs, with their records.")],
    since: Annotated[
        int | None, Option(metavar="YYYY", help="The first water year to simulate.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Check reservoirs' water balance against their records.

    Each is simulated with its observed inflow and release, to show how far it drifts.
    """
    from gpuens.products.text.traces import control_errors, table_as_text

    table = control_errors(gpuens.control_run(network, since=since))
    print(table_as_text(table, "Root-mean-square error on observed inflow and release", as_json))


def reservoirs(
    archive: Annotated[str, Argument(help="An archive of traces.")],
    year: Annotated[
        int | None, Option(metavar="YYYY", help="The water year of issue (default: the last).")
    ] = None,
    issue: Annotated[
        str | None, Option(metavar="MM-DD", help="The issue date (default: the last).")
    ] = None,
    below: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=FEET",
            help="Give the chance that this reservoir falls below this elevation. Repeat it for "
            "more.",
        ),
    ] = None,
    above: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=FEET",
            help="Give the chance that this reservoir rises above this elevation. Repeat it for "
            "more.",
        ),
    ] = None,
    png: options.PngFolder = None,
    as_json: options.AsJson = False,
) -> None:
    """Show the outlook for reservoirs, from an archive of traces.

    It prints each month's median elevation, and the chance of having crossed each threshold by
    then. --png saves fan charts of elevation and release.
    """
    from gpuens.products.text.traces import fallback_note, reservoir_outlook, table_as_text

    thresholds = [
        (side, *_parse_threshold(text))
        for side, texts in (("below", below), ("above", above))
        for text in texts or ()
    ]
    table, choice, names = reservoir_outlook(archive, year, issue, thresholds)
    for name in names:
        write_plots(archive, ("elevation", "release"), png, site=name, **choice)
    start = f"{choice['issue']} of water year {choice['year']}"
    heading = f"Median elevations, and chances by each month, from {start}"
    if note := fallback_note(archive, **choice):
        heading += f". {note}"
    print(table_as_text(table, heading, as_json))


def _parse_threshold(text: str) -> tuple[str, float]:
    """Split "powell=3575" into a reservoir and an elevation."""
    name, _, feet = text.rpartition("=")
    try:
        return name, float(feet)
    except ValueError:
        raise InputError(f"'{text}' is not a reservoir and an elevation, as powell=3575.") from None


def diagnose_hmm(
    context: Context,
    observed: Annotated[str, Argument(help="A table of yearly volumes.")],
    site: options.OneSite = None,
    target: options.ObservedColumn = None,
    years: options.Years = None,
    states: Annotated[
        str, Option(metavar="2,3", help="The numbers of hidden states to try.")
    ] = "2,3",
    seed: Annotated[
        int, Option(min=0, metavar="N", help="The seed of the random starts and the simulations.")
    ] = 0,
    png: options.PngFolder = None,
    as_json: options.AsJson = False,
) -> None:
    """Fit hidden Markov models to a record of yearly volumes.

    They are compared with each other and with a first-order autoregressive model, AR(1).
    """
    from gpuens.products.text.traces import hmm_table, table_as_text

    state_counts = parse_numbers("--states", states, int)
    result = gpuens.diagnose_hmm(**keywords(context, without=["png"], states=state_counts))
    write_plots(result, ("states", "moments", "droughts", "spectrum"), png)
    first, last = result.attrs["forecast_years"]
    print(
        table_as_text(
            hmm_table(result), f"With the skill of one-year forecasts of {first}-{last}", as_json
        )
    )
