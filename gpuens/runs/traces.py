"""`gpuens.traces`, and its tasks: each has every site, and some of the years and members."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike

import numpy as np
import xarray as xr

from gpuens.archive.layout import TaskArray, trace_arrays, trace_labels
from gpuens.archive.tiling import MEMBER_BYTES, Block, plan_member_tiling
from gpuens.backends.base import Backend
from gpuens.data.calendar import JANUARY, issue_month_position, month_position
from gpuens.data.job import JobSource, JobSpec, Traces, source_name
from gpuens.data.units import VOLUME
from gpuens.errors import InputError
from gpuens.models.base import Method
from gpuens.models.custom import UserFunction
from gpuens.predictors.folds import make_folds
from gpuens.runs.hindcast import inputs_and_config
from gpuens.runs.resume import provenance
from gpuens.runs.runner import ExecutionOptions, job_and_method, run_job
from gpuens.runs.tasks import STORED_SHARE, Computed, Plan
from gpuens.simulation.basin import Basin, index_gauge, read_basin
from gpuens.simulation.trace_model import fit_fold_hmms, fit_trace_model
from gpuens.simulation.traces import TraceBlock, initial_storage, month_axis, place_counts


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
    """Make monthly traces at a job's sites and reservoirs, `months` ahead from each issue date.

    They are hindcast over the job's years or, with a `year`, forecast for it from those before.
    The job's `monthly` flows are intervening ones. The other arguments are those of `hindcast`.
    """
    settings: dict[str, object] = {"validation": validation, "members": members, "seed": seed}
    if year is not None:
        settings |= {"years": [year, year], "validation": validation or "retroactive"}
    loaded, chosen = job_and_method(job, method, {}, settings, traces={"months": months})
    faults = {
        "traces need 'monthly' flows": not loaded.data.monthly,
        "traces sum their seasons from 'monthly', so leave out 'seasonal'": loaded.data.seasonal,
        "traces are validated by loo or retroactive": loaded.hindcast.validation == "drop10",
        "traces take no 'keep_bits', since their parts must add up": loaded.hindcast.keep_bits,
    }
    if found := [fault for fault, is_found in faults.items() if is_found]:
        raise InputError(f"{source_name(job)}: {found[0]}.")
    options = ExecutionOptions(
        output, backend, workers, scheduler, year_block, overwrite, progress, dry_run
    )
    return run_job(loaded, chosen, options, plan_traces)


@dataclass(frozen=True)
class TracePlan(Plan):
    whole: TraceBlock

    def arrays(self) -> dict[str, TaskArray]:
        return trace_arrays(self.labels, self.whole.basin)

    def work(self, block: Block) -> Callable[[Backend], Computed]:
        trace_model, members = (
            self.whole.trace_model[block.years],
            block.members or self.whole.members,
        )
        return partial(
            _trace_block,
            replace(self.whole, trace_model=trace_model, years=block.years, members=members),
        )

    def compressed_bytes(self, block: Block) -> float:
        places, traces = (
            sum(place_counts(self.whole.basin).values()),
            block.size / self.tiling.sites,
        )
        return (
            traces
            * places
            * self.labels.sizes["issue"]
            * self.whole.months
            * MEMBER_BYTES
            * STORED_SHARE
        )


def _trace_block(block: TraceBlock, backend: Backend) -> Computed:
    variables = block.compute(backend)
    counted_once = variables["status"][..., : int(block.members.start == 0)].reshape(1, -1)
    return Computed(variables, np.repeat(counted_once, len(block.basin.sites), axis=0))


def plan_traces(job: JobSpec, records: xr.Dataset, method: Method, year_block: int | None) -> Plan:
    settings, members = job.traces or Traces(), job.hindcast.members
    season = _season(job, settings, records)
    basin, digests = read_basin(job, settings, records)
    index, config = inputs_and_config(job, index_gauge(records), method)
    months, years = month_axis(job.issues, settings.months), config.forecast_years
    config = replace(config, held_out_years=math.ceil((months[-1] + 1) / 12))
    train = make_folds(index, job.hindcast, years, years, config.held_out_years).train[0]
    models = fit_fold_hmms(basin, train, settings, basin.years[years])
    trace_model = [
        fit_trace_model(
            basin, own, years.start + fold, models[fold], season, settings.disaggregation
        )
        for fold, own in enumerate(train)
    ]
    _check_initial_storage(basin, years, job.issues, str(settings.reservoirs))
    kaf, all_years = VOLUME[records.attrs["units"]], slice(0, len(train))
    whole = TraceBlock(
        index,
        config,
        kaf,
        basin,
        trace_model,
        settings.months,
        season.start,
        all_years,
        slice(0, members),
    )
    values = sum(place_counts(basin).values()) * len(job.issues) * len(months)
    hashes = records.attrs["sha256"] | {
        f"traces.{name}": digest for name, digest in digests.items()
    }
    return TracePlan(
        config,
        trace_labels(records, basin, job.issues, years, months, members, train),
        plan_member_tiling(len(basin.sites), len(train), members, values, year_block),
        provenance(job, records.assign_attrs(sha256=hashes), method.fingerprint()),
        whole,
    )


def _season(job: JobSpec, settings: Traces, records: xr.Dataset) -> slice:
    """In months from October, once the job is known to suit traces."""
    first, last = (int(month_position(records[edge][0])) for edge in ("season_start", "season_end"))
    if first < JANUARY:
        raise InputError("For traces, the season must lie within January to September.")
    for issue in (*job.issues, *settings.early):
        if (
            not issue.endswith("-01")
            or issue_month_position(issue) > first
            or issue not in job.issues
        ):
            raise InputError(
                f"Traces cannot start on {issue}: they start on the job's issue dates, which must "
                "be firsts of a month, from October to the season's start."
            )
    return slice(first, last + 1)


def _check_initial_storage(basin: Basin, years: slice, issues: tuple[str, ...], file: str) -> None:
    for position in range(years.start, years.stop) if basin.network else ():
        for issue in issues:
            if np.isnan(storage := initial_storage(basin, position, issue)).any() and basin.network:
                name = list(basin.network.reservoirs)[int(np.isnan(storage).argmax())]
                raise InputError(
                    f"{file}: {name} has no recorded storage on the eve of {issue} in water year "
                    f"{basin.years[position]}. Give its 'initial_elevation', or other 'years'."
                )
