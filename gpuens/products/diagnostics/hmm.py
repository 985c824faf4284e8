"""`gpuens.diagnose_hmm`: hidden Markov models of a yearly record, against AR(1) and the record."""

from __future__ import annotations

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
from gpuens.verification.observations import site_volumes
from gpuens.verification.sources import Location

BASELINE = "AR(1)"
SIMULATIONS = 1200
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
MOMENTS = ["mean", "deviation", "skew", "lag-1 correlation", "least", "most"]
DROUGHT_YEARS = np.arange(1, 16)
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
    """Judge how well hidden Markov models describe a river's yearly volumes, against AR(1).

    Each model is fitted to the record and simulated 1,200 times. It also forecasts each of the
    last 31 years, fitted to the years before, of which it needs 20.

    Parameters
    ----------
    observed : str, path or xarray.Dataset
        A table or an archive of observed volumes, one for each water year.
    site : str, optional
        The site's ID. It is required if `observed` has several.
    target : str, optional
        The column of `observed` that holds the volumes, if its name does not make that plain.
    years : list of int, optional
        The water years to use, at least 30. By default the whole record. Gaps are allowed.
    states : list of int, default (2, 3)
        The numbers of hidden states to try. Each is fitted with normal states and, if every volume
        is positive, with gamma states.
    seed : int, default 0
        The seed of the fits' starting points and of the simulations.

    Returns
    -------
    xarray.Dataset
        `model` has labels such as "2 normal", "2 gamma" and "AR(1)". The attribute `best` names
        the hidden Markov model with the lowest BIC.

        - `log_likelihood`, `aic`, `bic` (model).
        - `means`, `deviations`, `staying` (model, state): each state's mean, standard deviation
          and probability of lasting another year.
        - `moments`, `droughts`, `spectrum` (model, quantile, and moment, length or period):
          quantiles over the simulations. `observed_moments`, `observed_droughts` and
          `observed_spectrum` are the record's own.
        - `correlation`, `rpss`, `median_rpss` (model, start): the skill of the one-year forecasts,
          as `verify` defines it. The start "forecast" uses the last year's state probabilities,
          and "modified" the state nearest to the last year's volume.
        - `observed`, `state_mean` (year): the volumes, and the mean of the best model's state on
          the most likely (Viterbi) path.

    Raises
    ------
    InputError
        If the file cannot be read, there are under 30 years, or `states` is empty or invalid.

    Notes
    -----
    With k parameters, n years and likelihood L, AIC = 2k − 2 ln L and BIC = k ln n − 2 ln L.
    A drought is a run of years below the record's median, and `droughts` counts the runs of at
    least each length. The spectrum is the mean power of the standardized series under a Morlet
    wavelet. The diagnostics are those of Bracken (2011).

    Examples
    --------
    >>> import gpuens
    >>> import numpy as np
    >>> import pandas as pd
    >>> volume = np.random.default_rng(0).normal(np.repeat([10, 20, 10], 10), 1)
    >>> table = pd.DataFrame({"year": range(1991, 2021), "volume_maf": volume})
    >>> table.to_csv("river.csv", index=False)
    >>> result = gpuens.diagnose_hmm("river.csv", states=[2])
    >>> result["means"].sel(model="2 normal").round().values.tolist()
    [10.0, 20.0]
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
    # A fold is the years before one forecast, padded on the left with NaN to the same length.
    folds = np.array([np.r_[np.full(len(series) - end, np.nan), series[:end]] for end in ends])
    families: list[Any] = ["normal", "gamma"] if volume.min() > 0 else ["normal"]
    fits = {
        f"{count} {family}": fit_hmm(
            np.vstack([series, folds]), states=count, family=family, seed=seed
        )
        for count in states
        for family in families
    }
    rows = {name: _judge_hmm(fit, series[ends], seed) for name, fit in fits.items()}
    rows[BASELINE] = _judge_baseline(series, folds, series[ends], seed)
    result = xr.concat(
        list(rows.values()), "model", data_vars="all", coords="minimal", join="outer"
    )
    for name, values in _statistics(series[None], series).items():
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


def _judge_hmm(fits: HiddenMarkovModel, outcomes: Floats, seed: int) -> xr.Dataset:
    """Make one model's row of the result. Its first fit is to the record, the rest to the folds."""
    model, past, states = fits[0], fits[1:], np.arange(fits.means.shape[-1])
    simulated = model.simulate(len(model.series), SIMULATIONS, seed=seed)
    forecasts = {
        start: past.simulate(1, SIMULATIONS, start=start, seed=seed)[..., 0] for start in STARTS
    }
    row = _simulated_statistics(model.series, simulated).merge(
        _forecast_skill(forecasts, past.series, outcomes)
    )
    return row.assign(
        log_likelihood=model.log_likelihood,
        aic=model.aic,
        bic=model.bic,
        means=("state", model.means),
        deviations=("state", model.deviations),
        staying=("state", model.transition.diagonal()),
    ).assign_coords(state=states)


def _judge_baseline(series: Floats, folds: Floats, outcomes: Floats, seed: int) -> xr.Dataset:
    """Make the row of AR(1), whose three parameters are a mean, a variance and a correlation."""
    model = fit_autoregression(series)
    members = [fit_autoregression(f).simulate(1, SIMULATIONS, seed, f[-1])[:, 0] for f in folds]
    row = _simulated_statistics(series, model.simulate(len(series), SIMULATIONS, seed))
    row = row.merge(_forecast_skill(dict.fromkeys(STARTS, np.array(members)), folds, outcomes))
    likelihood, years = model.log_likelihood(series), np.count_nonzero(~np.isnan(series))
    return row.assign(
        log_likelihood=likelihood, aic=2 * (3 - likelihood), bic=3 * np.log(years) - 2 * likelihood
    )


def _simulated_statistics(series: Floats, simulated: Floats) -> xr.Dataset:
    """Give quantiles of the simulations' statistics, after giving them the record's gaps."""
    with_its_gaps = np.where(np.isnan(series), np.nan, simulated)
    return _statistics(with_its_gaps, series).quantile(LEVELS, "simulation")


def _statistics(values: Floats, record: Floats) -> xr.Dataset:
    """Give the moments, droughts and wavelet spectrum of each row of (simulation, year) values."""
    mean, std = np.nanmean(values, axis=1), np.nanstd(values, axis=1)
    z = np.nan_to_num((values - mean[:, None]) / std[:, None])
    count = np.count_nonzero(~np.isnan(record))
    skew, lagged = (z**3).sum(axis=1) / count, (z[:, 1:] * z[:, :-1]).sum(axis=1) / count
    extremes = np.nanmin(values, axis=1), np.nanmax(values, axis=1)
    moments = np.stack([mean, std, skew, lagged, *extremes], axis=1)

    periods = 2.0 ** np.arange(1.25, np.log2(len(record) / 2), 0.25)
    power = [
        (np.abs(pywt.cwt(z, [scale], MORLET, method="fft")[0][0]) ** 2).mean(axis=1)
        for scale in pywt.frequency2scale(MORLET, 1 / periods)
    ]
    droughts = count_droughts(values < np.nanmedian(record))
    meaning = {"long_name": "runs at least that long"}
    return xr.Dataset(
        {
            "moments": (("simulation", "moment"), moments),
            "droughts": (("simulation", "length"), droughts, meaning),
            "spectrum": (("simulation", "period"), np.transpose(power)),
        },
        {"moment": MOMENTS, "length": DROUGHT_YEARS, "period": periods},
    )


def count_droughts(is_dry: np.ndarray) -> Floats:
    """Count each (simulation, year) row's runs of dry years that last each of `DROUGHT_YEARS`.

    A run counts for every length up to its own: dry, dry, wet, dry gives 2, 1, 0, ...
    """
    steps = np.diff(np.pad(is_dry, ((0, 0), (1, 1))).astype(int), axis=1)
    (row, starts), stops = np.nonzero(steps > 0), np.nonzero(steps < 0)[1]
    droughts = np.zeros((len(is_dry), len(DROUGHT_YEARS)))
    np.add.at(droughts, row, (stops - starts)[:, None] >= DROUGHT_YEARS)
    return droughts


def _forecast_skill(forecasts: dict[str, Floats], folds: Floats, outcomes: Floats) -> xr.Dataset:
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
