"""The commands that make ensembles, and watch their making."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

import gpuens
from gpuens.cli.options import (
    Archive,
    AsJson,
    Backend,
    DryRun,
    JobFile,
    LastIssue,
    Members,
    Method,
    Official,
    Output,
    Overwrite,
    PngFolder,
    Scheduler,
    Seed,
    Target,
    Units,
    Validation,
    WaterYear,
    Workers,
    YearBlock,
)
from gpuens.errors import InputError
from gpuens.products.demo import DEMO_JOB, copy_demo
from gpuens.products.text.terminal import progress_display

if TYPE_CHECKING:
    import xarray as xr


def demo(
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FOLDER", help="Keep its table, job and archive there."),
    ] = None,
    synthetic: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Make westwide-sized synthetic data there, and hindcast it."),
    ] = None,
    backend: Backend = "auto",
) -> None:
    """Hindcast the American Fork, Utah, and print the scores."""
    from gpuens.products.text.runs import run_summary
    from gpuens.products.text.scores import scores_as_table

    if output and synthetic:
        raise InputError("Give --output or --synthetic, not both.")
    job = copy_demo(output) if output else DEMO_JOB
    if synthetic:
        from gpuens.products.demo.synthetic import write_synthetic

        job = write_synthetic(synthetic)
    kept = job.with_name("hindcast.zarr") if output or synthetic else None
    with progress_display() as progress:
        archive = gpuens.hindcast(job, kept, backend=backend, progress=progress)
    print(run_summary(archive, str(kept or "Demo")), end="\n\n")
    print(scores_as_table(gpuens.verify(archive)))


def hindcast(
    job: JobFile,
    output: Output,
    target: Target = None,
    units: Units = None,
    method: Method = None,
    validation: Validation = None,
    members: Members = None,
    seed: Seed = None,
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    year_block: YearBlock = None,
    overwrite: Overwrite = False,
    dry_run: DryRun = False,
    verify: Annotated[bool, Option("--verify", help="Print the scores too.")] = False,
) -> None:
    """Replay a method over past years into a Zarr archive. Run it again to resume or repair."""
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
            dry_run=dry_run,
            progress=progress,
        )
    print_run(archive, output)
    if verify:
        from gpuens.products.text.scores import scores_as_table

        print(f"\n{scores_as_table(gpuens.verify(output, workers=workers, scheduler=scheduler))}")
    raise Exit(_exit_status(archive))


def forecast(
    job: JobFile,
    year: WaterYear = None,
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
    from gpuens.products.text.forecasts import outlook_as_json, outlook_as_text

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
    raise Exit(_exit_status(outlook))


def guidance(
    job: JobFile,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FOLDER", help="For the page and the workbooks.")
    ],
    year: WaterYear = None,
    issue: LastIssue = None,
    official: Official = None,
    png: PngFolder = None,
    target: Target = None,
    units: Units = None,
    method: Method = None,
    members: Members = None,
    seed: Seed = None,
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Forecast each day of the year to date, with each site's plots, workbook and trend."""
    from gpuens.products.text.forecasts import guidance_as_json, guidance_as_text

    with progress_display() as progress:
        result = gpuens.guidance(
            job,
            output,
            year=year,
            issue=issue,
            official=official,
            png=png,
            target=target,
            units=units,
            method=method,
            members=members,
            seed=seed,
            backend=backend,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
    wrote = f"Wrote {output / 'index.html'}, with the summary and workbooks beside it."
    print(guidance_as_json(result) if as_json else f"{guidance_as_text(result)}\n{wrote}")
    raise Exit(_exit_status(result))


def status(
    archive: Archive,
    check: Annotated[
        bool, Option("--check", help="Read every file, and hold it to its checksum.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show an archive's progress, failures, timings and provenance."""
    from gpuens.products.text.runs import status_as_json, status_as_text

    found = gpuens.status(archive, check=check)
    print(status_as_json(found) if as_json else status_as_text(found, archive))
    raise Exit(1 if found.attrs["state"] == "damaged" else 0)


def print_run(result: "xr.Dataset", place: str) -> None:
    """A dry run ends the command here."""
    from gpuens.products.text.runs import estimate_as_text, lacks_room, run_summary

    if "tasks_left" in result:
        print(estimate_as_text(result, place))
        raise Exit(2 if lacks_room(result) else 0)
    print(run_summary(result, place))


def _exit_status(archive: "xr.Dataset") -> int:
    return 0 if archive.attrs["failed_sites"] == "{}" else 1
