"""The commands. Heavy modules are imported inside them, so that `--help` stays instant."""

import atexit
import gc
import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import gpuens
from gpuens.cli.terminal import progress_display, show_log

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

JobFile = Annotated[Path, Argument(help="A TOML job, or a table with a year column and --target.")]
Target = Annotated[str | None, Option(metavar="COLUMN", help="What to forecast.")]
Units = Annotated[str | None, Option(metavar="UNIT", help="The target's, if its name has none.")]
Method = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="blend (default), knn, multimodel, zscore, pcr, ols, climatology, portland, "
        "salt_lake_city, kansas_city, fear, or one that a package registers.",
    ),
]
Members = Annotated[int | None, Option(help="Members of each ensemble (default 1000).")]
Seed = Annotated[int | None, Option(help="Seed of the random draws (default 0).")]
Backend = Annotated[str, Option(metavar="NAME", help="auto, cuda, cpu or numpy.")]
Workers = Annotated[int | None, Option(help="Local Dask workers (default: one a core).")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler.")]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace an existing archive instead of resuming it.")
]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gpuens {gpuens.__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Ensemble hindcasts of seasonal streamflow."""
    show_log()


@app.command()
def demo(
    synthetic: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Make westwide-sized synthetic data there, and hindcast it."),
    ] = None,
    backend: Backend = "auto",
) -> None:
    """Hindcast the American Fork, Utah, and print the scores."""
    from gpuens.cli.printing import run_summary, scores_as_table

    job, output = Path(gpuens.__file__).parent / "demo" / "american_fork.toml", None
    if synthetic:
        from gpuens.demo.synthetic import write_synthetic

        job, output = write_synthetic(synthetic), synthetic / "hindcast.zarr"
    with progress_display() as progress:
        archive = gpuens.hindcast(job, output, backend=backend, progress=progress)
    print(run_summary(archive, str(output or "Demo")), end="\n\n")
    print(scores_as_table(gpuens.verify(archive)))


@app.command()
def hindcast(
    job: JobFile,
    output: Annotated[str, Option("--output", "-o", metavar="OUT.zarr", help="The archive.")],
    target: Target = None,
    units: Units = None,
    method: Method = None,
    validation: Annotated[
        str | None, Option(metavar="NAME", help="loo (default), drop10 or retroactive.")
    ] = None,
    members: Members = None,
    seed: Seed = None,
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    year_block: Annotated[int | None, Option(help="Years in each task.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Replay a method over past years into a Zarr archive. Run it again to resume."""
    from gpuens.cli.printing import run_summary

    with progress_display() as progress:
        archive = gpuens.hindcast(
            job,
            output,
            target=target,
            units=units,
            method=method,
            validation=validation,
            members=members,
            seed=seed,
            backend=backend,
            workers=workers,
            scheduler=scheduler,
            year_block=year_block,
            overwrite=overwrite,
            progress=progress,
        )
    print(run_summary(archive, output))


@app.command()
def forecast(
    job: JobFile,
    year: Annotated[int, Option(help="The water year to forecast.")],
    output: Annotated[
        str | None, Option("--output", "-o", metavar="OUT.zarr", help="Keep the members here.")
    ] = None,
    target: Target = None,
    units: Units = None,
    method: Method = None,
    members: Members = None,
    seed: Seed = None,
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Forecast a year from the years before it, for the issue dates that its data reach."""
    from gpuens.cli.outlook import outlook_as_json, outlook_as_text

    with progress_display() as progress:
        outlook = gpuens.forecast(
            job,
            year,
            output,
            target=target,
            units=units,
            method=method,
            members=members,
            seed=seed,
            backend=backend,
            workers=workers,
            scheduler=scheduler,
            overwrite=overwrite,
            progress=progress,
        )
    print(outlook_as_json(outlook) if as_json else outlook_as_text(outlook))


@app.command()
def verify(
    archive: Annotated[Path, Argument(help="A hindcast archive.")],
    as_json: AsJson = False,
) -> None:
    """Score an archive against what happened, by issue date."""
    from gpuens.cli.printing import scores_as_json, scores_as_table

    scores = gpuens.verify(archive)
    print(scores_as_json(scores) if as_json else scores_as_table(scores))


@app.command()
def doctor() -> None:
    """Report the back ends, devices and versions, and run each back end's self-check."""
    from gpuens.cli.doctor import diagnose

    report, healthy = diagnose()
    print(report)
    raise typer.Exit(0 if healthy else 1)


def main() -> None:
    """Exits with 0 on success, 2 for bad input or usage, and 1 for anything else."""
    # Imports make millions of objects that never die. Collecting among them slows start and exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="gpuens")
    except gpuens.InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except Exception as error:
        if os.environ.get("GPUENS_DEBUG"):
            raise
        print(f"error: {type(error).__name__}: {error}", file=sys.stderr)
        print("Set GPUENS_DEBUG=1 to see where.", file=sys.stderr)
        sys.exit(1)
