import numpy as np
import pytest
import scoringrules

import gpuens
from tests.basins import VALIDATIONS


@pytest.mark.parametrize("validation", VALIDATIONS)
def test_scores_match_a_peer_library_and_their_definitions(basin, validation):
    archive = basin.run(validation=validation).isel(site=[0])
    scores = gpuens.verify(archive).sel(issue="05-08")

    one = archive.sel(issue="05-08").squeeze()
    made = one.volume.notnull().all("member").values
    members, trained = one.volume.values[made].astype(float), one.in_training.values[made]
    observed = one.observed.values[np.nonzero(made)[0]]
    low, median, high = np.quantile(members, [0.1, 0.5, 0.9], axis=1)
    pinball = [
        scoringrules.quantile_score(observed, quantile, level)
        for quantile, level in ((low, 0.1), (median, 0.5), (high, 0.9))
    ]
    edges = np.array([np.quantile(one.record[years], [1 / 3, 2 / 3]) for years in trained])
    happened = observed[:, None] <= edges
    forecast = (members[:, None] <= edges[..., None] * (1 + 1e-7)).mean(axis=-1)
    assert scores.to_pandas().drop("issue", errors="ignore").to_dict() == pytest.approx(
        {
            "forecasts": len(observed),
            "quantile_loss": 2 * np.mean(pinball),
            "crps": scoringrules.crps_ensemble(observed, members, estimator="nrg").mean(),
            "rpss": 1
            - np.sum((forecast - happened) ** 2) / np.sum(([1 / 3, 2 / 3] - happened) ** 2),
            "nse": 1 - np.mean((median - observed) ** 2) / observed.var(),
            "coverage": np.mean((low <= observed) & (observed <= high)),
        }
    )
