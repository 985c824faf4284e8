"""Ensemble hindcasts of seasonal streamflow. The names here are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING

from gpuens.errors import InputError, RunError

if TYPE_CHECKING:
    from gpuens.agencies.fetching import fetch
    from gpuens.archive.opening import open_archive
    from gpuens.daily_guidance.guiding import guidance
    from gpuens.exports.exporting import export
    from gpuens.inspection.checking import check
    from gpuens.inspection.persistence import diagnose_hmm
    from gpuens.inspection.teleconnections import climate
    from gpuens.models.local_regression import LocalFit, local_fit
    from gpuens.plots.plotting import plot
    from gpuens.report_page.reporting import report
    from gpuens.reservoirs.control import control_run
    from gpuens.runs.forecasting import forecast
    from gpuens.runs.hindcasting import hindcast
    from gpuens.runs.status import status
    from gpuens.runs.tracing import traces
    from gpuens.scores.comparison import compare
    from gpuens.scores.crossing import crossing_chance
    from gpuens.scores.protocol import verify_protocol
    from gpuens.scores.shuffling import schaake_shuffle
    from gpuens.scores.verification import verify
    from gpuens.service.serving import serve
    from gpuens.service.submitting import submit
    from gpuens.stochastic.disaggregation import disaggregate
    from gpuens.stochastic.fitting import fit_hmm
    from gpuens.stochastic.hidden_markov import HiddenMarkovModel

__version__ = "0.1.0"
__all__ = [
    "HiddenMarkovModel",
    "InputError",
    "LocalFit",
    "RunError",
    "check",
    "climate",
    "compare",
    "control_run",
    "crossing_chance",
    "diagnose_hmm",
    "disaggregate",
    "export",
    "fetch",
    "fit_hmm",
    "forecast",
    "guidance",
    "hindcast",
    "local_fit",
    "open_archive",
    "plot",
    "report",
    "schaake_shuffle",
    "serve",
    "status",
    "submit",
    "traces",
    "verify",
    "verify_protocol",
]

# Imported on first use, so that `gpuens --help` does not wait for NumPy, xarray or Dask.
_HOMES = {
    "HiddenMarkovModel": "stochastic.hidden_markov",
    "LocalFit": "models.local_regression",
    "check": "inspection.checking",
    "climate": "inspection.teleconnections",
    "compare": "scores.comparison",
    "control_run": "reservoirs.control",
    "crossing_chance": "scores.crossing",
    "diagnose_hmm": "inspection.persistence",
    "disaggregate": "stochastic.disaggregation",
    "export": "exports.exporting",
    "fetch": "agencies.fetching",
    "fit_hmm": "stochastic.fitting",
    "forecast": "runs.forecasting",
    "guidance": "daily_guidance.guiding",
    "hindcast": "runs.hindcasting",
    "local_fit": "models.local_regression",
    "open_archive": "archive.opening",
    "plot": "plots.plotting",
    "report": "report_page.reporting",
    "schaake_shuffle": "scores.shuffling",
    "serve": "service.serving",
    "status": "runs.status",
    "submit": "service.submitting",
    "traces": "runs.tracing",
    "verify": "scores.verification",
    "verify_protocol": "scores.protocol",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuens' has no attribute {name!r}")
    return getattr(import_module(f"gpuens.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
