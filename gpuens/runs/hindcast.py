"""`gpuens.hindcast`, and its tasks: each a batch of sites × a block of years."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Self

import numpy as np
import xarray as xr

from gpuens.archive.layout import TaskArray, hindcast_arrays, hindcast_labels
from gpuens.archive.shards import ENTRY_BYTES
from gpuens.archive.size import MEMBER_BYTES, forecast_bytes
from gpuens.archive.tiling import Block, Tiling, plan_tiling
from gpuens.archive.write import rounded_to_bits
from gpuens.backends.base import Backend, Floats, Integers
from gpuens.data.job import JobSource, JobSpec
from gpuens.data.quality.outages import log_outages, outages_as_json
from gpuens.models.base import Method
from gpuens.models.custom import UserFunction
from gpuens.models.ensemble import RunConfig, compute_isolating_failures
from gpuens.models.variables import VARIABLES, extra_sizes
from gpuens.predictors.feeds import Feeds
from gpuens.predictors.folds import DROPPED_SHARE
from gpuens.predictors.inputs import Inputs
from gpuens.predictors.issue_dates import inputs_as_of_issues
from gpuens.predictors.past_outcomes import report_past_outcomes
from gpuens.predictors.region import pool_correlations
from gpuens.predictors.target_copies import warn_of_target_copies
from gpuens.runs.resume import provenance
from gpuens.runs.runner import ExecutionOptions, job_and_method, run_job
from gpuens.runs.tasks import BlockResult, Plan
from gpuens.runs.unused_keys import log_keys_for_other_runs

log = logging.getLogger(__name__)


def hindcast(
    job: JobSource,
    output: str | PathLike[str] | None = None,
    *,
    target: str | None = None,
    units: str | None = None,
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
    """Replay a forecast method over past years, and return the archive of ensembles.

    Each site, issue date and year gets an ensemble of seasonal volumes. Its model is fitted to a
    fold of training years that leaves that year out, from predictors known before the issue date.

    The m members are the (i + 1/2) / m quantiles of the forecast, with no sampling noise. They are
    ordered so that each is one scenario at all sites and issue dates of a year, and so can be
    summed over sites. They do not depend on the workers or the size of the tasks.

    Parameters
    ----------
    job : str, path or dict
        A TOML job file, a dictionary with the same keys, or a table with a row for each year.
    output : str or path, optional
        The archive's folder or `s3://` URL. The same call resumes an unfinished archive, and
        repairs a damaged one. By default the work is done in this process and kept in memory,
        up to 4 GB of members.
    target : str, optional
        The column to forecast, in place of the job's. It is required if `job` is a table.
    units : str, optional
        The target's unit, such as "kaf", if neither the job nor the column's name gives it.
    method : str or callable, optional
        The forecast method. By default the job's, or "blend".

        - "blend": a weighted average of ridge regressions on subsets of the predictors.
        - "knn": one local regression, with the residuals of the nearest years (Grantz, 2003).
        - "multimodel": local regressions near the best by generalized cross-validation
          (Bracken, 2011).
        - "zscore": the NRCS's Z-score regression.
        - "pcr": principal components regression, after Garen (1992).
        - "ols": multiple linear regression.
        - "portland", "salt_lake_city", "kansas_city", "fear": the ways to set error bounds that
          Huber (1990) compares. They need a table of predictors.
        - "climatology": the training years' outcomes.
        - A name that another package registers under the entry point `gpuens.methods`.
        - A `function(x, y, at, random)` that returns 1 to 10,000 equally likely outcomes. `x` is
          (years, predictors), standardized; `y` is the volume still to come in those years; `at`
          is (1, predictors); and `random` is a seeded NumPy generator.
    validation : {"loo", "drop10", "retroactive"}, optional
        Which years a forecast learns from. By default the job's, or "loo".

        - "loo": all other years (leave-one-out cross-validation).
        - "drop10": those left after a random tenth is dropped, for each of the job's `repeats`.
        - "retroactive": earlier years only.
    members : int, optional
        The size of each ensemble, from 1 to 1,000,000. By default the job's, or 1,000.
    seed : int, optional
        The seed of the members' order, and of the years that "drop10" drops, 0 or more. By
        default the job's, or 0.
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
        Write nothing, but time a few tasks and return estimates for the whole run.
    progress : callable, optional
        Called as `progress(done, total)` with numbers of tasks, at the start and after each.

    Returns
    -------
    xarray.Dataset
        The archive, read lazily if it has an `output`. Every forecast variable has the dimensions
        `site` (the ID, as text), `issue` ("MM-DD") and `year` (the water year), and under
        "drop10" also `repeat`. Any further dimensions are in parentheses:

        - `volume` (member): the ensemble, in the target's units; NaN where there is no forecast.
          Its attributes `sampling` ("even_quantiles") and `ensemble_size` say how it was made.
        - `point`: the method's central forecast.
        - `bounds` (bound): the method's own 0.1 and 0.9 quantiles, for "ols" and Huber's methods.
        - `status`: 0 if the method made the forecast. Climatology stands in for it with 1 (under
          10 training years), 2 (no usable predictor), 3 (no model could be fitted) or 7 (half of
          the stations are missing). There is no forecast with 4 (under 3 training years), 5 (the
          season is over), 6 (not held out in this repeat) or 8 (it raised an error).
        - `in_training` (record_year): whether the fold could learn from each year of the record.
        - `training_size`: the number of years that the model was fitted to.
        - `span`, `degree`: those of the local regression with the most weight.
        - `predictor_weight` (predictor): the weight of the models that use each predictor.
        - `station_weight` (element, slot): each station's share of the snow or precipitation
          index, in a job with stations. The coordinate `station` (site, slot) has their IDs.
        - `box` (searched, edge): the edges of each climate box that the fold searched for.

        The outcomes are `observed` (site, year) and, for the training years too, `record`
        (site, record_year). Coordinates on `site` give `season_start` and `season_end` and, where
        known, `site_name`, `latitude`, `longitude` and `elevation`.

        The attributes include `title`, `method`, `validation`, `backend`, `complete`, `history`,
        `gpuens_version` and `format_version`. Eight more hold JSON: `job`, `input_sha256`,
        `screened`, `quality_flags` (each fault in a record, with its place, date and cause),
        `outages` (the usual inputs that the last year lacks, as in `forecast`), `status_counts`,
        `backend_blocks` (the sites and years that each back end made), and `failed_sites`, which
        has the cause and the years for each site where a forecast raised an error. Only those
        forecasts are missing, and a rerun tries them again.

        A dry run returns the scalars `tasks`, `tasks_left`, `archive_bytes`, `bytes_left`,
        `free_bytes`, `worker_bytes` (the peak memory of a process that runs tasks), `workers` and
        `seconds`.

    Raises
    ------
    InputError
        If the job, its data or an argument is at fault; if `output` holds something other than
        this job's archive, or another run is writing to it; or if the result would not fit.
    RunError
        If the store, the scheduler or the workers fail, or the method fails at every site.
        Finished tasks are kept.

    Examples
    --------
    >>> import gpuens, pandas
    >>> snow = [12, 30, 18, 25, 9, 21, 33, 15, 27, 11, 24, 19, 29, 14, 22]
    >>> flow = [52, 81, 43, 88, 30, 49, 99, 61, 66, 28, 75, 67, 96, 35, 70]
    >>> table = pandas.DataFrame({"year": range(2001, 2016), "swe": snow, "flow_kaf": flow})
    >>> table.to_csv("creek.csv", index=False)
    >>> archive = gpuens.hindcast("creek.csv", target="flow_kaf", method="ols", members=500)
    >>> dict(archive.volume.sizes)
    {'site': 1, 'issue': 1, 'year': 15, 'member': 500}
    >>> last = archive.sel(year=2015)  # forecast from the other 14 years
    >>> round(last.point.item(), 1), last.observed.item(), last.training_size.item()
    (66.3, 70.0, 14)
    """
    settings = {"validation": validation, "members": members, "seed": seed}
    spec, chosen = job_and_method(job, method, {"target": target, "units": units}, settings)
    log_keys_for_other_runs("hindcast", spec, chosen)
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
    return run_job(spec, chosen, options, plan_hindcast)


def plan_hindcast(
    job: JobSpec,
    records: xr.Dataset,
    method: Method,
    year_block: int | None,
    *,
    for_guidance: bool = False,
) -> HindcastPlan:
    """Lay out a hindcast's archive, and cut it into tasks.

    A plan `for_guidance` keeps no stations' weights, and draws members for its last year alone.
    It marks the trends that outages leave unknown, and logs only the outages that have not ended.
    """
    inputs, config = inputs_and_config(job, records, method)
    if for_guidance:
        sizes = config.extra_sizes | {"element": 0}
        config = replace(config, extra_sizes=sizes, draws_last_year_only=True)
    labels = hindcast_labels(records, inputs, config)
    tiling = _tiling(inputs, config, year_block, for_gpus=False)
    feeds = Feeds.of(records, job, records.attrs["forecast_years"][-1])
    outages = feeds.outages()
    log_outages(feeds.still_out(outages) if for_guidance else outages)
    if for_guidance:
        labels["is_trend_unknown"] = ("site", "issue"), feeds.is_trend_unknown()
    attributes = provenance(job, records, method.fingerprint())
    attributes |= {
        "outages": outages_as_json(outages),
        "data_end": records.attrs.get("data_end", ""),
    }
    return HindcastPlan(config, labels, tiling, attributes, inputs, year_block)


def _tiling(inputs: Inputs, config: RunConfig, year_block: int | None, *, for_gpus: bool) -> Tiling:
    """Size the tasks by all that they hold. With few members, the other variables are most."""
    sizes, years = config.extra_sizes, len(inputs.years[config.forecast_years])
    in_a_row = sizes["member"] + sizes["element"] * sizes["slot"]
    rows = _folds_a_year(config, np.array(years)).item()
    rows /= years if config.draws_last_year_only else 1
    in_a_cell = (
        sizes["record_year"] / MEMBER_BYTES + sizes["predictor"] + len(VARIABLES)
    )  # or fewer
    values = len(inputs.issues) * (rows * in_a_row + math.prod(config.repeat_shape) * in_a_cell)
    return plan_tiling(
        len(inputs.sites),
        years,
        math.ceil(values),
        year_block,
        has_repeats=bool(config.repeat_shape),
        for_gpus=for_gpus,
    )


def _folds_a_year(config: RunConfig, years: Integers) -> Floats:
    """Count how often each year is forecast, on average, at sites that have so many outcomes."""
    if not config.repeat_shape:
        return np.ones(years.shape)
    dropped = np.maximum(np.floor(DROPPED_SHARE * years + 0.5), 1)
    return np.asarray(config.settings.repeats * dropped / np.maximum(years, 1))


def method_inputs(job: JobSpec, records: xr.Dataset, method: Method) -> Inputs:
    """Gather what a method is given on each issue date, and raise if it cannot use that."""
    inputs = inputs_as_of_issues(
        records, job, searches_days=method.searches_days, winter_flow=method.takes_winter_flow
    )
    method.check(inputs)
    warn_of_target_copies(records, job)
    if job.hindcast.validation != "retroactive":  # which trains on nothing after a held-out year
        report_past_outcomes(inputs)
    return inputs


def inputs_and_config(
    job: JobSpec, records: xr.Dataset, method: Method, held_out_years: int = 1
) -> tuple[Inputs, RunConfig]:
    """Gather what is known on each issue date, and the settings that all tasks share."""
    inputs = method_inputs(job, records, method)
    first, last = (int(year - inputs.years[0]) for year in records.attrs["forecast_years"])
    sizes = extra_sizes(inputs, job.hindcast.members, method.states_bounds)
    config = RunConfig(method, job.hindcast, slice(first, last + 1), sizes, held_out_years)
    if method.learns_from_region and job.region:
        pooled = pool_correlations(inputs, records, job, config.forecast_years, held_out_years)
        inputs = replace(inputs, region=pooled)
    return inputs, config


@dataclass(frozen=True)
class HindcastPlan(Plan):
    """The plan of a hindcast. Each task is given the inputs of its own sites alone."""

    inputs: Inputs
    year_block: int | None  # as the user asked

    def for_gpus(self) -> Self:
        tiling = _tiling(self.inputs, self.config, self.year_block, for_gpus=True)
        return replace(self, tiling=tiling)

    def arrays(self) -> dict[str, TaskArray]:
        return hindcast_arrays(self.labels, self.config, self.tiling)

    def work(self, block: Block) -> Callable[[Backend], BlockResult]:
        return partial(hindcast_block, self.inputs.for_sites(block.sites), block.years, self.config)

    def block_bytes(self, block: Block) -> float:
        """Estimate from the forecasts that can be made, since blank chunks are not stored."""
        config, inputs, sites = self.config, self.inputs, block.sites
        has_outcome = ~np.isnan(inputs.outcome[sites])
        is_open = inputs.season_open[sites] & has_outcome.any(axis=1, keepdims=True)
        observed = has_outcome[:, config.forecast_years]
        padded = block.year_count + -block.year_count % self.tiling.year_chunk
        years = observed[:, block.years].sum(axis=1) if config.repeat_shape else padded
        folds = years * _folds_a_year(config, observed.sum(axis=1))  # (site,)
        if bits := config.settings.keep_bits:
            issues, stations = is_open.sum(axis=1), (inputs.site_station[sites] >= 0).sum(axis=1)
        else:  # a chunk's missing values take as much room as the others
            issues, stations = is_open.any(axis=1) * len(inputs.issues), config.extra_sizes["slot"]
        forecasts = forecast_bytes(
            float((folds * issues).sum()),
            config.settings.members,
            compressed=bool(bits),
            keep_bits=bits,
            station_weights=config.extra_sizes["element"] * float(np.mean(stations)),
        )
        shards = (array for array in self.formats.values() if array.in_rows)
        return forecasts + ENTRY_BYTES * sum(math.prod(array.chunk_grid) for array in shards)


def hindcast_block(
    inputs: Inputs, years: slice, config: RunConfig, backend: Backend
) -> BlockResult:
    """Compute a task's forecasts, with the members rounded as the job asks."""
    forecasts = compute_isolating_failures(inputs, years, config, backend)
    if bits := config.settings.keep_bits:
        members = forecasts.rows["volume"].values
        members[:] = rounded_to_bits(members, bits)
    status = forecasts.variables["status"].reshape(len(inputs.sites), -1)
    return BlockResult(forecasts.variables, status, forecasts.failures, forecasts.rows)
