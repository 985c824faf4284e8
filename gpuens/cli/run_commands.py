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
    Members,
    Method,
    Output,
    Overwrite,
    Scheduler,
    Seed,
    Target,
    Units,
    Workers,
    YearBlock,
)
from gpuens.cli.terminal import progress_display

if TYPE_CHECKING:
    import xarray as xr


def demo(
    synthetic: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Make westwide-sized synthetic data there, and hindcast it."),
    ] = None,
    backend: Backend = "auto",
) -> None:
    """Hindcast the American Fork, Utah, and print the scores."""
    from gpuens.cli.run_output import run_summary
    from gpuens.cli.score_output import scores_as_table

    job, output = Path(gpuens.__file__).parent / "demo" / "american_fork.toml", None
    if synthetic:
        from gpuens.demo.synthetic import write_synthetic

        job, output = write_synthetic(synthetic), synthetic / "hindcast.zarr"
    with progress_display() as progress:
        archive = gpuens.hindcast(job, output, backend=backend, progress=progress)
    print(run_summary(archive, str(output or "Demo")), end="\n\n")
    print(scores_as_table(gpuens.verify(archive)))


def hindcast(
    job: JobFile,
    output: Output,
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
    year_block: YearBlock = None,
    overwrite: Overwrite = False,
    dry_run: DryRun = False,
    verify: Annotated[bool, Option("--verify", help="Print the scores too.")] = False,
) -> None:
    """Replay a method over past years into a Zarr archive. Run it again to resume or repair."""
    from gpuens.cli.run_output import print_run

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
        from gpuens.cli.score_output import scores_as_table

        print(f"\n{scores_as_table(gpuens.verify(output, workers=workers, scheduler=scheduler))}")
    raise Exit(_exit_status(archive))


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
    raise Exit(_exit_status(outlook))


def status(
    archive: Archive,
    check: Annotated[
        bool, Option("--check", help="Read every file, and hold it to its checksum.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Show an archive's progress, failures, timings and provenance."""
    from gpuens.cli.status_output import status_as_json, status_as_text

    found = gpuens.status(archive, check=check)
    print(status_as_json(found) if as_json else status_as_text(found, archive))
    raise Exit(1 if found.attrs["state"] == "damaged" else 0)


def _exit_status(archive: "xr.Dataset") -> int:
    return 0 if archive.attrs["failed_sites"] == "{}" else 1
