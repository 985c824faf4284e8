"""Keep xarray and Zarr from importing large libraries that no command uses through them.

Wherever they are installed, Zarr imports CuPy, and xarray imports CuPy and `dask.array`, which
brings much of SciPy. That is a third of a short command's time. This changes the two libraries'
behaviour a little, so it is for the program, and is not done to a user's own Python session.
"""

import sys
from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import Any

ARRAY_MODULES = {"dask": "dask.array", "cupy": "cupy"}  # by xarray's names for them


def with_light_imports(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command that works with archives. Its `--help` still imports nothing."""

    @wraps(command)
    def wrapped(*args: Any, **kwargs: Any) -> None:
        _import_xarray()
        _import_zarr()
        command(*args, **kwargs)

    return wrapped


@cache
def _import_xarray() -> None:
    """Import xarray, and spare it from importing a library to ask if an array is of its type.

    No array can be, until something else has imported that library.
    """
    import_module("xarray")
    pycompat: Any = sys.modules.get("xarray.namedarray.pycompat")
    utils: Any = sys.modules.get("xarray.namedarray.utils")
    look_up: Any = getattr(pycompat, "_get_cached_duck_array_module", None)
    is_installed: Any = getattr(utils, "module_available", None)
    if not (look_up and is_installed):  # they are private; without them, it is only slower
        return

    class NotImported:
        """Has no array type. Anything else, such as its version, takes the real import."""

        type = ()

        def __init__(self, name: str) -> None:
            self._name = name

        def __getattr__(self, attribute: str) -> Any:
            return getattr(look_up(self._name), attribute)

    def if_imported(name: str) -> Any:
        is_absent = name in ARRAY_MODULES and ARRAY_MODULES[name] not in sys.modules
        return NotImported(name) if is_absent else look_up(name)

    def is_available(name: str, *args: Any, **kwargs: Any) -> Any:
        return (name != "dask" or name in sys.modules) and is_installed(name, *args, **kwargs)

    pycompat._get_cached_duck_array_module = if_imported
    utils.module_available = is_available


def _import_zarr() -> None:
    """Import Zarr as if there were no CuPy. Members are on the host before they are stored."""
    if "cupy" not in sys.modules:
        sys.modules["cupy"] = None  # type: ignore[assignment]
        try:
            import_module("zarr")
        finally:
            del sys.modules["cupy"]
