"""The AR(1) model, the baseline that a hidden Markov model is compared with."""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Floats
from gpuens.backends.random import key_for, philox, uniform


@dataclass(frozen=True)
class Autoregression:
    """x[t] − mean = persistence × (x[t−1] − mean) + noise, where x has the stated `std`."""

    mean: float
    std: float
    persistence: float  # the lag-1 correlation

    def log_likelihood(self, series: Floats) -> float:
        """Return the exact log-likelihood of a series, which may have gaps.

        A value k years after the last known one has the correlation persistence ** k with it.
        """
        years = np.flatnonzero(~np.isnan(series))
        anomaly = series[years] - self.mean
        correlation = np.concatenate([[0], self.persistence ** np.diff(years)])
        variance = self.std**2 * (1 - correlation**2)
        error = anomaly - correlation * np.roll(anomaly, 1)
        return float(-0.5 * (np.log(2 * np.pi * variance) + error**2 / variance).sum())

    def simulate(self, years: int, traces: int, seed: int, last: float | None = None) -> Floats:
        """Draw series on (trace, year), going on from the `last` value if there is one."""
        from scipy import special

        counter = (np.arange(traces), np.arange(years)[:, None], 0, 0)
        words = philox(counter, list(key_for(seed, "AR(1)")))
        noise = self.std * special.ndtri(uniform(words[0]))
        noise_scale = np.sqrt(1 - self.persistence**2)
        if last is None:
            anomalies = [noise[0]]
        else:
            anomalies = [self.persistence * (last - self.mean) + noise_scale * noise[0]]
        for shock in noise[1:]:
            anomalies.append(self.persistence * anomalies[-1] + noise_scale * shock)
        return np.asarray(self.mean + np.stack(anomalies, axis=1))


def fit_autoregression(series: Floats) -> Autoregression:
    """Fit AR(1) by the series' mean, variance and lag-1 autocovariance. NaN is a gap."""
    mean, variance = float(np.nanmean(series)), float(np.nanvar(series))
    count = np.count_nonzero(~np.isnan(series))
    autocovariance = np.nansum((series[1:] - mean) * (series[:-1] - mean)) / count
    return Autoregression(mean, variance**0.5, float(autocovariance / variance))
