import pandas as pd
import pytest

from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.data.seasons import season_in_words
from gpuens.errors import InputError

VOLUMES = pd.DataFrame({"site_id": ["a", "b"], "year": 2001, "volume_kaf": [5.0, 7.0]})
APRIL_TO_SEPTEMBER = {
    "name": (VOLUMES.rename(columns={"volume_kaf": "apr_sep_kaf"}), ""),
    "months": (VOLUMES.assign(season_start_month=4, season_end_month="Sep"), ""),
    "words": (VOLUMES.assign(season="April-September"), ""),
    "setting": (VOLUMES, "::season=4-9"),
}


@pytest.fixture
def seasons(tmp_path):
    def read(volumes=VOLUMES, setting="", key="seasonal", sites=None, **hindcast):
        volumes.to_csv(tmp_path / "v.csv", index=False)
        data = {key: f"{tmp_path}/v.csv{setting}", "target": volumes.columns[2]}
        if sites:
            data["sites"] = tmp_path / "sites.csv"
            data["sites"].write_text("site_id,season_start_month,season_end_month\n" + sites)
        records = read_records(load_job({"data": data, "hindcast": hindcast}))
        return list(zip(records.season_start.values, records.season_end.values, strict=True))

    return read


@pytest.mark.parametrize(
    ("text", "season"),
    [
        ("apr_jul_kaf", (4, 7)),
        ("Flow, April 1 to Sept 30 (kaf)", (4, 9)),
        ("OctMar", (10, 3)),
        ("q_AMJJ", (4, 7)),
        *((text, None) for text in ("volume_kaf", "flow_may", "marsh_mayfield", "jul_oct")),
    ],
)
def test_a_season_is_read_from_a_name(text, season):
    assert season_in_words(text) == season


@pytest.mark.parametrize("key", ["seasonal", "table"])
@pytest.mark.parametrize("way", APRIL_TO_SEPTEMBER)
def test_a_files_season_is_taken_unless_the_job_states_another(seasons, way, key):
    volumes = *APRIL_TO_SEPTEMBER[way], key
    assert seasons(*volumes) == seasons(*volumes, season=[4, 9]) == [(4, 9)] * 2
    with pytest.raises(InputError, match="April to September, but the job gives April to July"):
        seasons(*volumes, season=[4, 7])


def test_the_table_of_sites_may_not_contradict_the_volumes(seasons):
    volumes, _ = APRIL_TO_SEPTEMBER["name"]
    with pytest.raises(InputError, match=r"sites\.csv gives March to July as the season of b\."):
        seasons(volumes, sites="a,4,9\nb,3,7\n")
    assert seasons(volumes, "::season=3-7", sites="a,,\nb,3,7\n") == [(3, 7)] * 2


def test_the_table_of_sites_overrides_the_job_with_a_warning(seasons, caplog):
    assert seasons(sites="a,4,7\nb,3,7\n") == [(4, 7), (3, 7)]
    assert not caplog.text.count("season")
    assert seasons(sites="a,,\nb,3,7\n", season=[4, 9]) == [(4, 9), (3, 7)]
    assert "another for 1 site (b). The table's is used: March to July." in caplog.text


def test_a_site_cannot_change_its_season_from_year_to_year(seasons):
    with pytest.raises(InputError, match="a has two seasons"):
        seasons(VOLUMES.assign(site_id="a", year=[2001, 2002], season=["Apr-Jul", "Apr-Sep"]))
