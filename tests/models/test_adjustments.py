"""The ends of `blend`'s distribution, and what it makes of a short series."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import gpuens
from gpuens.models.adjustments import Estimates, allow_for_dry_years, allow_for_short_series
from gpuens.models.blend import Blend
from tests.basins import METHODS, with_own_gauge
from tests.predictors.batches import last_year_of, one_case, table_inputs, with_gaps

N = 40  # training years
X, NOISE, OTHER = np.random.default_rng(0).normal(size=(3, N + 1))


def estimates_of(cases, observed, estimate):
    observed, training = (np.where(cases.train, values, 0.0) for values in (observed, estimate))
    return Estimates(cases.train, observed, training, estimate[-1:].copy(), np.zeros((1, 1)))


def test_dry_years_are_fitted_as_tobins_censored_regression():
    observed, estimate = np.maximum(2 * X + NOISE, 0), 0.8 + X
    cases, _ = one_case(observed**2)
    fit = estimates_of(cases, observed, estimate)
    allow_for_dry_years(cases, fit)

    def misfit(parameters):
        line = stats.norm(parameters[0] + parameters[1] * estimate, np.exp(parameters[2]))
        return -np.where(observed > 0, line.logpdf(observed), line.logcdf(0))[:N].sum()

    intercept, slope, log_std = optimize.minimize(misfit, [0, 1, 0]).x
    assert fit.prediction == pytest.approx(intercept + slope * estimate[N], abs=0.01)
    assert (fit.observed - fit.estimate)[0, :N].std() == pytest.approx(np.exp(log_std), abs=0.01)


def test_a_river_that_never_was_dry_is_not_refitted():
    cases, _ = one_case((9 + X) ** 2)
    before, after = (estimates_of(cases, 9 + X, 9 + X + NOISE) for _ in range(2))
    allow_for_dry_years(cases, after)
    np.testing.assert_equal(vars(after), vars(before))


def with_series(values, years):
    """Adjust estimates whose errors are `NOISE`, by a series that has only the last `years`."""
    inputs = replace(
        table_inputs(9 + X + NOISE, [with_gaps(values, range(N - years))]), series_names=("x0",)
    )
    cases = last_year_of(inputs)
    before, after = (estimates_of(cases, 9 + X + NOISE, 9 + X) for _ in range(2))
    allow_for_short_series(cases, after, inputs.table, np.array([[True]]))
    return before, after


def test_a_short_series_that_foretells_the_errors_corrects_them():
    before, after = with_series(NOISE + 0.1 * OTHER, years=16)
    old, new = ((fit.observed - fit.estimate)[0, :N] for fit in (before, after))
    assert new.std() < 0.6 * old.std()
    assert after.prediction - before.prediction == pytest.approx(NOISE[N], abs=0.4)
    assert after.predictor_weight > 0.9


@pytest.mark.parametrize(("values", "years"), [(OTHER, 16), (X, 16), (0 * X, 16), (NOISE, 7)])
def test_one_that_is_noise_adds_nothing_or_is_too_short_changes_nothing(values, years):
    before, after = with_series(values, years)
    np.testing.assert_equal(vars(after), vars(before))


def test_a_short_series_costs_the_regression_no_years():
    columns = [X, with_gaps(X + NOISE, range(N - 12))]
    inputs = replace(table_inputs((9 + X + NOISE) ** 2, columns), series_names=("x1",))
    choices = Blend().forecast(last_year_of(inputs)).choices
    assert choices["training_size"] == N
    assert choices["predictor_weight"][0, 1] > 0.9


SITES, YEARS = 40, 36


def hindcast_of(tmp_path, flow, snow, **options):
    site, year = np.divmod(np.arange(SITES * YEARS), YEARS)
    table = pd.DataFrame({"site_id": 10 + site, "year": 1980 + year, "flow": flow, "snow": snow})
    table.to_csv(tmp_path / "t.csv", index=False)
    return gpuens.hindcast(tmp_path / "t.csv", target="flow", members=200, **options)


SNOW, LUCK = np.random.default_rng(1).normal(size=(2, SITES * YEARS))


@pytest.mark.parametrize("correlation", [0.9, 0.3])
def test_an_ephemeral_river_gets_the_right_chance_of_no_flow(tmp_path, correlation):
    noise = np.sqrt(1 - correlation**2)
    flow = np.maximum(correlation * SNOW + noise * LUCK - 0.15, 0) ** 2  # dry in 56% of years
    run = hindcast_of(tmp_path, flow, SNOW)
    chance, truth = (
        (run.volume == 0).mean("member"),
        stats.norm.cdf(0.15, correlation * SNOW, noise),
    )
    assert run.volume.min() == 0
    assert chance.mean() == pytest.approx((flow == 0).mean(), abs=0.03)
    assert np.abs(chance.values.ravel() - truth).mean() < 0.1


@pytest.mark.parametrize("method", METHODS)
def test_a_river_that_never_was_dry_has_no_member_of_zero(tmp_path, method):
    rows = slice(0, YEARS)
    table = pd.DataFrame({"year": range(1980, 1980 + YEARS), "snow": SNOW[rows]})
    table.assign(flow=np.exp(SNOW + LUCK)[rows]).to_csv(tmp_path / "t.csv", index=False)
    assert gpuens.hindcast(tmp_path / "t.csv", target="flow", method=method).volume.min() > 0


def test_natural_flow_that_is_often_negative_gets_the_right_chance_of_that(tmp_path):
    root = 0.8 * SNOW + 0.6 * LUCK + 0.5
    run = hindcast_of(tmp_path, (root * np.abs(root)).round(2), SNOW)
    assert (run.volume < 0).mean() == pytest.approx((root < 0).mean(), abs=0.03)
    assert not (run.volume == 0).any()


def test_a_river_that_dries_up_gets_the_right_chance_that_no_more_will_come(basin):
    flow = with_own_gauge(basin).tables["daily_flow"]
    flow["flow_cfs"] = (flow.flow_cfs - 400).clip(lower=0)
    run = basin.run(settings={"issues": ["07-03"], "members": 200}).squeeze("issue")
    rest = flow[flow.date.dt.strftime("%m-%d").between("07-03", "07-31")]
    is_over = rest.groupby(["site_id", rest.date.dt.year]).flow_cfs.sum().unstack().values == 0
    chance = np.isclose(run.volume, run.observed.values[..., None], rtol=1e-6).mean(axis=-1)
    at_floor = (run.volume == run.volume.min("member")).mean("member").values
    assert 0.3 < is_over.mean() < 0.7
    assert at_floor.mean() == pytest.approx(is_over.mean(), abs=0.08)
    assert chance[is_over].mean() > 0.65
