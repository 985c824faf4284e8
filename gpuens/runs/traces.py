"""`gpuens.traces`, and its tasks: each has every site, and some of the years and members."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike

import numpy as np
import xarray as xr

from gpuens.archive.layout import TaskArray, trace_arrays, trace_labels
from gpuens.archive.size import forecast_bytes
from gpuens.archive.tiling import Block, plan_member_tiling
from gpuens.backends.base import Backend
from gpuens.data.calendar import JANUARY, issue_month_position, month_position
from gpuens.data.job import JobSource, JobSpec, Traces, is_job, source_name
from gpuens.data.quality.outages import Outage, log_outages, outages_as_json
from gpuens.data.units import VOLUME
from gpuens.errors import InputError, format_list
from gpuens.models.base import Method
from gpuens.models.custom import UserFunction
from gpuens.predictors.feeds import Feeds
from gpuens.predictors.folds import make_folds
from gpuens.predictors.issue_dates import issues_reached
from gpuens.runs.hindcast import inputs_and_config
from gpuens.runs.resume import provenance
from gpuens.runs.runner import ExecutionOptions, job_and_method, run_job
from gpuens.runs.tasks import BlockResult, Plan
from gpuens.runs.unused_keys import log_keys_for_other_runs
from gpuens.simulation.basin import (
    SEASON_EDGES,
    Basin,
    index_gauge,
    read_basin,
    with_shared_stations,
)
from gpuens.simulation.trace_model import fit_fold_hmms, fit_trace_model
from gpuens.simulation.traces import TraceBlock, initial_storage, month_axis, place_counts

log = logging.getLogger(__name__)


def traces(
    job: JobSource,
    output: str | PathLike[str] | None = None,
    *,
    year: int | None = None,
    months: int | None = None,
    method: str | UserFunction | None = None,
    validation: str | None = None,
    members: int | None = None,
    seed: int | None = None,
    backend: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    year_block: int | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Make ensembles of monthly flow at a basin's sites, and run them through its reservoirs.

    They are hindcast over the job's years or, with a `year`, forecast for it from those before.

    Parameters
    ----------
    job : str, path or dict
        A TOML job file, or a dictionary with the same keys. It needs `monthly` flows, and no
        `seasonal` ones. Where the sites' table has a `downstream` column, the flows are
        intervening ones. Each site's season must lie within January to September. The issue dates
        must be firsts of a month, from October to the last month of the season that ends first.
    output : str or path, optional
        The archive's folder or `s3://` URL. The same call resumes an unfinished archive, and
        repairs a damaged one. By default the work is done in this process and kept in memory,
        up to 4 GB of members.
    year : int, optional
        The one water year to forecast. By default all of the job's years are hindcast.
    months : int, optional
        The length of a trace from its issue date, 1 to 240. By default the job's, or 32.
    method : str or callable, optional
        What forecasts the seasonal volumes: a method as for `hindcast`. By default the job's, or
        "blend".
    validation : {"loo", "retroactive"}, optional
        Learn from all years that the trace does not run into, or from earlier years only. By
        default "retroactive" with a `year`, and otherwise the job's, or "loo".
    members : int, optional
        The size of each ensemble, from 1 to 1,000,000. By default the job's, or 1,000.
    seed : int, optional
        The seed of all random draws, 0 or more. By default the job's, or 0.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        What computes: a GPU, the compiled CPU kernels, or plain NumPy. They agree to rounding.
        "auto" uses the CPU, and any GPUs as well if the job is long enough to gain by them. Its
        last bits may then differ from run to run: name a back end to have them repeat.
    workers : int, optional
        How many tasks run at once on this machine, or the number of Slurm jobs. By default there
        is up to one for each core, or under "cuda" four for each GPU, and Slurm gets one job.
    scheduler : str, optional
        The address of a running Dask scheduler, which excludes `workers`, or "slurm". Either
        needs an `output` that every worker can see.
    year_block : int, optional
        The number of years in one task, 1 or more. By default it is chosen from the job's size.
    overwrite : bool, default False
        Replace an archive that is at `output`, instead of resuming it. A folder that is not a
        gpuens archive is never replaced.
    dry_run : bool, default False
        Write nothing, and return the estimates that `hindcast` describes.
    progress : callable, optional
        Called as `progress(done, total)` with numbers of tasks, at the start and after each.

    Returns
    -------
    xarray.Dataset
        The archive, in kaf and feet. The traces have a dimension of places, followed by `issue`,
        `year`, `month` and `member`. `month` has labels such as "Y1-04", which is April of the
        water year of issue; a trace is NaN outside its own months.

        - By `site`: `volume`, the whole natural flow, and in a network also `intervening`.
        - By `gauge`, if the job has any: `unregulated`.
        - By `reservoir`, if the job has any: `inflow`, `release`, `spill`, `evaporation`, and
          the `storage` and `elevation` at the month's end.

        On (issue, year, member) are `index_volume`, the seasonal volume summed over the sites;
        `donor_year`, the year whose monthly pattern the trace begins with; and `status`, which is
        0 unless climatology stood in for the method at some site. `site_status` adds the dimension
        `site`, and both have the codes of `hindcast`. With 8, a site's forecast raised an error,
        and there are no traces for that issue date and year.

        `observed` (site, year, month) has the outcomes, and `in_training` (year, record_year) the
        folds. `record`, for `volume`, and `NAME_record` have the history, on (place, record_year,
        month_of_year). The attributes are those of `hindcast`.

    Raises
    ------
    InputError
        If the job does not suit traces, a fold has under 15 whole years, or a reservoir has no
        storage to start from; and wherever `hindcast` raises it.
    RunError
        If the store, the scheduler or the workers fail, or the method fails throughout.

    Notes
    -----
    Trace k has member k of each site's own seasonal forecast. Those volumes are split into months
    by the pattern of one donor year, in which the whole basin had a similar volume. Later calendar
    years are drawn from a hidden Markov model of the basin's yearly totals, and are split among
    sites and months by further donors.

    With `index_gauge = true` under the job's `[traces]`, the method forecasts only the sum of the
    sites, and the donor splits that among the sites too, as in Bracken (2011).

    Examples
    --------
    >>> import gpuens, numpy, pandas
    >>> index = pandas.MultiIndex.from_product(
    ...     [["creek"], range(1980, 2021), range(1, 13)], names=["site_id", "year", "month"]
    ... )
    >>> flow = numpy.random.default_rng(0).gamma(4, 5, len(index))
    >>> pandas.DataFrame({"volume_kaf": flow}, index).to_csv("monthly.csv")
    >>> job = {"data": {"monthly": "monthly.csv"}, "hindcast": {"issues": ["04-01"]}}
    >>> archive = gpuens.traces(job, year=2020, months=8, members=50)
    >>> dict(archive.volume.sizes)
    {'site': 1, 'issue': 1, 'year': 1, 'month': 8, 'member': 50}
    >>> archive.month.values[[0, -1]].tolist()
    ['Y1-04', 'Y2-11']
    """
    if not is_job(job):
        raise InputError(f"{job}: traces need a job file that ends in .toml, with 'monthly' flows.")
    settings: dict[str, object] = {"validation": validation, "members": members, "seed": seed}
    if year is not None:
        settings |= {"years": [year, year], "validation": validation or "retroactive"}
    spec, chosen = job_and_method(job, method, {}, settings, traces={"months": months})
    _check_job_suits_traces(spec, source_name(job))
    log_keys_for_other_runs("traces", spec, chosen)
    options = ExecutionOptions(
        output=output,
        backend=backend,
        workers=workers,
        scheduler=scheduler,
        year_block=year_block,
        overwrite=overwrite,
        progress=progress,
        dry_run=dry_run,
    )
    return run_job(spec, chosen, options, plan_traces)


def plan_traces(job: JobSpec, records: xr.Dataset, method: Method, year_block: int | None) -> Plan:
    """Read the basin, fit each fold's trace model, and cut the archive into tasks."""
    settings, members = job.traces or Traces(), job.hindcast.members
    _check_seasons(job, settings, records)
    basin, digests, _ = read_basin(job, settings, records)
    months = month_axis(job.issues, settings.months)
    held_out_years = math.ceil((months[-1] + 1) / 12)  # every water year that the traces run into
    by_site = not settings.index_gauge
    points = with_shared_stations(records) if by_site else index_gauge(records, job.series)
    inputs, config = inputs_and_config(job, points, method, held_out_years)
    years = config.forecast_years
    folds = make_folds(inputs, job.hindcast, years, years, held_out_years)
    train = np.asarray(folds.train.any(axis=0))  # (fold, year): what any site may learn from
    hmms = fit_fold_hmms(basin, train, settings, basin.years[years])
    trace_models = [
        fit_trace_model(basin, fold_train, years.start + fold, hmms[fold], settings.disaggregation)
        for fold, fold_train in enumerate(train)
    ]
    _check_initial_storage(basin, years, job.issues, str(settings.reservoirs))
    outages = _warn_of_late_data(job, records)
    whole = TraceBlock(
        inputs=inputs,
        by_site=by_site,
        config=config,
        kaf=VOLUME[records.attrs["units"]],
        basin=basin,
        trace_model=trace_models,
        months=settings.months,
        years=slice(0, len(train)),
        members=slice(0, members),
    )
    values = sum(place_counts(basin).values()) * len(job.issues) * len(months)
    sha256 = records.attrs["sha256"] | {
        f"traces.{name}": digest for name, digest in digests.items()
    }
    return TracePlan(
        config,
        trace_labels(records, basin, job.issues, years, months, members, train),
        plan_member_tiling(len(basin.sites), len(train), members, values, year_block),
        provenance(job, records.assign_attrs(sha256=sha256), method.fingerprint())
        | {"outages": outages_as_json(outages)},
        whole,
    )


@dataclass(frozen=True)
class TracePlan(Plan):
    """The plan of a run of traces. Each task computes a part of the one block `whole`."""

    whole: TraceBlock

    def arrays(self) -> dict[str, TaskArray]:
        return trace_arrays(self.labels, self.whole.basin, self.tiling)

    def work(self, block: Block) -> Callable[[Backend], BlockResult]:
        part = replace(
            self.whole,
            trace_model=self.whole.trace_model[block.years],
            years=block.years,
            members=block.members or self.whole.members,
        )
        return partial(_trace_block, part)

    def block_bytes(self, block: Block) -> float:
        members = block.members or self.whole.members
        series = sum(place_counts(self.whole.basin).values())
        values = series * self.whole.months * (members.stop - members.start)
        return forecast_bytes(
            self.labels.sizes["issue"] * block.year_count, values, compressed=True
        )


def _trace_block(block: TraceBlock, backend: Backend) -> BlockResult:
    variables, failures = block.compute(backend)
    # A forecast's status is counted once, by the block that has its first member.
    counted_members = 1 if block.members.start == 0 else 0
    status = variables["site_status"][..., :counted_members]
    return BlockResult(variables, status.reshape(len(status), -1), failures)


def _check_job_suits_traces(job: JobSpec, name: str) -> None:
    if not job.data.monthly:
        raise InputError(f"{name}: traces need 'monthly' flows.")
    if job.data.seasonal:
        raise InputError(
            f"{name}: traces sum their seasons from 'monthly', so leave out 'seasonal'."
        )
    if job.hindcast.validation == "drop10":
        raise InputError(f"{name}: traces are validated by loo or retroactive.")
    if job.hindcast.keep_bits:
        raise InputError(f"{name}: traces take no 'keep_bits', since their parts must add up.")


def _check_seasons(job: JobSpec, settings: Traces, records: xr.Dataset) -> None:
    """Raise unless the sites' seasons and the issue dates suit traces."""
    first, last = (month_position(records[edge]) for edge in SEASON_EDGES)
    if first.min() < JANUARY:
        site = records.indexes["site"][int(first.argmin())]
        raise InputError(f"For traces, the season of {site} must lie within January to September.")
    for issue in (*job.issues, *settings.early):
        if not issue.endswith("-01") or issue not in job.issues:
            raise InputError(
                f"Traces cannot start on {issue}: they start on the job's issue dates, which must "
                "be firsts of a month."
            )
        if issue_month_position(issue) > last.min():
            site = records.indexes["site"][int(last.argmin())]
            raise InputError(f"Traces cannot start on {issue}: the season of {site} is over.")


def _warn_of_late_data(job: JobSpec, records: xr.Dataset) -> list[Outage]:
    """Say which issue dates of the last year lie beyond the records. Also return its outages."""
    year = records.attrs["forecast_years"][-1]
    reached = issues_reached(records, job, year)
    if early := [issue for issue in job.issues if issue not in reached]:
        log.warning(
            f"The data for {year} do not yet reach {format_list(early, 4)}. Traces from then rest "
            "on older data, or on climatology."
        )
    log_outages(outages := Feeds.of(records, job, year).outages())
    return outages


def _check_initial_storage(basin: Basin, years: slice, issues: tuple[str, ...], file: str) -> None:
    """Raise unless every reservoir has a storage to start from, on every issue date."""
    if not basin.network:
        return
    for position in range(years.start, years.stop):
        for issue in issues:
            unknown = np.isnan(initial_storage(basin, position, issue))
            if unknown.any():
                name = list(basin.network.reservoirs)[int(unknown.argmax())]
                raise InputError(
                    f"{file}: {name} has no recorded storage on the eve of {issue} in water year "
                    f"{basin.years[position]}. Give its 'initial_elevation', or other 'years'."
                )
