"""Methods by name: those built in, and those that other packages register."""

from importlib.metadata import entry_points

from pydantic import ValidationError

from gpuens.data.files import confining_folder
from gpuens.data.job import JobSpec, explain_invalid
from gpuens.errors import InputError, suggestion
from gpuens.models.base import Method
from gpuens.models.blend import Blend
from gpuens.models.climatology import Climatology
from gpuens.models.custom import UserMethod
from gpuens.models.huber import Fear, KansasCity, Portland, SaltLakeCity
from gpuens.models.knn import NearestNeighbours
from gpuens.models.multimodel import Multimodel
from gpuens.models.ols import OrdinaryLeastSquares
from gpuens.models.pcr import PrincipalComponents
from gpuens.models.zscore import ZScore

ENTRY_POINT_GROUP = "gpuens.methods"
BUILT_IN: tuple[type[Method], ...] = (
    Blend,
    NearestNeighbours,
    Multimodel,
    ZScore,
    PrincipalComponents,
    OrdinaryLeastSquares,
    Portland,
    SaltLakeCity,
    KansasCity,
    Fear,
    Climatology,
)
METHODS = {method.name: method for method in BUILT_IN}


def method_of(job: JobSpec, job_name: str) -> Method:
    """Return the job's method with its options, and check the other methods' options too.

    A job that is confined to a folder, as the service's are, may use only the built-in methods.
    """
    configured = {name: _configured(name, job, job_name) for name in job.options}
    name = job.hindcast.method
    if name in METHODS:
        return configured.get(name) or _configured(name, job, job_name)
    registered = entry_points(group=ENTRY_POINT_GROUP)
    allowed = set() if confining_folder() else registered.names
    if name not in allowed:
        hint = suggestion(name, [*METHODS, *allowed])
        raise InputError(f"{job_name}: there is no method '{name}'. {hint}")
    return UserMethod(function=registered[name].load())


def _configured(name: str, job: JobSpec, job_name: str) -> Method:
    if name not in METHODS:
        raise InputError(
            f"{job_name}: [options.{name}] names no method. {suggestion(name, METHODS)}"
        )
    try:
        return METHODS[name].model_validate(job.options.get(name, {}))
    except ValidationError as error:
        raise InputError(explain_invalid(error, job_name, {}, f"options.{name}")) from None
