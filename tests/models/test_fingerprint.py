import importlib
import json
import os
import pickle
import subprocess
import sys
import textwrap

import pytest

import gpuens
from gpuens.models.custom import UserMethod
from gpuens.models.fingerprint import UNREADABLE, fingerprint, source_digest

HEADER = """
import dataclasses, enum, functools, importlib, logging, re, threading
import numpy as np, pandas as pd
"""
HELPERS = "FACTOR = VALUE\nUNUSED = object()\ndef scaled(y): return FACTOR * y"
# Each defines a `method` that depends on VALUE, here or through `helpers`.
METHODS = {
    "code": "def method(y): return VALUE * y",
    "argument name": "def method(y): return dict(kVALUE=y)",
    "default": "def method(y, k=VALUE): return k * y",
    "keyword": "def method(y, *, k=VALUE): return k * y",
    "partial": "method = functools.partial(lambda y, k: k * y, k=VALUE)",
    "closure": "method = (lambda k: lambda y: k * y)(VALUE)",
    "constant": "K = VALUE\ndef method(y): return [K * v for v in y]",
    "nested": "K = {'a': [{'x', 'y', 'z', VALUE}]}\ndef method(y): return K",
    "set literal": "def method(y): return y in {'x', 'y', 'z', VALUE}",
    "recursion": "K = VALUE\ndef f(n): return n and method(n - 1) + K\ndef method(y): return f(y)",
    "attribute": "def method(y): return method.k\nmethod.k = VALUE",
    "array": "K = np.zeros(5000); K[2500] = VALUE\ndef method(y): return K",
    "frame": "K = pd.DataFrame({'a': ['x'], 'b': [VALUE]})\ndef method(y): return K",
    "generator": "K = np.random.default_rng(VALUE)\ndef method(y): return K.normal()",
    "library": """
        from numpy.random import normal
        from scipy.special import ndtr
        from scipy.stats import norm
        frozen, pattern = norm(VALUE), re.compile('a')
        def method(y): return normal, ndtr, norm, frozen, pattern
    """,
    "cached": "K = VALUE\n@functools.cache\ndef f(): return K\ndef method(y): return f()",
    "decorated": "@np.errstate(all='ignore')\ndef method(y): return VALUE",
    "module": "import helpers\ndef method(y): return helpers.FACTOR",
    "helper": "from helpers import scaled\ndef method(y): return scaled(y)",
    "inner import": "def method(y):\n from helpers import scaled\n return scaled(y)",
    "named import": "def method(y): return importlib.import_module('helpers').FACTOR",
    "getattr": "import helpers\ndef method(y): return getattr(helpers, 'factor'.upper())",
    "enum": "class K(enum.Enum):\n A = VALUE\ndef method(y): return K.A.value",
    "object": """
        @dataclasses.dataclass(slots=True)
        class Model:
            k: int
            lock: object = threading.Lock()
            log: object = logging.getLogger('mine')
            def __call__(self, y): return self.k * y
        method = Model(VALUE)
    """,
    "bound": """
        class Base:
            K = VALUE
            @functools.cached_property
            def k(self): return self.K
        class Model(Base):
            def predict(self, y): return self.k * y
        method = Model().predict
    """,
}


def write(folder, value, preamble=""):
    """Write each method as a module, and return their names."""
    sources = {
        f"own_{name.replace(' ', '_')}": HEADER + textwrap.dedent(source)
        for name, source in METHODS.items()
    }
    for name, source in (sources | {"helpers": HELPERS}).items():
        (folder / f"{name}.py").write_text(preamble + source.replace("VALUE", str(value)))
    return list(sources)


def fingerprints(folder, value, preamble=""):
    folder.mkdir()
    names = write(folder, value, preamble)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        found = {name: fingerprint(importlib.import_module(name).method) for name in names}
    for name in (*names, "helpers"):
        del sys.modules[name]
    return found


def test_every_way_to_change_a_method_shows(tmp_path):
    before, after = fingerprints(tmp_path / "a", 1), fingerprints(tmp_path / "b", 2)
    assert [name for name in before if before[name] == after[name]] == []
    assert [name for name in before if UNREADABLE in before[name].values()] == []


def test_another_process_folder_hash_seed_and_line_number_change_nothing(tmp_path):
    expected, names = fingerprints(tmp_path / "a", 1), write(tmp_path, 1, "# a comment\n\n")
    script = (
        "import json; from gpuens.models.fingerprint import fingerprint as f; "
        f"print(json.dumps({{name: f(__import__(name).method) for name in {names}}}))"
    )
    environment = os.environ | {"PYTHONHASHSEED": "17"}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert json.loads(output) == expected


def test_a_worker_gets_a_constant_that_was_set_after_import(tmp_path, monkeypatch):
    write(tmp_path, 1)
    monkeypatch.syspath_prepend(tmp_path)
    method = UserMethod(function=importlib.import_module("own_helper").method)
    sys.modules["helpers"].FACTOR = 7
    sent = pickle.dumps(method)
    del sys.modules["own_helper"], sys.modules["helpers"]
    monkeypatch.setattr("gpuens.models.module_variables._adopted", set())  # as in a new process
    assert pickle.loads(sent).function(2) == 14
    del sys.modules["own_helper"], sys.modules["helpers"]


def test_a_docstring_changes_nothing():
    def plain(y):
        return 2 * y

    def explained(y):
        """Double it."""
        return 2 * y

    assert fingerprint(plain) == fingerprint(explained)


def test_an_environment_variable_counts_if_the_function_names_it(monkeypatch):
    def method(y):
        return y * float(os.environ.get("OWN_SCALE", "1"))

    found = [fingerprint(method)]
    for name, value in [("OWN_SCALE", "2"), ("OWN_SCALE", "3"), ("UNUSED", "4")]:
        monkeypatch.setenv(name, value)
        found.append(fingerprint(method))
    assert found[0] != found[1] != found[2] == found[3]


def test_the_source_stands_for_a_method_only_if_it_shows_every_change(tmp_path, monkeypatch):
    names = write(tmp_path, 1)
    monkeypatch.syspath_prepend(tmp_path)
    settled = [name for name in names if source_digest(importlib.import_module(name).method)]
    for name in (*names, "helpers"):
        del sys.modules[name]
    assert settled == ["own_code", "own_argument_name", "own_set_literal"]


SCALE = 1.0
CALLS = []


def counted(x, y, at, random):
    CALLS.append(1)
    return SCALE * y


def test_a_count_of_calls_is_no_change_but_a_constant_is(basin, tmp_path, monkeypatch):
    monkeypatch.setattr("gpuens.runs.cluster.MIN_TASKS_FOR_A_CLUSTER", 999)

    def run():
        return basin.run(tmp_path / "out.zarr", method=counted, year_block=13)

    run()
    calls = len(CALLS)
    (tmp_path / "out.zarr/receipts/0-13.json").unlink()
    run()
    assert calls < len(CALLS) < 2 * calls
    monkeypatch.setitem(globals(), "SCALE", 1.1)
    with pytest.raises(gpuens.InputError, match=r"'counted'.*test_fingerprint\.SCALE changed"):
        run()


def test_a_method_with_unreadable_state_runs_but_is_never_resumed(basin, tmp_path):
    factors = (1.0 for _ in iter(int, 1))

    def method(x, y, at, random):
        return next(factors) * y

    assert basin.run(tmp_path / "out.zarr", method=method).attrs["complete"]
    with pytest.raises(gpuens.InputError, match=r"no telling whether .* --overwrite"):
        basin.run(tmp_path / "out.zarr", method=method)
