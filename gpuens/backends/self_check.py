"""A small case on which a back end must agree with NumPy before it is trusted with a run."""

import math

import numpy as np

from gpuens.backends.interface import Backend, Form, Mixture, ModelSearch, Samples, StationFolds
from gpuens.backends.numpy_backend import NumpyBackend

TOLERANCE = {"float64": 1e-6, "float32": 2e-3}


class SelfCheckError(RuntimeError):
    pass


def self_check(backend: Backend) -> None:
    expected, found = _every_kernel(NumpyBackend()), _every_kernel(backend)
    for name, values in expected.items():
        error = np.abs(found[name] - values).max() / np.abs(values).max()
        if not error <= TOLERANCE[backend.precision]:
            raise SelfCheckError(f"in the self-check, its {name} are off by {error:.1e}")


def _every_kernel(backend: Backend) -> dict[str, np.ndarray]:
    random, upload = np.random.default_rng(0), backend.to_device
    x, noise = random.normal(size=(3, 2, 41)), random.normal(size=(3, 41))
    count = upload(np.array([40, 33, 20], dtype=np.int32))
    forms = (Form((0,), 1), Form((0, 1), 1))
    selection = backend.select_models(
        Samples(upload(x), upload(x[:, 0] + noise), count),
        ModelSearch(forms, (0.7, 2.0), leave_one_out=True, tolerance=math.inf, power=1.0),
        upload(np.ones((3, 2), dtype=bool)),
    )
    weight = backend.neighbour_weights(upload(noise), count, count, upload(np.ones(3)))
    members = backend.blank_members(3, 100)
    backend.draw(
        Mixture(weight, upload(noise), upload(np.full_like(noise, 0.5)), "sqrt"),
        upload(np.tile([-np.inf, np.inf, 1.0], (3, 1))),
        upload(random.integers(0, 2**32, (3, 5), dtype=np.uint32)),
        upload(np.arange(3, dtype=np.int32)),
        members,
    )
    train, target = np.ones((3, 1, 41), dtype=bool), x[:, :1] + x[:, 1:]
    stations = x[:, None], np.ones((3, 2)), train, target, np.zeros((3, 1), dtype=np.int32)
    results = {
        "station indices": backend.station_index(StationFolds(*map(upload, stations)))[0],
        "model weights": selection.weight,
        "local fits": selection.average,
        "neighbour weights": weight,
        "members": members,
        "sums": backend.ordered_sum(upload(x)),
    }
    return {name: backend.to_host(values) for name, values in results.items()}
