import shutil
import sys

import pytest

from gpuens.products.pages import vega


@pytest.mark.parametrize("executable", [None, shutil.which("true"), shutil.which("false")])
def test_the_script_is_bundled_here_if_there_is_no_python_to_start(monkeypatch, executable):
    monkeypatch.setattr(sys, "executable", executable)
    monkeypatch.setattr(vega.vl_convert, "javascript_bundle", lambda *_: "'</script>'")
    assert vega._bundle() == r"'<\/script>'"


def test_what_python_prints_as_it_starts_stays_out_of_the_script(monkeypatch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome')")
    (tmp_path / "vl_convert.py").write_text("def javascript_bundle(snippet, _): return snippet")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert vega._bundle() == vega.SNIPPET
