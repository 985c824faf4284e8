import itertools
import json

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from scipy import stats

import gpuens
from gpuens.simulation.hmm import maximum_likelihood_std
from gpuens.verification.observations import site_volumes

TRANSITION = np.array([[0.9, 0.1], [0.25, 0.75]])


def made_up(years, seed=0):
    random, states = np.random.default_rng(seed), [0]
    while len(states) < years:
        states.append(random.choice(2, p=TRANSITION[states[-1]]))
    return random.gamma(25, np.array([10, 20])[states] / 25)


def in_hmmlearn(model):
    peer = GaussianHMM(len(model.means), init_params="")
    peer.startprob_, peer.transmat_, peer.n_features = model.initial, model.transition, 1
    peer.means_, peer.covars_ = model.means[:, None], model.deviations[:, None] ** 2
    return peer


@pytest.mark.parametrize("states", [1, 2, 4])
def test_hmmlearn_agrees_and_finds_nothing_better_nearby(states):
    series = made_up(150)
    model, column = gpuens.fit_hmm(series, states=states), series[:, None]
    peer = in_hmmlearn(model)
    assert (np.diff(model.means) > 0).all()
    assert model.log_likelihood == pytest.approx(peer.score(column))
    assert (model.aic, model.bic) == pytest.approx((peer.aic(column), peer.bic(column)))
    assert (model.viterbi() == peer.predict(column)).all()
    np.testing.assert_allclose(
        model.forecast()[0], peer.predict_proba(column)[-1] @ peer.transmat_, atol=1e-9
    )
    assert peer.fit(column).score(column) < model.log_likelihood + 0.01


def test_a_gamma_likelihood_with_a_gap_is_the_sum_over_all_paths():
    series = made_up(11, 3)
    series[4] = np.nan
    model = gpuens.fit_hmm(series, states=2, family="gamma")
    shape = (model.means / model.deviations) ** 2
    density = np.nan_to_num(
        stats.gamma.pdf(series[:, None], shape, scale=model.means / shape), nan=1
    )
    paths = np.array(list(itertools.product(range(2), repeat=11)))
    probability = model.initial[paths[:, 0]] * model.transition[paths[:, :-1], paths[:, 1:]].prod(
        axis=1
    )
    assert model.log_likelihood == pytest.approx(
        np.log(probability @ density[np.arange(11), paths].prod(axis=1))
    )


@pytest.mark.parametrize("family", ["normal", "gamma"])
def test_a_long_record_gives_back_its_model_and_simulations_follow_it(family):
    model = gpuens.fit_hmm(1e6 * made_up(2000), states=2, family=family)
    np.testing.assert_allclose(model.means, [1e7, 2e7], rtol=0.02)
    np.testing.assert_allclose(model.transition, TRANSITION, atol=0.04)
    assert model.simulate(50, 2000).mean() == pytest.approx(
        model.stationary @ model.means, rel=0.01
    )
    for start in ("forecast", "modified"):
        below = (model.simulate(3, 40_000, start=start) <= 1.3e7).mean(axis=0)
        np.testing.assert_allclose(
            below, model.chance_below(1.3e7, 3, modified=start != "forecast"), atol=0.01
        )


@pytest.fixture
def two_states():
    """Its last year is probably dry, though its value is nearer to the wet state's mean."""
    return gpuens.HiddenMarkovModel(
        family="normal",
        means=np.array([10.0, 20.0]),
        deviations=np.array([2.0, 4.0]),
        transition=TRANSITION,
        initial=np.array([0.5, 0.5]),
        log_likelihood=np.nan,
        aic=np.nan,
        bic=np.nan,
        filtered=np.array([[0.6, 0.4]]),
        series=np.array([16.0]),
    )


def test_the_stationary_probabilities_balance_the_transitions(two_states):
    np.testing.assert_allclose(two_states.stationary, [5 / 7, 2 / 7])


def test_a_forecast_is_the_last_probabilities_times_powers_of_the_transition(two_states):
    np.testing.assert_allclose(two_states.forecast(2), [[0.64, 0.36], [0.666, 0.334]])


def test_the_modified_forecast_starts_from_the_state_with_the_nearest_mean(two_states):
    np.testing.assert_allclose(two_states.forecast(modified=True), [[0.25, 0.75]])


def test_chance_below_mixes_the_states_distribution_functions(two_states):
    expected = 0.64 * stats.norm.cdf(1) + 0.36 * stats.norm.cdf(-2)
    assert two_states.chance_below(12).item() == pytest.approx(expected)


def test_a_gamma_states_spread_is_that_of_maximum_likelihood():
    values = np.array([1.0, 2, 4, 9])
    shape, _, scale = stats.gamma.fit(values, floc=0)
    std = maximum_likelihood_std("gamma", values.mean(), np.log(values).mean())
    assert std == pytest.approx(shape**0.5 * scale)


def test_a_fit_does_not_depend_on_its_batch():
    batch = np.array([made_up(60, seed) for seed in range(4)]).reshape(2, 2, -1)
    together, alone = (gpuens.fit_hmm(series, states=2) for series in (batch, batch[1, 0]))
    np.testing.assert_array_equal(together.transition[1, 0], alone.transition)
    assert together.bic.shape == together.viterbi().shape[:2] == together.simulate(2, 3).shape[:2]


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        ([1, 2, 3, 4, 0, 5], {"family": "gamma"}, r"series\[4\] is 0"),
        ([1, 2, 3], {}, "at least 6 years"),
        ([2] * 9, {}, "never varies"),
        (range(9), {"family": "gama"}, "Did you mean 'gamma'"),
    ],
)
def test_bad_input(series, options, message):
    with pytest.raises(gpuens.InputError, match=message):
        gpuens.fit_hmm(series, states=2, **options)


@pytest.mark.slow
def test_lees_ferry(real_data):
    sheet = f"{real_data}/colorado/NaturalFlows1906-2020.xlsx::sheet=AnnualWYTotalNaturalFlow"
    series = site_volumes(sheet, "09380000", None, 1).sel(record_year=slice(2010)) / 1e6
    normal, gamma = (gpuens.fit_hmm(series, states=2, family=name) for name in ("normal", "gamma"))
    assert normal.log_likelihood == pytest.approx(-293.422, abs=1e-3)
    np.testing.assert_allclose(normal.means, [13.575, 18.289], atol=0.1)  # Bracken's
    np.testing.assert_allclose(gamma.means, [12.285 / 0.902, 22.022 / 1.2045], atol=0.1)
    np.testing.assert_allclose(gamma.transition, [[0.98, 0.02], [0.08, 0.92]], atol=0.005)
    rings = np.loadtxt(real_data / "colorado/lees_ferry_tree_ring_af.txt")[:, 1]
    model = gpuens.fit_hmm(rings, states=2)
    assert model.log_likelihood == pytest.approx(in_hmmlearn(model).score(rings[:, None]))


@pytest.mark.slow
def test_the_diagnostics_tell_persistence_from_ar1(tmp_path, run):
    series = made_up(200) + 3 * np.sin(2 * np.pi * np.arange(200) / 8)
    (tmp_path / "flow_maf.txt").write_text(
        "".join(f"{1800 + n}\t{v:.3f}\n" for n, v in enumerate(series))
    )
    result = gpuens.diagnose_hmm(tmp_path / "flow_maf.txt", states=[2])
    assert result.observed_moments.sel(moment="skew") == pytest.approx(stats.skew(series), abs=1e-3)
    assert result.observed_spectrum.sel(period=slice(12)).idxmax() == pytest.approx(8, rel=0.2)
    runs = [len(list(run)) for dry, run in itertools.groupby(series < np.median(series)) if dry]
    assert result.observed_droughts.sel(length=[1, 4]).values.tolist() == [
        len(runs),
        sum(n >= 4 for n in runs),
    ]
    lagged = result.moments.sel(model="AR(1)", moment="lag-1 correlation", quantile=0.5)
    assert lagged == pytest.approx(
        float(result.observed_moments.sel(moment="lag-1 correlation")), abs=0.03
    )
    found = json.loads(
        run("diagnose-hmm", "flow_maf.txt", "--states", 2, "--json", "--png", ".")[1]
    )["model"]
    assert all(model["rpss"] > 0 for model in found.values())
    assert len(list(tmp_path.glob("*.png"))) == 4
