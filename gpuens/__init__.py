"""Ensemble hindcasts of seasonal streamflow. The names here are the whole public interface."""

import lazy_loader

__version__ = "0.2.0"

# The names are listed in __init__.pyi. Each is imported on first use, so that `gpuens --help` does
# not wait for NumPy, xarray or Dask.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
