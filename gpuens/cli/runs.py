"""The commands that make ensembles, and show a run's progress."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Exit, Option

import gpuens
from gpuens.cli import options
from gpuens.cli.options import keywords
from gpuens.errors import InputError, warn_unused, without_overwrite
from gpuens.products.demo import DEMO_JOB, copy_demo
from gpuens.products.text.terminal import progress_display

if TYPE_CHECKING:
    import xarray as xr


def demo(
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FOLDER",
            help="Keep the table, the job and the archive in this folder.",
        ),
    ] = None,
    synthetic: Annotated[
        Path | None,
        Option(
            metavar="FOLDER",
            help="Instead, write made-up records of 437 sites in this folder, and hindcast them.",
        ),
    ] = None,
    backend: options.Backend = "auto",
) -> None:
    """Hindcast the American Fork, Utah, and print the scores.

    Its data come with gpuens, so this needs no files and no network.
    """
    from gpuens.products.text.runs import run_summary
    from gpuens.products.text.scores import scores_as_table

    if output and synthetic:
        raise InputError("Give --output or --synthetic, not both.")
    job = copy_demo(output) if output else DEMO_JOB
    if synthetic:
        from gpuens.products.demo.synthetic import write_synthetic

        job = write_synthetic(synthetic)
    kept = job.with_name("hindcast.zarr") if output or synthetic else None
    with progress_display() as progress, without_overwrite():
        archive = gpuens.hindcast(job, kept, backend=backend, progress=progress)
    print(run_summary(archive, str(kept or "Demo")), end="\n\n")
    print(scores_as_table(gpuens.verify(archive)))


def hindcast(
    context: Context,
    job: options.JobFile,
    output: options.Output,
    target: options.Target = None,
    units: options.Units = None,
    method: options.Method = None,
    validation: options.Validation = None,
    members: options.Members = None,
    seed: options.Seed = None,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    year_block: options.YearBlock = None,
    overwrite: options.Overwrite = False,
    dry_run: options.DryRun = False,
    verify: Annotated[
        bool, Option("--verify", help="Score the members as they are made, and print the scores.")
    ] = False,
) -> None:
    """Forecast past years, and store them in a Zarr archive.

    Each year is forecast by a model that was fitted without it. Options override the job file. Run
    the same command again to resume an interrupted run, or to repair a damaged archive.
    """
    arguments, scores = keywords(context, without=["verify"]), None
    if verify and dry_run:
        warn_unused("--verify", "scores the members, and a dry run makes none")
    with progress_display() as progress:
        if verify:
            from gpuens.verification.hindcasts import hindcast_and_verify

            archive, scores = hindcast_and_verify(**arguments, progress=progress)
        else:
            archive = gpuens.hindcast(**arguments, progress=progress)
    print_run(archive, output)
    if scores:
        from gpuens.products.text.scores import scores_as_table

        print(f"\n{scores_as_table(scores())}")
    raise Exit(exit_status(archive))


def forecast(
    context: Context,
    job: options.JobFile,
    year: options.WaterYear = None,
    output: Annotated[
        str | None,
        Option("--output", "-o", metavar="OUT.zarr", help="Keep the members in this archive."),
    ] = None,
    target: options.Target = None,
    units: options.Units = None,
    method: options.Method = None,
    members: options.Members = None,
    seed: options.Seed = None,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
) -> None:
    """Forecast one water year from the years before it.

    There is a forecast for each of the job's issue dates that the year's data reach.
    """
    from gpuens.products.text.forecasts import outlook_as_json, outlook_as_text

    with progress_display() as progress:
        outlook = gpuens.forecast(**keywords(context), progress=progress)
    print(outlook_as_json(outlook) if as_json else outlook_as_text(outlook))
    raise Exit(exit_status(outlook))


def guidance(
    context: Context,
    job: options.JobFile,
    output: Annotated[
        Path,
        Option(
            "--output", "-o", metavar="FOLDER", help="The folder for the page and the workbooks."
        ),
    ],
    year: options.WaterYear = None,
    issue: options.LastIssue = None,
    official: options.Official = None,
    png: options.PngFolder = None,
    target: options.Target = None,
    units: options.Units = None,
    method: options.Method = None,
    members: options.Members = None,
    seed: options.Seed = None,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    as_json: options.AsJson = False,
) -> None:
    """Forecast from each day of the water year so far.

    It prints the latest forecasts and their trend, and writes a page of plots and a workbook for
    each site.
    """
    from gpuens.products.text.forecasts import guidance_as_json, guidance_as_text

    with progress_display() as progress:
        result = gpuens.guidance(**keywords(context), progress=progress)
    wrote = f"Wrote {output / 'index.html'}, with the summary and workbooks beside it."
    print(guidance_as_json(result) if as_json else f"{guidance_as_text(result)}\n{wrote}")
    raise Exit(exit_status(result))


def status(
    archive: options.Archive,
    check: Annotated[
        bool, Option("--check", help="Also read every file, and verify its checksum.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Show the state of an archive.

    It gives the run's progress, failed sites, timings and provenance, and may be used during a run.
    """
    from gpuens.products.text.runs import status_as_json, status_as_text

    found = gpuens.status(archive, check=check)
    print(status_as_json(found) if as_json else status_as_text(found, archive))
    raise Exit(1 if found.attrs["state"] == "damaged" else 0)


def print_run(result: "xr.Dataset", location: str) -> None:
    """Print a run's summary. For a dry run, print its estimate and end the command."""
    from gpuens.products.text.runs import estimate_as_text, lacks_room, run_summary

    if "tasks_left" in result:
        print(estimate_as_text(result, location))
        raise Exit(2 if lacks_room(result) else 0)
    print(run_summary(result, location))


def exit_status(archive: "xr.Dataset") -> int:
    """Return 1 if any site failed, and otherwise 0."""
    return 0 if archive.attrs["failed_sites"] == "{}" else 1
