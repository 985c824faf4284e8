"""Python imports this at start-up, from PYTHONPATH. It does nothing until CuPy is imported."""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path

HOOK = Path(__file__).parent
PROJECT = str(HOOK.parents[3])


class CupyFinder:
    """Loads the mock driver before CuPy runs, and replaces NVIDIA's libraries after."""

    @staticmethod
    def find_spec(name, path=None, target=None):
        if name not in ("cupy", "cupy_backends") or not (spec := PathFinder.find_spec(name, path)):
            return None
        execute = spec.loader.exec_module

        def execute_on_mock(module):
            sys.path.insert(0, PROJECT)
            from tests.backends.cupy_on_cpu import driver, libraries

            sys.path.remove(PROJECT)
            driver.load()
            execute(module)
            if name == "cupy":
                libraries.install(module)
                driver.exempt_self_check()

        spec.loader.exec_module = execute_on_mock
        return spec


sys.meta_path.insert(0, CupyFinder)

# This file hides the installation's own, if it has one.
if hidden := PathFinder.find_spec("sitecustomize", [p for p in sys.path if Path(p) != HOOK]):
    hidden.loader.exec_module(module_from_spec(hidden))
