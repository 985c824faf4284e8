import numpy as np
import pandas as pd
import pytest

import gpuens
from tests.basins import AMERICAN_FORK

FORK = pd.read_csv(AMERICAN_FORK)[["year", "flow_apr_sep", "swe_apr1"]]
TABLE = pd.concat(
    [FORK.assign(site_id=f"s{n}", flow_apr_sep=FORK.flow_apr_sep * 30**n) for n in range(3)],
    ignore_index=True,
)


@pytest.fixture
def warnings(tmp_path, caplog):
    def check(table, **sections):
        table.to_csv(tmp_path / "t.csv", index=False)
        gpuens.check({"data": {"table": tmp_path / "t.csv", "target": "flow_apr_sep"}, **sections})
        return [text for text in caplog.messages if "nearly the target" in text]

    return check


@pytest.mark.parametrize(
    "copy",
    [lambda y: 1.233 * y, np.log, lambda y: -y.rank(), lambda y: (y / y.mean()).round()],
    ids=["unit", "log", "rank", "rounded"],
)
def test_a_copy_of_the_target_gets_one_warning_for_all_sites(warnings, copy):
    (warning,) = warnings(TABLE.assign(x=TABLE.groupby("site_id").flow_apr_sep.transform(copy)))
    assert "'x' is nearly the target itself at 3 sites: s0, s1, s2" in warning


def test_a_column_that_only_tells_the_sites_apart_is_no_copy(warnings):
    assert not warnings(TABLE.assign(x=TABLE.groupby("site_id").flow_apr_sep.transform("mean")))


def test_a_series_that_is_dated_too_early_is_named_with_its_site(warnings, tmp_path):
    x = np.sqrt(TABLE.flow_apr_sep).where(TABLE.site_id == "s1", TABLE.swe_apr1)
    rows = TABLE[["site_id"]].assign(date=TABLE.year.astype(str) + "-03-20", x=x)
    rows.to_csv(tmp_path / "x.csv", index=False)
    (warning,) = warnings(TABLE, series={"x": {"file": tmp_path / "x.csv", "max_age_days": 30}})
    assert "[series.x] is nearly the target itself at 1 site: s1" in warning
