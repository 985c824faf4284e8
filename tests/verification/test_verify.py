import json

import numpy as np
import pandas as pd
import pytest
import scores as peer
import xarray as xr

import gpuens
from gpuens.archive import read
from tests.basins import VALIDATIONS

LEVELS = [0.1, 0.5, 0.9]


def overall(scores):
    return scores.isel(dict.fromkeys(scores.forecasts.dims, -1))


def peer_crps(members, observed, method):
    ensemble = xr.DataArray(members, dims=("case", "member"))
    outcome = xr.DataArray(observed, dims="case")
    return float(peer.probability.crps_for_ensemble(ensemble, outcome, "member", method=method))


@pytest.mark.parametrize(
    ("validation", "is_even"), [*((name, False) for name in VALIDATIONS), ("loo", True)]
)
def test_scores_match_a_peer_library_and_their_definitions(basin, validation, is_even):
    archive = basin.run(validation=validation).isel(site=[0])
    archive = archive if is_even else archive.isel(member=slice(30))
    scores = gpuens.verify(archive, threshold=110).sel(issue="05-08")

    one = archive.sel(issue="05-08").squeeze()
    made = one.volume.notnull().all("member").values
    members, trained = one.volume.values[made].astype(float), one.in_training.values[made]
    observed = one.observed.values[np.nonzero(made)[0]]
    climatology = np.where(trained, one.record, np.nan)
    low, median, high = np.quantile(
        members, LEVELS, axis=1, method="hazen" if is_even else "linear"
    )
    outcome, middle = xr.DataArray(observed), xr.DataArray(median)
    pinball = [
        peer.continuous.quantile_score(xr.DataArray(quantile), outcome, level)
        for quantile, level in zip((low, median, high), LEVELS, strict=True)
    ]
    edges = np.nanquantile(climatology, [1 / 3, 2 / 3], axis=1).T
    event = observed[:, None] <= edges
    below = (members[:, None] <= edges[..., None] * (1 + 1e-7)).sum(axis=-1)
    m = members.shape[1]
    rps, reference = (((p - event) ** 2).sum(axis=1) for p in (below / m, np.array([1, 2]) / 3))
    fair_rps = ((below / m - event) ** 2 - below * (m - below) / (m**2 * (m - 1))).sum(axis=1)
    in_category = np.diff(below / m, prepend=0, append=1)[range(len(rps)), 2 - event.sum(1)]
    probability = (members <= 110).mean(axis=1)
    assert 0 < probability.mean() < 1
    estimators = {"crps": "ecdf", "fair_crps": "ecdf" if is_even else "fair"}
    crps = {name: peer_crps(members, observed, method) for name, method in estimators.items()}
    expected = {
        "forecasts": len(observed),
        "quantile_loss": 2 * np.mean(pinball),
        **crps,
        "crpss": 1 - crps["crps"] / peer_crps(climatology, observed, "ecdf"),
        "fair_crpss": 1 - crps["fair_crps"] / peer_crps(climatology, observed, "ecdf"),
        "rpss": 1 - rps.sum() / reference.sum(),
        "rpss_median": np.median(1 - rps / reference),
        "fair_rps": (rps if is_even else fair_rps).mean(),
        "likelihood": np.median(3 * in_category),
        "brier": peer.probability.brier_score(xr.DataArray(probability), 1.0 * (outcome <= 110)),
        "correlation": np.corrcoef(median, observed)[0, 1],
        "nse": peer.continuous.nse(middle, outcome),
        "kge": peer.continuous.kge(middle, outcome),
        "pbias": peer.continuous.pbias(middle, outcome),
        "mae": peer.continuous.mae(middle, outcome),
        "rmse": peer.continuous.rmse(middle, outcome),
        "coverage": np.mean((low <= observed) & (observed <= high)),
        "width": np.mean(high - low),
    }
    assert {name: float(scores[name]) for name in expected} == pytest.approx(
        {name: float(value) for name, value in expected.items()}
    )


def verify_table(folder, observed, **columns):
    years = {"year": range(2001, 2001 + len(observed))}
    options = columns.pop("options", {})
    pd.DataFrame({**years, "issue": "04-01", **columns}).to_csv(folder / "f.csv", index=False)
    pd.DataFrame({**years, "volume_kaf": observed}).to_csv(folder / "o.csv", index=False)
    return gpuens.verify(folder / "f.csv", folder / "o.csv", **options)


def test_harrisons_scores_on_a_worked_case(tmp_path):
    # Low is under 37 and high over 73. Forecast: L L M | L M M H | M H H.
    observed = np.arange(10, 101, 10)
    forecast = [20, 20, 45, 30, 50, 60, 80, 70, 90, 80]
    by_flow = verify_table(tmp_path, observed, forecast=forecast, options={"by": "flow"})
    scores = overall(by_flow)
    assert scores.mae == scores.crps == scores.quantile_loss == 7.5
    assert scores.mse == 102.5
    assert scores.mae_skill == pytest.approx(1 - 7.5 / 25)
    assert scores.nse == pytest.approx(1 - 102.5 / 825)
    assert scores.percent_bias == pytest.approx((100 + 50 - 25 + 100 / 7 - 12.5 - 20) / 10)
    table = scores[["pod", "far", "frequency_bias", "threat_score", "hit_rate"]].to_dataarray()
    np.testing.assert_allclose(table.sel(category="low"), [2 / 3, 1 / 3, 1, 1 / 2, 0.8])
    np.testing.assert_allclose(table.sel(category="middle"), [1 / 2, 1 / 2, 1, 1 / 3, 0.6])
    assert by_flow.forecasts.values.tolist() == [3, 4, 3, 10]
    assert by_flow.mae.values.tolist() == pytest.approx([25 / 3, 5, 10, 7.5])
    assert np.isnan([scores.coverage, scores.fair_crps]).all()


def test_reliability_and_ranks_on_a_worked_case(tmp_path):
    members = {f"member_{n}": [n, n, 10 + n, n - 2] for n in range(1, 10)}
    scores = overall(
        verify_table(tmp_path, [0.5, 9.5, 15.5, 1.5], **members, options={"threshold": 3})
    )
    assert scores.rank_histogram.values * 4 == pytest.approx([1, 0, 0, 1, 0, 1, 0, 0, 0, 1])
    assert scores.sharpness.values * 4 == pytest.approx([1, 0, 0, 2, 0, 1, 0, 0, 0, 0])
    assert scores.forecast_probability.dropna("bin").values == pytest.approx([0, 3 / 9, 5 / 9])
    assert scores.observed_frequency.dropna("bin").values.tolist() == [0, 0.5, 1]


def test_climatologys_own_quantiles_have_no_skill(tmp_path):
    observed = np.random.default_rng(0).gamma(3, 20, 30)
    others = np.array([np.quantile(np.delete(observed, n), LEVELS) for n in range(30)])
    scores = overall(
        verify_table(tmp_path, observed, q10=others[:, 0], q50=others[:, 1], q90=others[:, 2])
    )
    assert [scores.crpss, scores.quantile_skill] == pytest.approx([0, 0], abs=1e-12)


@pytest.mark.parametrize("validation", VALIDATIONS)
def test_climatology_has_no_skill(basin, validation):
    archive = basin.run(method="climatology", validation=validation, members=1000)
    scores = gpuens.verify(archive).isel(issue=0)
    assert [scores.crpss, scores.fair_crpss] == pytest.approx([0, 0], abs=1e-3)
    others = scores[["quantile_skill", "rpss", "fair_rpss", "brier_skill"]].to_dataarray()
    assert others.values == pytest.approx(0, abs=0.06)  # few years have no exact terciles
    assert scores.r2 == 0 > max(scores.correlation, scores.nse, scores.kge)


OBSERVED = np.random.default_rng(0).lognormal(3, 1, 13).round(1)
OTHER_YEARS = np.array([np.delete(OBSERVED, n) for n in range(13)])


def test_a_table_of_the_other_years_is_no_sample_and_has_no_skill(tmp_path):
    members = {f"m{n}": column for n, column in enumerate(OTHER_YEARS.T)}
    scores = overall(verify_table(tmp_path, OBSERVED, **members))
    skills = scores[["crpss", "fair_crpss", "rpss", "fair_rpss"]].to_dataarray()
    assert skills.values == pytest.approx(0, abs=1e-6)
    table = tmp_path / "f.csv"
    compared = gpuens.compare([table, table], tmp_path / "o.csv")
    assert compared.score[0, -1] == pytest.approx(scores.crps)


def test_every_pair_of_draws_from_climatology_has_on_average_no_fair_skill(tmp_path):
    sites = [f"{first} {second}" for first in range(12) for second in range(12)]
    rows = [
        (site, 2001 + n, OBSERVED[n], *OTHER_YEARS[n, list(map(int, site.split()))])
        for site in sites
        for n in range(13)
    ]
    table = pd.DataFrame(rows, columns=["site_id", "year", "volume", "m1", "m2"])
    table.drop(columns="volume").assign(issue="04-01").to_csv(tmp_path / "f.csv", index=False)
    table.drop(columns=["m1", "m2"]).to_csv(tmp_path / "o.csv", index=False)
    scores = overall(gpuens.verify(tmp_path / "f.csv", tmp_path / "o.csv"))
    assert [scores.fair_crpss, scores.fair_rpss] == pytest.approx([0, 0], abs=1e-6)
    assert scores.crpss < -0.4


def test_pbias_and_the_mean_percent_error_can_differ_in_sign(tmp_path):
    scores = overall(verify_table(tmp_path, [10, 100], forecast=[20, 80]))
    assert [scores.percent_bias, scores.pbias] == pytest.approx([40, -100 / 11])


@pytest.mark.parametrize(("levels", "loss"), [([0.9], 5), ([0.1, 0.9], 4.5)])
def test_no_other_quantile_stands_in_for_the_median(tmp_path, levels, loss):
    quantiles = {"q10": [5] * 4, "q50": [20] * 4, "q90": [50] * 4}
    scores = overall(
        verify_table(tmp_path, [10, 20, 30, 40], **quantiles, options={"levels": levels})
    )
    assert (scores.forecasts, scores.quantile_loss) == (4, pytest.approx(loss))
    of_median = scores[["mae", "rmse", "nse", "kge", "pbias", "percent_bias", "pod", "hit_rate"]]
    assert of_median.to_dataarray().isnull().all()
    assert scores[["crps", "rps", "brier"]].to_dataarray().isnull().all() == (len(levels) == 1)


def test_a_blank_median_is_left_out_of_the_medians_scores_with_its_observation(tmp_path):
    quantiles = {"q10": [1] * 4, "q50": [12, 18, 33, None], "q90": [None, 99, 99, 99]}
    scores = overall(verify_table(tmp_path, [10, 20, 30, 90], **quantiles))
    assert (scores.forecasts, scores.pbias) == (4, 5)
    assert [scores.mae, scores.nse] == pytest.approx([7 / 3, 1 - 17 / 200])
    assert [scores.width, scores.coverage, scores.nominal_coverage] == pytest.approx([98, 1, 0.8])


def test_ties_at_zero_flow_give_a_flat_seeded_histogram_and_no_false_skill(tmp_path):
    draws = np.random.default_rng(1).normal(-0.6, 1, (20, 1500)).clip(0)
    members = {f"m{n}": draws[n] for n in range(1, 20)}
    first, again, other = (
        overall(verify_table(tmp_path, draws[0], **members, options={"seed": seed}))
        for seed in (0, 0, 1)
    )
    assert abs(first.rank_histogram - 0.1).max() < 0.025
    assert first.rank_histogram.equals(again.rank_histogram)
    assert not first.rank_histogram.equals(other.rank_histogram)
    assert abs(first.fair_rpss) < 0.03
    assert first.crpss < -0.03 < first.fair_crpss


def test_a_group_scores_as_its_cases_do_alone(basin):
    basin.tables["sites"]["elevation_ft"] = [4100, 9000, 5900]
    archive = basin.run()
    scores = gpuens.verify(archive, by=["elevation", "year", "issue"])
    assert scores.elevation.values.tolist() == ["4000 to 6000 ft", "8000 to 10000 ft", "all"]
    for group, alone in (
        (("4000 to 6000 ft", "all", "02-01"), {"sites": ["09361500", "gamma"], "issues": "02-01"}),
        (("all", "2010", "all"), {"years": 2010}),
    ):
        chosen = scores.sel(dict(zip(scores.forecasts.dims, group, strict=True)), drop=True)
        xr.testing.assert_allclose(
            chosen, gpuens.verify(archive, **alone).sel(issue="all", drop=True)
        )
    by_site = gpuens.verify(archive, by=["wetness", "site"])
    assert by_site.forecasts.sel(site="beta").values.tolist() == [12, 26, 12, 50]
    assert by_site.nse[-1, -1] == by_site.nse[-1, :-1].median()


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_scores_do_not_depend_on_the_pieces_or_the_workers(basin, tmp_path, monkeypatch, workers):
    basin.tables["seasonal"] = basin.tables["seasonal"].query("site_id != 'beta' or year == 2000")
    archive = basin.run(tmp_path / "a.zarr", year_block=4, workers=1)
    whole = gpuens.verify(archive.compute().drop_encoding(), by=["site", "issue"])
    assert whole.forecasts.sel(site="beta", issue="all") == 0
    monkeypatch.setattr(read, "VALUES_IN_A_PIECE", 1)
    monkeypatch.setattr(read, "VALUES_IN_A_BATCH", 1)
    source = tmp_path / "a.zarr" if workers else archive.drop_encoding()
    xr.testing.assert_allclose(gpuens.verify(source, by=["site", "issue"], workers=workers), whole)


def test_drop10_gives_each_repeats_scores(basin):
    archive = basin.run(validation="drop10")
    each = gpuens.verify(archive).by_repeat
    alone = gpuens.verify(archive.isel(repeat=7, drop=True)).drop_dims(["bin", "category"])
    alone = alone.drop_vars("missing")
    assert each.sizes["repeat"] == 12
    np.testing.assert_allclose(
        each.sel(repeat=7).T, alone.to_dataarray("score").transpose(*each.sel(repeat=7).T.dims)
    )


def test_the_protocol_follows_its_definition(basin):
    archive = basin.run(settings={"issues": ["02-01", "04-01", "05-08"]})
    table = gpuens.verify_protocol(archive)
    skill, nrmse = [], []
    for site in archive.site.values:
        one = archive.sel(site=site, issue="04-01", year=slice(2004, None))
        ours = np.quantile(one.volume, LEVELS, axis=1, method="hazen").T
        reference = [np.quantile(one.record[one.record_year != year], LEVELS) for year in one.year]
        scores = [peer_crps(np.array(q), one.observed.values, "ecdf") for q in (ours, reference)]
        skill.append(1 - scores[0] / scores[1])
        nrmse.append(100 * np.sqrt(np.mean((ours[:, 1] - one.observed) ** 2)) / one.observed.mean())
    assert table.crpss[0].sel(issue="04-01") == pytest.approx(np.median(skill), rel=1e-5)
    assert table.nrmse[0].sel(issue="04-01") == pytest.approx(np.median(nrmse), rel=1e-5)
    assert table.forecasts.values.tolist() == [0, 51, 0, 51]
    assert "training from 1996, not 1990" in table.attrs["departures"]


def test_the_protocol_matches_sites_with_the_published_scores(run, tmp_path):
    # Forecasts that are off by a share of climatology's own CRPS have one less that share as skill.
    volume, years = np.arange(100.0, 130), np.arange(1994, 2024)
    others = np.array([np.quantile(np.delete(volume, n), LEVELS) for n in range(10, 30)])
    reference = peer_crps(others, volume[10:], "ecdf")
    skills = {"missouri_r_at_toston": 0.2, "skagit_ross_reservoir": 0.6, "my_creek": 0.9}
    observed = pd.concat(
        pd.DataFrame({"site_id": site, "year": years, "volume_kaf": volume}) for site in skills
    )
    off = observed.volume_kaf + (1 - observed.site_id.map(skills)) * reference
    table = observed[["site_id", "year"]].assign(issue="04-01", q10=off, q50=off, q90=off)
    observed.to_csv(tmp_path / "o.csv", index=False)
    table.to_csv(tmp_path / "f.csv", index=False)
    scores = gpuens.verify_protocol(tmp_path / "f.csv", tmp_path / "o.csv")
    april = scores.sel(issue="04-01")
    assert april.crpss[0] == pytest.approx(0.6, abs=1e-5)
    assert april.against.values.tolist() == ["River Forecast Centers", "NRCS", "Best Rodeo entry"]
    assert april.matched_sites.values.tolist() == [0, 1, 2]
    np.testing.assert_allclose(april.matched_crpss, [np.nan, 0.2, 0.4], atol=1e-5)
    np.testing.assert_allclose(april.matched_published_crpss, [np.nan, 0.316, (0.327 + 0.492) / 2])
    assert scores.matched_published_crpss.sel(issue="03-01").isnull().all()
    printed = " ".join(run("verify", "f.csv", "--observed", "o.csv", "--protocol")[1].split())
    assert "NRCS - - - 0.316 0.316 these forecasts - - - 0.200 0.200 sites 0 0 0 1" in printed
    assert "the years differ" in printed


def test_the_rodeos_winner_scores_what_it_did(real_data, run):
    files = (
        real_data / "rodeo" / name for name in ("prize_winner_forecasts.csv", "seasonal_volume.csv")
    )
    _, out, _ = run("verify", next(files), "--observed", next(files), "--json")
    assert round(json.loads(out)["quantile_loss"], 3) == 87.707


def test_a_transposed_archive_scores_the_same_and_a_dropped_dimension_is_explained(basin):
    archive = basin.run(method="ols", validation="drop10")
    xr.testing.assert_identical(gpuens.verify(archive.transpose()), gpuens.verify(archive))
    with pytest.raises(gpuens.InputError, match=r"as in \.sel\(site=\['beta'\]\)"):
        gpuens.verify(archive.sel(site="beta"))
