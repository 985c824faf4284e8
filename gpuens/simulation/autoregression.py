"""AR(1), the baseline that a hidden Markov model is held against."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gpuens.backends.base import Floats
from gpuens.backends.random import key_for, philox, uniform


@dataclass(frozen=True)
class Autoregression:
    mean: float
    deviation: float
    persistence: float

    def log_likelihood(self, series: Floats) -> float:
        """Exact: the first year, and one after a gap, know only what the years before tell."""
        years = np.flatnonzero(~np.isnan(series))
        anomaly = series[years] - self.mean
        kept = np.concatenate([[0], self.persistence ** np.diff(years)])
        variance, error = self.deviation**2 * (1 - kept**2), anomaly - kept * np.roll(anomaly, 1)
        return float(-0.5 * (np.log(2 * np.pi * variance) + error**2 / variance).sum())

    def simulate(self, years: int, traces: int, seed: int, last: float | None = None) -> Floats:
        """(trace, year), going on from the `last` value if there is one."""
        words = philox(
            [np.arange(traces), np.arange(years)[:, None], 0, 0], list(key_for(seed, "AR(1)"))
        )
        noise = self.deviation * special.ndtri(uniform(words[0]))
        renewed = np.sqrt(1 - self.persistence**2)
        path = [
            noise[0] if last is None else self.persistence * (last - self.mean) + renewed * noise[0]
        ]
        for shock in noise[1:]:
            path.append(self.persistence * path[-1] + renewed * shock)
        return np.asarray(self.mean + np.stack(path, axis=1))


def fit_autoregression(series: Floats) -> Autoregression:
    mean, variance = float(np.nanmean(series)), float(np.nanvar(series))
    lagged = np.nansum((series[1:] - mean) * (series[:-1] - mean)) / np.count_nonzero(
        ~np.isnan(series)
    )
    return Autoregression(mean, variance**0.5, float(lagged / variance))
