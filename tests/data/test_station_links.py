import json

import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens import InputError
from gpuens.data.station_links import far_stations
from tests.data.reading import records_of


def stations_taken(records, prefix=""):
    links = records[f"{prefix}site_station"].values
    return [records.station.values[row[row >= 0]].tolist() for row in links]


def with_named_stations(basin):
    pairs = {"site_id": ["beta", "beta", "gamma"], "station_id": ["S4", "S0", "S3"]}
    basin.tables["site_stations"] = pd.DataFrame(pairs)


@pytest.fixture
def basin(basin):
    """The basin with two years of snow, since only the stations' names matter here."""
    snow = basin.tables["station_daily"]
    basin.tables["station_daily"] = snow[snow.date >= "2018-10-01"]
    del basin.tables["daily_flow"], basin.tables["monthly"]
    return basin


@pytest.mark.parametrize(("method", "data"), [("pcr", {}), ("blend", {"search_km": 100})])
def test_sites_take_the_stations_within_100_km_nearest_first(basin, method, data):
    basin.settings["method"], basin.data = method, data
    taken = stations_taken(records_of(basin))
    assert taken == [["S1", "S2", "S3", "S0"], ["S2", "S1", "S3"], ["S3", "S2", "S1", "S4"]]


def test_blend_looks_further_and_a_stations_weight_falls_with_distance(basin):
    records = records_of(basin)
    assert stations_taken(records)[0] == ["S1", "S2", "S3", "S0", "S4"]
    km = np.array([8.518, 14.003, 67.25, 78.31, 133.70])
    np.testing.assert_allclose(records.station_prior[0], np.exp(-km / 60), rtol=1e-3)


def test_named_stations_are_the_only_ones_unless_the_job_searches_too(basin):
    with_named_stations(basin)
    assert stations_taken(records_of(basin)) == [[], ["S0", "S4"], ["S3"]]
    basin.data["search_km"] = 30
    records = records_of(basin)
    assert stations_taken(records) == [["S1", "S2"], ["S0", "S4", "S2", "S1"], ["S3"]]
    behind = 0.3 * np.exp(-np.array([13.997, 23.81]) / 100)
    np.testing.assert_allclose(records.station_prior[1:], [[1, 1, *behind], [1, 0, 0, 0]], 1e-3)


def test_an_excluded_station_is_left_out_however_stations_are_chosen(basin):
    basin.data = {"exclude_stations": ["S0", "S2"]}
    assert stations_taken(records_of(basin))[0] == ["S1", "S3", "S4"]
    del basin.tables["stations"]
    assert stations_taken(records_of(basin)) == [["S1", "S3", "S4"]] * 3
    with_named_stations(basin)
    assert stations_taken(records_of(basin)) == [[], ["S4"], ["S3"]]


def test_a_station_is_excluded_by_its_agencys_number_and_a_mistyped_one_is_refused(basin):
    for role in ("stations", "station_daily"):
        basin.tables[role] = basin.tables[role].replace("S1", "713:CO:SNTL")
    basin.data = {"exclude_stations": [713]}
    assert records_of(basin).station.values.tolist() == ["S0", "S2", "S3", "S4"]
    basin.data = {"exclude_stations": ["731:CO:SNTL"]}
    with pytest.raises(InputError, match=r"no station '731:CO:SNTL'. Did you mean '713:CO:SNTL'"):
        records_of(basin)


def test_a_site_whose_stations_are_all_excluded_falls_back_to_climatology(basin):
    basin.data = {"exclude_stations": [f"S{number}" for number in range(5)]}
    assert (basin.run(settings={"years": [2020, 2020]}).status == 2).all()


def test_a_named_station_without_records_is_reported(basin, caplog):
    with_named_stations(basin)
    basin.tables["site_stations"].loc[0, "station_id"] = "S9"
    assert stations_taken(records_of(basin))[1] == ["S0"]
    assert "no daily records for 1 station: S9" in caplog.text


def test_a_search_needs_the_positions_of_both(basin):
    basin.tables["stations"]["station_id"] += "x"
    with pytest.raises(InputError, match="none of these stations has daily records"):
        records_of(basin)
    del basin.tables["sites"]["latitude"]
    with pytest.raises(InputError, match="'sites' need 'latitude' and 'longitude'"):
        records_of(basin)


@pytest.mark.parametrize(
    ("km", "nearby_km", "area_km2", "expected"),
    [
        ([135, 218, 334], 72, 4825, [1, 1, 1]),  # the San Joaquin's list, at the American
        ([131, 209, 327], 51, np.nan, [1, 1, 1]),  # and the reverse
        ([135, 218, 334], 149, 4825, [0, 0, 1]),  # with no other stations to go by
        ([53, 250, 295], 53, 28900, [0, 0, 0]),  # the Owyhee's own
        ([140, 163, 188], 105, np.nan, [0, 0, 0]),  # the Sweetwater's
        ([20, 900, np.nan], 20, np.nan, [0, 1, 0]),
        ([400, 450], np.inf, np.nan, [1, 1]),
    ],
)
def test_which_named_stations_are_far(km, nearby_km, area_km2, expected):
    assert far_stations(np.array(km, float), nearby_km, area_km2).tolist() == expected


def test_check_and_runs_warn_of_a_far_station(basin, caplog):
    basin.tables["site_stations"] = pd.DataFrame({"site_id": "beta", "station_id": ["S1", "S4"]})
    basin.tables["sites"]["drainage_area_mi2"] = [None, 25, 9000]
    assert json.loads(gpuens.check(basin.job()).far_stations) == {"beta": {"S4": 112}}
    assert "1 station named for beta is far from it: S4 (112 km)" in caplog.text
