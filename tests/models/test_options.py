import numpy as np
import pandas as pd
import pytest

import gpuens
from tests.basins import AMERICAN_FORK

TABLE = pd.read_csv(AMERICAN_FORK)
X = TABLE[["swe_apr1"]].to_numpy()
Y = TABLE.flow_apr_sep.to_numpy()[:-1]


def forecast(method, options, table=AMERICAN_FORK):
    data = {"table": table, "target": "flow_apr_sep", "predictors": {"04-01": ["swe_apr1"]}}
    return gpuens.forecast({"data": data, "options": options}, 1986, method=method).squeeze()


def test_knn_takes_a_transform_neighbours_kernel_degree_and_spans():
    options = {
        "transform": "log",
        "neighbours": 3,
        "kernel": "tricube",
        "degree": 2,
        "spans": [0.8],
    }
    got = forecast("knn", {"knn": options})
    fit = gpuens.local_fit(X[:-1], np.log(Y), X[-1:], span=0.8, degree=2, kernel="tricube")
    assert got.point == pytest.approx(np.exp(fit.prediction[0]))
    assert len(np.unique(got.volume)) == 3


def test_multimodel_takes_a_threshold_and_degrees():
    got = forecast(
        "multimodel", {"multimodel": {"gcv_threshold": 9, "degrees": [1], "spans": [1, 0.5]}}
    )
    fit = gpuens.local_fit(X[:-1], Y, X[-1:], span=[1, 0.5])
    assert got.point == pytest.approx(np.average(fit.prediction[:, 0], weights=1 / fit.gcv))


def test_a_log_survives_zero_and_negative_flow(tmp_path):
    TABLE.replace({"flow_apr_sep": {9.1: 0.0, 9.9: -2.0}}).to_csv(tmp_path / "t.csv", index=False)
    got = forecast("ols", {"ols": {"transform": "log"}}, tmp_path / "t.csv")
    assert got.status == 0
    assert (got.volume > 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"knn": {"neighbors": 3}},
            r"\[options.knn\]: unknown key 'neighbors'. Did you mean 'neighbours'",
        ),
        ({"knn": {"spans": [0]}}, r"\[options.knn\] spans: should be greater than 0"),
        ({"kn": {}}, r"\[options.kn\] names no method. Did you mean 'knn'"),
        ({"blend": {"degree": 2}}, "no options here"),
    ],
)
def test_a_bad_option_is_explained(options, message):
    with pytest.raises(gpuens.InputError, match=message):
        forecast("knn", options)


@pytest.mark.parametrize(("method", "said"), [("blend", True), ("pcr", True), ("ols", False)])
def test_single_precision_is_not_ignored_in_silence(basin, caplog, method, said):
    basin.run(method=method, settings={"precision": "float32", "years": [2016, 2016]})
    assert (f"'{method}' has no local fits to do in float32" in caplog.text) == said
