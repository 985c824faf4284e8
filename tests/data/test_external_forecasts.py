import pytest

from gpuens import InputError
from gpuens.data.external_forecasts import read_forecasts
from gpuens.data.files import TableSource


def forecasts_of(tmp_path, content):
    (tmp_path / "f.csv").write_text(content)
    return read_forecasts(TableSource.parse(f"{tmp_path}/f.csv"), "kaf")


@pytest.mark.parametrize(
    "content",
    [
        "issue_date,volume_10,volume_70\n2004-12-01,1,2\n",
        "issue_date,f30,f90\n2004-12-01,2,1\n",
        "issue_date,30%,90%\n2004-12-01,2,1\n",
        "issue_date,exceedance,volume\n2004-12-01,90,1\n2004-12-01,30,2\n",
    ],
)
def test_the_90_percent_exceedance_level_is_the_0_1_quantile(tmp_path, content):
    quantiles = forecasts_of(tmp_path, content)["quantile"].sel(issue="12-01", year=2005)
    assert quantiles.level.values.tolist() == [0.1, 0.7]
    assert quantiles.values.tolist() == [[1, 2]]


def test_exceedance_levels_whose_volumes_rise_are_refused(tmp_path):
    with pytest.raises(InputError, match="name exceedance levels, but the volumes rise"):
        forecasts_of(tmp_path, "issue_date,f10,f90\n2005-04-01,1,2\n")
