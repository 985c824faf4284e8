"""`gpuens.diagnose_hmm`: hidden Markov models of a yearly record, against AR(1) and the record."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pywt
import xarray as xr

from gpuens.backends.base import Floats
from gpuens.errors import InputError
from gpuens.simulation.autoregression import fit_autoregression
from gpuens.simulation.hmm import HiddenMarkovModel
from gpuens.simulation.hmm_fit import fit_hmm
from gpuens.verification.arithmetic import pearson_correlation
from gpuens.verification.metrics import TERCILES
from gpuens.verification.sources import Location, site_volumes

BASELINE = "AR(1)"
SIMULATIONS = 1200
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
MOMENTS = ["mean", "deviation", "skew", "lag-1 correlation", "least", "most"]
MAX_DROUGHT_YEARS = 15
MORLET = "cmor2.0-0.955"  # Torrence and Compo's, of frequency 6
MIN_YEARS = 30
FORECAST_YEARS, MIN_TRAINING_YEARS = 31, 20
STARTS = ("forecast", "modified")


def diagnose_hmm(
    observed: Location,
    *,
    site: str | None = None,
    target: str | None = None,
    years: Iterable[int] | None = None,
    states: Sequence[int] = (2, 3),
    seed: int = 0,
) -> xr.Dataset:
    """Fit normal and gamma models with each number of `states`, and AR(1), to a site's `years`.

    By `model`, the result has AIC and BIC; quantiles over simulations of the moments, drought
    lengths and wavelet spectrum; and the skill of one-year forecasts of the last 31 years, each
    fitted to the years before it. A drought is a run of years below the record's median.
    """
    volume = site_volumes(observed, site, target, MIN_YEARS)
    if years is not None:
        chosen = list(years)
        volume = volume.sel(record_year=slice(min(chosen, default=0), max(chosen, default=0)))
        volume = volume.where(volume["record_year"].isin(chosen))
    if volume.count() < MIN_YEARS or not states:
        raise InputError(f"It takes {MIN_YEARS} years of record, and a number of states.")
    series = volume.to_numpy()
    ends = np.arange(max(len(series) - FORECAST_YEARS, MIN_TRAINING_YEARS), len(series))
    ends = ends[~np.isnan(series[ends] + series[ends - 1])]
    # Each fold ends at the right edge, with a gap before it.
    folds = np.array([np.r_[np.full(len(series) - end, np.nan), series[:end]] for end in ends])
    kinds: list[Any] = ["normal", "gamma"] if volume.min() > 0 else ["normal"]
    fits = {
        f"{count} {kind}": fit_hmm(np.vstack([series, folds]), states=count, family=kind, seed=seed)
        for count in states
        for kind in kinds
    }
    rows = {name: _hidden_markov(fit, series[ends], seed) for name, fit in fits.items()}
    rows[BASELINE] = _baseline(series, folds, series[ends], seed)
    result = xr.concat(
        list(rows.values()), "model", data_vars="all", coords="minimal", join="outer"
    )
    for name, values in _signature(series[None], series).items():
        result[f"observed_{name}"] = values.isel(simulation=0)
    best, labels = min(fits, key=lambda name: fits[name].bic[0]), volume["record_year"].to_numpy()
    result["observed"] = "year", series, volume.attrs
    result["state_mean"] = "year", fits[best].means[0, fits[best][0].viterbi()]
    result.attrs = {
        "site": volume["site"].item(),
        "best": best,
        "forecast_years": labels[ends[[0, -1]]],
    }
    return result.assign_coords(model=list(rows), year=labels)


def _hidden_markov(fits: HiddenMarkovModel, outcomes: Floats, seed: int) -> xr.Dataset:
    """The first of the `fits` is to the whole record, and the others to the folds."""
    model, past, states = fits[0], fits[1:], np.arange(fits.means.shape[-1])
    simulated = model.simulate(len(model.series), SIMULATIONS, seed=seed)
    forecasts = {
        start: past.simulate(1, SIMULATIONS, start=start, seed=seed)[..., 0] for start in STARTS
    }
    row = _simulated(model.series, simulated).merge(_skill(forecasts, past.series, outcomes))
    return row.assign(
        log_likelihood=model.log_likelihood,
        aic=model.aic,
        bic=model.bic,
        means=("state", model.means),
        deviations=("state", model.deviations),
        staying=("state", model.transition.diagonal()),
    ).assign_coords(state=states)


def _baseline(series: Floats, folds: Floats, outcomes: Floats, seed: int) -> xr.Dataset:
    model = fit_autoregression(series)
    members = [fit_autoregression(f).simulate(1, SIMULATIONS, seed, f[-1])[:, 0] for f in folds]
    row = _simulated(series, model.simulate(len(series), SIMULATIONS, seed))
    row = row.merge(_skill(dict.fromkeys(STARTS, np.array(members)), folds, outcomes))
    likelihood, years = model.log_likelihood(series), np.count_nonzero(~np.isnan(series))
    return row.assign(
        log_likelihood=likelihood, aic=2 * (3 - likelihood), bic=3 * np.log(years) - 2 * likelihood
    )


def _simulated(series: Floats, simulated: Floats) -> xr.Dataset:
    with_its_gaps = np.where(np.isnan(series), np.nan, simulated)
    return _signature(with_its_gaps, series).quantile(LEVELS, "simulation")


def _signature(values: Floats, record: Floats) -> xr.Dataset:
    """Of each row of (simulation, year)."""
    mean, deviation = np.nanmean(values, axis=1), np.nanstd(values, axis=1)
    z = np.nan_to_num((values - mean[:, None]) / deviation[:, None])
    count = np.count_nonzero(~np.isnan(record))
    skew, lagged = (z**3).sum(axis=1) / count, (z[:, 1:] * z[:, :-1]).sum(axis=1) / count
    moments = np.stack(
        [mean, deviation, skew, lagged, np.nanmin(values, axis=1), np.nanmax(values, axis=1)],
        axis=1,
    )

    edges = np.diff(np.pad(values < np.nanmedian(record), ((0, 0), (1, 1))).astype(int), axis=1)
    (row, starts), stops = np.nonzero(edges > 0), np.nonzero(edges < 0)[1]
    lengths, droughts = (
        np.arange(1, MAX_DROUGHT_YEARS + 1),
        np.zeros((len(values), MAX_DROUGHT_YEARS)),
    )
    np.add.at(droughts, row, (stops - starts)[:, None] >= lengths)

    periods = 2.0 ** np.arange(1.25, np.log2(len(record) / 2), 0.25)
    scales = pywt.frequency2scale(MORLET, 1 / periods)
    power = [
        (np.abs(pywt.cwt(z, [scale], MORLET, method="fft")[0][0]) ** 2).mean(axis=1)
        for scale in scales
    ]
    return xr.Dataset(
        {
            "moments": (("simulation", "moment"), moments),
            "droughts": (
                ("simulation", "length"),
                droughts,
                {"long_name": "runs at least that long"},
            ),
            "spectrum": (("simulation", "period"), np.transpose(power)),
        },
        {"moment": MOMENTS, "length": lengths, "period": periods},
    )


def _skill(forecasts: dict[str, Floats], folds: Floats, outcomes: Floats) -> xr.Dataset:
    """Score each start's (fold, member) forecasts against the terciles of the folds' own years."""
    edges = np.nanquantile(folds, TERCILES, axis=1).T
    event = outcomes[:, None] <= edges
    climatology_rps = ((TERCILES - event) ** 2).sum(axis=1)
    members = np.array(list(forecasts.values()))  # (start, fold, member)
    probability = (members[:, :, None] <= edges[..., None]).mean(axis=-1)
    rps = ((probability - event) ** 2).sum(axis=-1)
    return xr.Dataset(
        {
            "correlation": ("start", pearson_correlation(np.median(members, axis=-1), outcomes)),
            "median_rpss": ("start", np.median(1 - rps / climatology_rps, axis=-1)),
            "rpss": ("start", 1 - rps.mean(axis=-1) / climatology_rps.mean()),
        },
        {"start": list(forecasts)},
    )
