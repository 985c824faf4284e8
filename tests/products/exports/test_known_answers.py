"""The exported tables of an archive whose members and record are simple numbers."""

import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens.data.units import ALL_UNITS


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """The volume of 1971-2023 is the year less 1900, in af. The members are 0.5, 1.5, ..., 99.5."""
    years = np.arange(1971, 2024)
    table = tmp_path_factory.mktemp("known") / "creek.csv"
    pd.DataFrame({"year": years, "swe_in": years % 7, "flow_af": years - 1900}).to_csv(
        table, index=False
    )
    made = gpuens.hindcast(table, target="flow_af", method="climatology", members=100)
    made.volume[:] = np.arange(100) + 0.5
    return made


def exported(archive, folder, format, **choice):
    gpuens.export(archive, folder / "out.csv", format, **choice)
    return pd.read_csv(folder / "out.csv")


@pytest.mark.parametrize("year", [1975, 2023])
def test_the_normal_is_the_median_of_1991_to_2020_whichever_year_is_chosen(archive, tmp_path, year):
    assert exported(archive, tmp_path, "exceedance", years=year).normal.item() == 105.5


def test_the_normal_of_a_short_record_is_the_median_of_its_earlier_years(archive, tmp_path):
    short = archive.assign(record=archive.record.where(archive.record_year >= 2002))
    assert exported(short, tmp_path, "exceedance", years=2023).normal.item() == 112  # 2002-2022


def test_percent_of_normal_is_the_median_forecast_over_the_normal(archive, tmp_path):
    table = exported(archive, tmp_path, "exceedance", years=2000)
    assert table.percent_of_normal.item() == pytest.approx(100 * 50 / 105.5)


def test_exceedance_90_is_the_01_quantile(archive, tmp_path):
    row = exported(archive, tmp_path, "exceedance", years=2000).iloc[0]
    volumes = [row[f"exceedance_{percent}"] for percent in (90, 70, 50, 30, 10)]
    assert volumes == pytest.approx([10, 30, 50, 70, 90])
    assert (row.issue_date, row.units, row.observed) == ("2000-04-01", "af", 100)


def test_rodeo_quantiles_are_converted_to_kaf(archive, tmp_path):
    row = exported(archive, tmp_path, "rodeo", years=2000).iloc[0]
    assert [row.volume_10, row.volume_50, row.volume_90] == pytest.approx([0.01, 0.05, 0.09])


def test_a_wres_volume_is_dated_the_day_after_its_season(archive, tmp_path):
    table = exported(archive, tmp_path, "wres", years=2000)
    assert set(table.start_date) == {"2000-04-01T00:00:00Z"}
    assert set(table.value_date) == {"2000-08-01T00:00:00Z"}
    assert (table.value - 0.5).tolist() == table.ensemblemember_id.tolist() == list(range(100))


IN_WRES = {"af": ("ac-ft", 1), "kaf": ("ac-ft", 1e3), "maf": ("ac-ft", 1e6), "hm3": ("m3", 1e6)}
IN_WRES |= {unit: (unit, 1) for unit in ("m3", "in", "mm", "cm", "cfs", "m3/s", "unknown")}


@pytest.mark.parametrize("unit", [*ALL_UNITS, "unknown"])
def test_wres_gets_forecasts_and_observations_in_a_unit_that_it_knows(archive, tmp_path, unit):
    name, factor = IN_WRES[unit]
    archive = archive.assign(
        {v: archive[v].assign_attrs(units=unit) for v in ("volume", "observed")}
    )
    for format, first in (("wres", 0.5), ("wres-observed", 100)):
        said = gpuens.export(archive, tmp_path / "out.csv", format, years=2000).convention
        row = pd.read_csv(tmp_path / "out.csv").iloc[0]
        assert (row.measurement_unit, row.value) == (name, first * factor)
        assert ("unit_aliases" if unit == "unknown" else f"in {name}") in said
