import gzip

import pandas as pd
import pytest
import xarray as xr

from gpuens.data.job import load_job
from gpuens.data.load import read_records
from tests.basins import AMERICAN_FORK


@pytest.mark.parametrize("layout", ["turned over", "a variable a row", "gzip", "row numbers"])
def test_a_table_of_predictors_in_any_layout(tmp_path, layout):
    table = pd.read_csv(AMERICAN_FORK, comment="#", index_col=0)
    content = {
        "turned over": table.T.rename_axis("Year").to_csv(),
        "a variable a row": table.reset_index().melt(table.index.name).to_csv(index=False),
        "gzip": table.to_csv(),
        "row numbers": table.reset_index().to_csv(index_label="Unnamed: 0"),
    }[layout].encode()
    (tmp_path / AMERICAN_FORK.name).write_bytes(
        gzip.compress(content) if layout == "gzip" else content
    )
    found, expected = (
        read_records(load_job(folder / AMERICAN_FORK.name, data={"target": "flow_apr_sep"}))
        for folder in (tmp_path, AMERICAN_FORK.parent)
    )
    xr.testing.assert_equal(found, expected)
