"""A scikit-learn model as a gpuens method. Run it as: python own_method.py JOB.toml OUT.zarr"""

import sys

from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict

import gpuens


def ridge(x, y, at, random):
    """Return equally likely outcomes: the prediction plus each training year's held-out error."""
    errors = y - cross_val_predict(Ridge(), x, y)
    return Ridge().fit(x, y).predict(at) + errors


if __name__ == "__main__":
    archive = gpuens.hindcast(sys.argv[1], sys.argv[2], method=ridge, workers=2)
    print(gpuens.verify(archive)[["crps", "crpss", "coverage"]].to_dataframe().round(2))
