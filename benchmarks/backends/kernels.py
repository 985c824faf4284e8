"""The kernels alone, on one core: against R locfit, against NumPy, and against the core's peak."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.measuring import best_seconds, one_core, r_session
from gpuens.backends.cpu import CpuBackend

POINTS, SPANS = 38, np.linspace(0.4, 1, 13)
ROUNDS, TURN_SECONDS = 15, 0.04
CASES, MEMBERS = 400, 1000
R_SCRIPT = Path(__file__).with_name("locfit_rate.R")


def _fitter(predictors: int, degree: int, backend: str, batch: int) -> Callable[[], int]:
    """Return a function that calls `gpuens.local_fit`, and counts the fits that it made.

    As for R, only the fits at the 38 points are counted.
    """
    random = np.random.default_rng(0)
    x, y = random.normal(size=(batch, POINTS, predictors)), random.normal(size=(batch, POINTS))
    fit = partial(gpuens.local_fit, x, y, x[:, :1], span=SPANS, degree=degree, backend=backend)
    return lambda: fit().fitted.size


def seconds_per_fit(predictors: int, degree: int, backend: str, batch: int) -> float:
    """Time one fit of `gpuens.local_fit`, at its best."""
    fit = _fitter(predictors, degree, backend, batch)
    return best_seconds(fit, 7) / batch / len(SPANS) / POINTS


def _one_turn(fit: Callable[[], int]) -> float:
    """Call `fit` until a turn's time is up, and return the seconds for each fit."""
    fits, started = 0, time.perf_counter()
    while (seconds := time.perf_counter() - started) < TURN_SECONDS:
        fits += fit()
    return seconds / fits


def flops_per_fit(predictors: int) -> float:
    """Count the operations in a fit of degree 1 by running sums.

    A multiply-add counts as two. Sorting and look-ups are not counted.
    """
    terms = predictors + 1
    pairs = terms * (terms + 1) // 2
    per_neighbour = 3 * predictors + 2 + 10 * pairs - terms - 4 + 6 * terms - 1
    per_span = 4 * (pairs + terms) + 8 * pairs + terms**3 / 3 + 3 * terms**2 + 15
    return per_neighbour * POINTS / len(SPANS) + per_span


def _peak_flops() -> float:
    """Measure the core's best rate of multiply-adds, in operations a second."""
    rates = []
    for _ in range(5):
        started = time.perf_counter()
        operations = CpuBackend().kernels.multiply_add_loop(50_000_000)
        rates.append(operations / (time.perf_counter() - started))
    return float(max(rates))


def _local_fit(
    predictors: int, degree: int, ask_r: Callable[..., float], peak_flops: float
) -> Iterator[Figure]:
    """Time gpuens and R in short turns, so that a slow spell of the machine falls on both."""
    name = f"local_fit, degree {degree}, p = {predictors}"
    sides = _fitter(predictors, degree, "cpu", 100), lambda: int(ask_r(predictors, degree))
    _, *rounds = ([_one_turn(side) for side in sides] for _ in range(1 + ROUNDS))  # after a warm-up
    cpu, locfit = np.median(rounds, axis=0)
    ratio = np.median([theirs / ours for ours, theirs in rounds])
    numpy = _one_turn(_fitter(predictors, degree, "numpy", 100))
    is_linear = degree == 1
    yield Figure(f"{name}, time per fit", cpu * 1e9, "ns")
    yield Figure(f"{name}, R's time per fit", locfit * 1e9, "ns")
    yield Figure(f"{name}, against R", ratio, "×", at_least=400 if is_linear else 150)
    yield Figure(f"{name}, against numpy", numpy / cpu, "×", at_least=100 if is_linear else None)
    if is_linear:
        yield Figure(f"{name}, of peak", 100 * flops_per_fit(predictors) / cpu / peak_flops, "%")


def measure(scratch: Path) -> Iterator[Figure]:
    with one_core(), r_session(R_SCRIPT) as ask_r:
        peak = _peak_flops()
        yield Figure(f"multiply-add peak ({CpuBackend().detail})", peak / 1e9, "Gflop/s")
        for degree in (1, 2):
            for predictors in (1, 2, 3):
                yield from _local_fit(predictors, degree, ask_r, peak)
