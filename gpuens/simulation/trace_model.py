"""The model behind one year's traces, fitted to its fold's training years and nothing else.

A trace's first year, from October to the next year's December, comes from one past year, its
donor, whose season is adjusted to the forecast at each site. Each later calendar year (an out
year) has a total from a hidden Markov model, split as another donor's was.
"""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.calendar import JANUARY, calendar_month
from gpuens.data.job import Traces
from gpuens.errors import InputError
from gpuens.simulation.basin import Basin
from gpuens.simulation.disaggregation import NEAR_ZERO, base_and_shares
from gpuens.simulation.hmm import HiddenMarkovModel
from gpuens.simulation.hmm_fit import fit_hmm

MIN_DONORS = 15
MIN_REGRESSION_YEARS = 10
FIRST_YEAR_MONTHS = JANUARY + 12  # October to the end of the next calendar year


@dataclass(frozen=True)
class Donors:
    """Past years to split a total by: its parts are base + total × shares."""

    totals: Floats  # (donor,): of the basin, in the months that are split
    base: Floats  # (site, month, donor)
    shares: Floats


@dataclass(frozen=True)
class TraceModel:
    """All that the traces of one year learn from past years."""

    donor_years: Integers
    first_years: Floats  # (donor, site, month): their flows, October to the next December
    method: str  # of disaggregation
    out_years: Donors  # by the calendar year's total
    model: HiddenMarkovModel  # of the calendar years' totals
    prior: Floats  # (state,): the first calendar year's probabilities, before its season is known
    correction: tuple[float, float]  # the shift and factor that give the model the record's moments
    regression: Floats  # of unregulated flow: (intercept and slope, gauge, month from October)

    def season_donors(self, to_come: Booleans, by_site: bool) -> Donors:
        """Make the first year's donors, in which the months `to_come` (site, month) follow a total.

        That is each site's own total if `by_site`, and otherwise the basin's.
        """
        flows = self.first_years
        split = np.pad(to_come, ((0, 0), (0, FIRST_YEAR_MONTHS - to_come.shape[1])))
        if not by_site:
            return _donors(flows, split, self.method)
        # One reach's gains and losses often nearly cancel, and its total may differ from the
        # donor's many times over, or in sign. So only months that all have one sign are scaled.
        sites = [
            _donors(flows[:, [site]], months[None], self.method, near_zero=1.0)
            for site, months in enumerate(split)
        ]
        return Donors(
            flows[:, split].sum(axis=1),
            np.concatenate([site.base for site in sites]),
            np.concatenate([site.shares for site in sites]),
        )


def fit_fold_hmms(
    basin: Basin, train: Booleans, settings: Traces, years: Integers
) -> HiddenMarkovModel:
    """Fit a model of the basin's calendar-year totals for each fold of `train` (fold, year).

    `years` are the years that the folds forecast, for messages.
    """
    folds = np.array([_fifteen_months(basin, fold).sum(axis=1) for fold in train])
    needed = max(MIN_DONORS, 3 * settings.states)
    for year, months in zip(years, folds, strict=True):
        if (donors := (~np.isnan(months).any(axis=1)).sum()) < needed:
            raise InputError(
                f"The traces of {year} can learn from only {donors} years that are whole at every "
                f"site, and need {needed}. {_how_to_gain_donors(basin, year, needed)}"
            )
    totals = folds[..., JANUARY:].sum(axis=-1)
    if settings.family == "gamma" and (totals <= 0).any():
        year = basin.years[np.argwhere(totals <= 0)[0, 1]]
        raise InputError(
            f'The sites\' sum is not above zero in {year}. Set family = "normal" under [traces].'
        )
    return fit_hmm(totals, states=settings.states, family=settings.family, backend="numpy")


def _how_to_gain_donors(basin: Basin, year: int, needed: int) -> str:
    """Offer later years only if the record's last one would have enough before it."""
    earlier = basin.years < basin.years[-1]
    donors = ~np.isnan(_fifteen_months(basin, earlier)).any(axis=(1, 2))
    if year < basin.years[-1] and donors.sum() >= needed:
        return "Set later 'years' in the job, and widen any 'train_years'."
    return "The monthly record is too short for traces."


def fit_trace_model(
    basin: Basin, train: Booleans, position: int, model: HiddenMarkovModel, method: str
) -> TraceModel:
    """Fit the model for the year at `position`, which disaggregates by `method`."""
    months = _fifteen_months(basin, train)
    is_whole = ~np.isnan(months).any(axis=(1, 2))
    flows = months[is_whole]
    state_frequency = model.filtered[~np.isnan(model.series)].mean(axis=0)
    return TraceModel(
        donor_years=basin.years[is_whole],
        first_years=flows,
        method=method,
        out_years=_donors(flows[..., JANUARY:], np.ones((len(basin.sites), 12), bool), method),
        model=model,
        # That year is held out, so its filtered probabilities rest on earlier years alone.
        prior=model.filtered[position] if position else state_frequency,
        correction=_bias_correction(model, state_frequency),
        regression=_unregulated_regression(basin, train),
    )


def _fifteen_months(basin: Basin, train: Booleans) -> Floats:
    """Return flows on (year, site, month), October to the next December; NaN outside `train`."""
    flows = np.where(train[:, None], basin.intervening, np.nan).swapaxes(0, 1)
    following = np.concatenate(
        [flows[1:, :, :JANUARY], np.full_like(flows[:1, :, :JANUARY], np.nan)]
    )
    return np.concatenate([flows, following], axis=2)


def _bias_correction(model: HiddenMarkovModel, state_frequency: Floats) -> tuple[float, float]:
    """Find the shift and factor that give the model's totals the record's mean and variance.

    The model's moments are taken two years on from the states' frequencies in the record. The
    stationary probabilities would not do: a short record can have a state that is never left.
    """
    probabilities = state_frequency @ model.transition @ model.transition
    mean = probabilities @ model.means
    variance = probabilities @ (model.deviations**2 + (model.means - mean) ** 2)
    factor = float(np.nanstd(model.series) / np.sqrt(variance))
    return float(np.nanmean(model.series) - factor * mean), factor


def _donors(flows: Floats, split: Booleans, method: str, near_zero: float = NEAR_ZERO) -> Donors:
    """Make donors of `flows` (year, site, month). Only the months in `split` follow the total."""
    parts, base, shares = flows[:, split], flows.copy(), np.zeros_like(flows)
    base[:, split], shares[:, split] = base_and_shares(parts, method, near_zero)
    return Donors(parts.sum(axis=1), *(np.moveaxis(a, 0, -1).copy() for a in (base, shares)))


def _unregulated_regression(basin: Basin, train: Booleans) -> Floats:
    """Regress each gauge's unregulated flow on its site's natural flow, month by month."""
    natural, lines = basin.accumulated(basin.intervening), np.empty((2, len(basin.gauges), 12))
    for row, (name, site) in enumerate(basin.gauges.items()):
        for month in range(12):
            x, y = natural[site, train, month], basin.unregulated[row, train, month]
            has_both = ~np.isnan(x + y)
            x, y = x[has_both], y[has_both]
            if len(x) < MIN_REGRESSION_YEARS:
                raise InputError(
                    f"[traces.unregulated.{name}]: a fold has only {len(x)} years of it for month "
                    f"{calendar_month(month)}, and needs {MIN_REGRESSION_YEARS}."
                )
            slope = np.mean((x - x.mean()) * y) / x.var() if np.ptp(x) else 1.0
            lines[:, row, month] = y.mean() - slope * x.mean(), slope
    return lines
