"""Traces at the 20 Colorado nodes: against a loop over traces, and with ten times as many."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common.figures import Figure
from benchmarks.common.jobs import real_data
from benchmarks.common.measuring import best_seconds, one_core, run_command
from gpuens.backends.select import choose_backend
from gpuens.data.load import read_records
from gpuens.runs.runner import job_and_method
from gpuens.runs.traces import TracePlan, plan_traces
from gpuens.simulation import hmm
from gpuens.simulation.basin import Basin
from gpuens.simulation.trace_model import Donors, TraceModel
from gpuens.simulation.traces import TraceBlock

EXAMPLE = Path(__file__).parents[1] / "examples" / "colorado"
TRACES = 10_000
JOB = """[data]
sites = "nodes.csv"
monthly = "data/colorado/NaturalFlows1906-2020.xlsx::sheet=InterveningNaturalFlow"
stations = "data/snow/stations.csv"
station_daily = "data/snow/daily.parquet"
[hindcast]
issues = ["01-01"]
years = [2008, 2008]
"""


def plain_loop(
    basin: Basin, trace_model: TraceModel, members: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Draw the same traces from January one at a time, with NumPy inside each.

    `members` is (site, trace). Returns the intervening and natural flows (trace, site, month).
    """
    random, model = np.random.default_rng(0), trace_model.model
    terms = hmm.log_density_terms(model.family, model.means, model.deviations)
    shapes = (model.means / model.deviations) ** 2
    shift, factor = trace_model.correction
    weights = 1 / np.arange(1, round(len(trace_model.donor_years) ** 0.5) + 1)
    weights /= weights.sum()

    first_year = trace_model.season_donors(basin.in_season, by_site=True)

    def split(donors: Donors, total: np.ndarray) -> np.ndarray:
        nearest = np.argsort(np.abs(donors.totals - total.sum()))[: len(weights)]
        donor = random.choice(nearest, p=weights)
        return np.asarray(donors.base[..., donor] + total * donors.shares[..., donor])

    intervening, natural = np.empty((2, members.shape[1], len(basin.sites), 32), np.float32)
    for trace, seasonal in enumerate(members.T):
        years = [split(first_year, seasonal[:, None])[:, 3:]]
        total = years[0].sum()
        log_density = terms[0] + terms[1] * total + terms[2] * np.log(total)
        probabilities = trace_model.prior * np.exp(log_density)
        state = random.choice(len(probabilities), p=probabilities / probabilities.sum())
        for _ in range(2):
            state = random.choice(len(probabilities), p=model.transition[state])
            total = random.gamma(shapes[state], model.means[state] / shapes[state])
            years.append(split(trace_model.out_years, np.array(shift + factor * total)))
        intervening[trace] = np.hstack(years)[:, :32]
        natural[trace] = basin.drains @ intervening[trace]
    return intervening, natural


def _against_a_loop(job_file: Path) -> Iterator[Figure]:
    job, method = job_and_method(job_file, None, {}, {"members": TRACES}, traces={})
    plan, backend = plan_traces(job, read_records(job), method, None), choose_backend("cpu")
    assert isinstance(plan, TracePlan)
    block: TraceBlock = plan.whole
    members = block.seasonal_forecasts(backend)[0][:, 0, 0]
    with one_core():
        ours = best_seconds(lambda: block.one_forecast(backend, "01-01", 0, members), 15)
        loop = best_seconds(lambda: plain_loop(block.basin, block.trace_model[0], members), 3)
    yield Figure("10,000 traces × 20 sites × 32 months", 1e3 * ours, "ms")
    yield Figure("the same, against a loop over traces", loop / ours, "×", at_least=50)
    means = (
        block.one_forecast(backend, "01-01", 0, members)["volume"][-1].mean(axis=-1, dtype=float),
        plain_loop(block.basin, block.trace_model[0], members)[1][:, -1].mean(axis=0, dtype=float),
    )
    yield Figure(
        "largest gap between their monthly means",
        100 * np.abs(means[0] / means[1] - 1).max(),
        "%",
        at_most=3,
    )


def measure(scratch: Path) -> Iterator[Figure]:
    folder = shutil.copytree(EXAMPLE, scratch / "colorado", ignore=shutil.ignore_patterns("data"))
    (folder / "data").symlink_to(real_data())
    (job := folder / "bare.toml").write_text(JOB)
    yield from _against_a_loop(job)
    few, many = (
        run_command(
            "traces", job, "-o", scratch / f"{count}.zarr", "--members", count, "--workers", 1
        )
        for count in (TRACES, 10 * TRACES)
    )
    yield Figure("10,000 traces, the whole command", few.seconds, "s")
    yield Figure("ten times the traces, time", many.seconds / few.seconds, "×", at_most=11)
    yield Figure("10,000 traces, memory", few.client_megabytes, "MB")
    yield Figure("ten times the traces, memory", many.client_megabytes, "MB")
