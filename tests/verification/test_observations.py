"""Observations must be of the forecasts' season and unit, and no option is ignored in silence."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpuens
from gpuens import InputError
from tests.verification.ensembles import tiny_archive

YEARS = np.arange(2004, 2009)
SEASONS = {"long": (4, 9), "short": (5, 6)}
MONTHLY = YEARS - 2000.0  # each month of a year has the same volume
TOTALS = {"long": 6 * MONTHLY, "short": 2 * MONTHLY}


def archive(site, season=None):
    """Forecasts that are 1 too high."""
    volumes, (first, last) = TOTALS[site], season or SEASONS[site]
    forecasts = tiny_archive(volumes[:, None] + [1, 1], volumes, volumes, site)
    seasons = {"season_start": ("site", [first]), "season_end": ("site", [last])}
    job = {"data": {}, "hindcast": {"validation": "loo", "season": [4, 7]}}
    return forecasts.assign_coords(**seasons, year=YEARS, record_year=YEARS).assign_attrs(
        job=json.dumps(job)
    )


@pytest.fixture
def both():
    return xr.concat([archive(site) for site in SEASONS], "site")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "gpuens")
    months = [(s, y, m, y - 2000) for s in SEASONS for y in YEARS for m in range(1, 10)]
    monthly = pd.DataFrame(months, columns=["site_id", "year", "month", "volume_kaf"])
    monthly.to_csv("monthly.csv", index=False)
    monthly[monthly.site_id == "long"].drop(columns="site_id").to_csv("lone.csv", index=False)
    yearly = pd.concat(
        pd.DataFrame({"site_id": site, "year": YEARS, "volume_kaf": TOTALS[site]})
        for site in TOTALS
    )
    yearly.to_csv("yearly.csv", index=False)
    high = yearly.pop("volume_kaf") + 1
    table = yearly.assign(issue="04-01", q10=high, q50=high, q90=high)
    table.to_csv("table.csv", index=False)
    for name in ("one", "two"):
        table[table.site_id == "long"].drop(columns="site_id").to_csv(f"{name}.csv", index=False)
    (tmp_path / "sites.csv").write_text(
        "site_id,season_start_month,season_end_month\nlong,4,9\nshort,5,6\n"
    )


def mae(*arguments, **options):
    return gpuens.verify(*arguments, **options).mae.values[-1]


def change(name, **columns):
    pd.read_csv(name).assign(**columns).to_csv(name, index=False)


def test_months_are_summed_over_each_sites_own_season(both, caplog):
    scores = gpuens.verify(both, "monthly.csv")
    assert scores.mae.values[-1] == 1
    said = "monthly.csv is summed over April to September (but May to June at short)."
    assert [scores.attrs["summed"]] == caplog.messages == [said]
    assert mae(archive("long"), "lone.csv") == 1


def test_only_the_faults_of_the_sites_that_are_scored_are_named(caplog):
    years = range(1981, 2021)
    volumes = [40 + year % 7 for year in years]
    slipped = [*volumes[:30], 1000 * volumes[30], *volumes[31:]]
    sites = {"long": volumes, "short": slipped}
    rows = [(site, *row) for site in sites for row in zip(years, sites[site], strict=True)]
    pd.DataFrame(rows, columns=["site_id", "year", "volume_kaf"]).to_csv("slip.csv", index=False)
    pd.read_csv("table.csv").query("site_id == 'long'").to_csv("long.csv", index=False)
    gpuens.verify("long.csv", "slip.csv")
    assert "Quality control" not in caplog.text
    gpuens.verify("table.csv", "slip.csv")
    assert "Quality control: site short" in caplog.text


def test_a_site_whose_season_lacks_a_month_is_named(both, caplog):
    pd.read_csv("monthly.csv").query("month < 9").to_csv("monthly.csv", index=False)
    assert gpuens.verify(both, "monthly.csv").sites.values[-1] == 1
    assert "no year has the whole season at long" in caplog.text


def test_a_comparison_and_the_protocol_sum_the_same_seasons(both):
    result = gpuens.compare(["table.csv", both], "monthly.csv")
    np.testing.assert_allclose(result.score, 1)
    nrmse = 100 * np.mean([1 / 36, 1 / 12])
    for forecasts, options in [(both, {}), ("table.csv", {"site_table": "sites.csv"})]:
        table = gpuens.verify_protocol(forecasts, "monthly.csv", **options)
        assert table.nrmse[0, -1] == pytest.approx(nrmse)
        assert table.attrs["summed"] == result.attrs["summed"]


def test_a_table_of_forecasts_takes_its_season_from_wherever_it_is_stated(caplog):
    assert mae("table.csv", "monthly.csv", site_table="sites.csv") == 1
    assert mae("one.csv::season=4-9", "lone.csv") == mae("one.csv", "lone.csv::season=4-9") == 1
    change("one.csv", season_start_month=4, season_end_month=9)
    assert mae("one.csv", "lone.csv") == 1
    assert "Nothing states" not in caplog.text
    assert mae("two.csv", "lone.csv") == 1 + 2 * 6
    assert "April to July. Nothing states the forecasts' season at 1 site" in caplog.text


def test_another_stated_season_is_refused(both):
    change("yearly.csv", volume_kaf=30, season_start_month=4, season_end_month=7)
    other = archive("short", (4, 7)).assign_coords(site=["long"])
    for observed in ("monthly.csv::season=4-7", "yearly.csv", other):
        with pytest.raises(InputError, match="of April to September, but .* of April to July"):
            gpuens.verify(both, observed)
    pd.DataFrame({"year": YEARS, "April-July (kaf)": 30}).to_csv("named.csv", index=False)
    with pytest.raises(InputError, match="named.csv is of April to July"):
        gpuens.verify(archive("long"), "named.csv")
    with pytest.raises(InputError, match="same season"):
        gpuens.verify("one.csv::season=4-9", "lone.csv::season=4-7")
    for second in (other, "table.csv::season=4-7"):
        with pytest.raises(InputError, match="same season"):
            gpuens.compare([both, second], "monthly.csv")


def test_an_archive_whose_season_is_only_mislabelled_is_scored_with_a_warning(caplog):
    assert mae(archive("long", (4, 7)), "lone.csv::season=4-9") == 1
    assert "is of April to July, but lone.csv::season=4-9 is of April to September" in caplog.text


def test_observations_unlike_the_archives_own_are_announced_or_refused(both, caplog):
    volumes = pd.read_csv("yearly.csv").volume_kaf
    change("yearly.csv", volume_af=1000 * volumes)
    assert mae(both, "yearly.csv", target="volume_af") == pytest.approx(1)
    assert not caplog.text
    change("yearly.csv", volume_kaf=0.8 * volumes, volume_af=volumes)
    gpuens.verify(both, "yearly.csv", target="volume_kaf")
    assert "at 2 sites, and by -20%" in caplog.text
    with pytest.raises(InputError, match="0.001 times"):
        gpuens.verify(both, "yearly.csv", target="volume_af")


@pytest.mark.parametrize(
    "score",
    [gpuens.verify, gpuens.verify_protocol, lambda a, **units: gpuens.compare([a, a], **units)],
)
def test_units_must_be_an_archives_own(both, score):
    assert score(both, units="thousand acre-feet").identical(score(both))
    with pytest.raises(InputError, match="is in kaf, not hm3"):
        score(both, units="hm3")


def test_units_name_those_of_an_archive_that_has_none(both):
    both.volume.attrs["units"] = "unknown"
    assert gpuens.verify(both, units="hm3").attrs["units"] == "hm3"


@pytest.mark.parametrize("option", [{"target": "flow"}, {"site_table": "sites.csv"}])
def test_a_harmless_option_is_announced(both, caplog, option):
    assert gpuens.verify(both, **option).identical(gpuens.verify(both))
    gpuens.compare([both, both], **option)
    gpuens.verify_protocol(both, **option)
    assert caplog.text.count("has no effect here") == 3


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--threshold 20", "--threshold has no effect"),
        ("--protocol --seed 3", "--seed has no effect"),
        ("--protocol --variable elevation", "Leave out --variable"),
        ("--levels 0.9", "the scores of the median, such as MAE and NSE, are blank"),
        ("--levels 0.3", "no quantile at 0.3"),
    ],
)
def test_the_command_says_what_an_option_cannot_do(run, options, said):
    _, _, errors = run("verify", "table.csv", "--observed", "yearly.csv", *options.split())
    assert said in errors


def test_two_tables_with_no_site_column_are_of_one_site():
    for second in ("two.csv", archive("long")):
        result = gpuens.compare(["one.csv", second], "lone.csv::season=4-9")
        assert result.cases.values.tolist() == [5, 5]


def test_blank_quantiles_and_members_are_counted(both, caplog):
    change("table.csv", q90=lambda table: table.q90.where(table.year != 2005))
    said = "a quantile is blank in 2 of 10 forecasts, such as long 04-01 2005."
    results = [
        gpuens.verify("table.csv", "yearly.csv"),
        gpuens.verify("table.csv", "yearly.csv", levels=[0.5, 0.9]),
        gpuens.verify_protocol("table.csv", "yearly.csv"),
        gpuens.compare(["table.csv", both]),
    ]
    assert all(said in result.attrs["incomplete"] for result in results)
    assert caplog.text.count(said) == 4
    assert [result.forecasts.values[-1] for result in results[:3]] == [10, 8, 8]
    assert "incomplete" not in gpuens.verify("table.csv", "yearly.csv", levels=[0.5]).attrs
    both.volume[1, 0, 2, 0] = np.nan
    assert "a member is blank in 1 of 10" in gpuens.verify(both).attrs["incomplete"]
