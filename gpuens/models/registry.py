"""Methods by name."""

from gpuens.errors import InputError, suggestion
from gpuens.models.blend import Blend
from gpuens.models.climatology import Climatology
from gpuens.models.interface import Method
from gpuens.models.knn import NearestNeighbours
from gpuens.models.multimodel import Multimodel

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Blend, NearestNeighbours, Multimodel, Climatology)
}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"There is no method '{name}'. {suggestion(name, METHODS)}")
    return METHODS[name]()
