import numpy as np
import pandas as pd

from gpuens.data.files import TableSource
from gpuens.data.observations import read_observations

KAF_A_CFS_DAY = 86400 / 43560 / 1000


def test_days_sum_to_a_season_with_both_its_ends_in_every_year(basin, read):
    days = pd.date_range("2003-10-01", "2007-09-30")
    flow = pd.Series(1000.0, days.rename("date"), name="flow_cfs")
    flow[~days.month.isin([4, 5, 6, 7])] = 1e6
    flow["2004-04-01"] = flow["2004-07-31"] = 2000
    flow["2006-05-10":"2006-05-12"] = np.nan
    flow = flow.drop(pd.date_range("2005-05-10", periods=4))
    flow.to_csv(basin.folder / "beta.csv")
    outcome = read(seasonal="beta.csv").outcome.sel(site="beta")
    np.testing.assert_allclose(outcome / KAF_A_CFS_DAY, [124e3, np.nan, 122e3, 122e3])


def test_a_months_mean_rate_flows_on_each_of_its_days(tmp_path):
    (tmp_path / "q.csv").write_text("year,month,flow_cfs\n2003,2,100\n2004,2,100\n")
    observed = read_observations(TableSource.parse(f"{tmp_path}/q.csv::season=2-2"), None)
    assert observed.attrs["units"] == "kaf"
    np.testing.assert_allclose(observed / KAF_A_CFS_DAY, [[2800, 2900]])


def test_autumn_months_count_towards_the_next_water_year(tmp_path):
    (tmp_path / "q.csv").write_text("year,month,volume_af\n2003,11,1\n2003,12,2\n2004,1,4\n")
    observed = read_observations(TableSource.parse(f"{tmp_path}/q.csv::season=12-1"), None)
    assert (observed.record_year.item(), observed.item()) == (2004, 6)
