"""Ensemble hindcasts of seasonal streamflow. The names here are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING

from gpuens.errors import InputError

if TYPE_CHECKING:
    from gpuens.agencies.fetching import fetch
    from gpuens.exports.exporting import export
    from gpuens.inspection.checking import check
    from gpuens.inspection.teleconnections import climate
    from gpuens.models.local_regression import LocalFit, local_fit
    from gpuens.plots.plotting import plot
    from gpuens.report_page.reporting import report
    from gpuens.runs.forecasting import forecast
    from gpuens.runs.hindcasting import hindcast
    from gpuens.runs.status import status
    from gpuens.scores.comparison import compare
    from gpuens.scores.protocol import verify_protocol
    from gpuens.scores.verification import verify

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "LocalFit",
    "check",
    "climate",
    "compare",
    "export",
    "fetch",
    "forecast",
    "hindcast",
    "local_fit",
    "plot",
    "report",
    "status",
    "verify",
    "verify_protocol",
]

# Imported on first use, so that `gpuens --help` does not wait for NumPy, xarray or Dask.
_HOMES = {
    "LocalFit": "models.local_regression",
    "check": "inspection.checking",
    "climate": "inspection.teleconnections",
    "compare": "scores.comparison",
    "export": "exports.exporting",
    "fetch": "agencies.fetching",
    "forecast": "runs.forecasting",
    "hindcast": "runs.hindcasting",
    "local_fit": "models.local_regression",
    "plot": "plots.plotting",
    "report": "report_page.reporting",
    "status": "runs.status",
    "verify": "scores.verification",
    "verify_protocol": "scores.protocol",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuens' has no attribute {name!r}")
    return getattr(import_module(f"gpuens.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
