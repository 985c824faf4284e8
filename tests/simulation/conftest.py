import numpy as np
import pandas as pd
import pytest

from tests.basins import SITES

NETWORK = """
[reservoirs.upper]
inflow = "beta"
downstream = "lower"
elevation = [0, 50, 100]
storage = [0, 50, 200]
evaporation = 0.2
guide = 60
min_release = 2
max_release = 25
initial_elevation = 40

[reservoirs.lower]
inflow = "dam"
elevation = [0, 100]
storage = [100, 900]
bank_storage = 0.1
tiers = [{ above = 0, release = 20 }, { above = 50, release = 40 }]
record = "lower.csv"
"""


@pytest.fixture
def river(basin):
    """The basin's three sites as one river, with two reservoirs. Call it for the job."""
    del basin.tables["seasonal"], basin.tables["daily_flow"]
    basin.tables["sites"]["downstream"] = ["gamma", "gamma", None]
    basin.settings = {"years": [2005, 2007], "members": 60}

    def job(**settings):
        made = basin.job()
        natural = basin.tables["monthly"].groupby(["year", "month"]).volume_kaf.sum()
        if not (basin.folder / "dam.csv").exists():
            (0.9 * natural - 1).to_csv(basin.folder / "dam.csv")
            storage = pd.Series(
                500 + 10 * np.sin(range(len(natural))), natural.index, name="storage_kaf"
            )
            storage.to_csv(basin.folder / "lower.csv")
            (basin.folder / "network.toml").write_text(NETWORK)
        gauges = {"dam": {"site": SITES[2], "file": basin.folder / "dam.csv"}}
        return made | {
            "traces": {"unregulated": gauges, "reservoirs": basin.folder / "network.toml"}
            | settings
        }

    return job
