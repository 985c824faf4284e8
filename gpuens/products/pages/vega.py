"""The JavaScript of Vega-Lite, which each page carries so that it works offline."""

import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import altair as alt
import vl_convert

SNIPPET = "window.vegaEmbed = vegaEmbed;"
VERSION = ".".join(alt.SCHEMA_VERSION.split(".")[:2])
BUNDLER = (
    "import pathlib, sys, vl_convert; "
    "pathlib.Path(sys.argv[1]).write_text(vl_convert.javascript_bundle(*sys.argv[2:]), 'utf-8')"
)


@cache
def vega_script() -> Future[str]:
    """Start to bundle the script, once. Call this early, and ask for its result when needed."""
    executor = ThreadPoolExecutor(1)
    script = executor.submit(_bundle)
    executor.shutdown(wait=False)
    return script


def _bundle() -> str:
    """Bundle the script, escaped so that it can stand inside a script element.

    That holds the GIL for a second or two, so another process does it if one can. It answers in a
    file, since a hook at Python's start may print too.
    """
    try:
        with TemporaryDirectory(prefix="gpuens-") as folder:
            path = Path(folder, "vega.js")
            command = [sys.executable or "", "-P", "-c", BUNDLER, str(path), SNIPPET, VERSION]
            subprocess.run(command, capture_output=True, check=True)
            script = path.read_text("utf-8")
    except (OSError, subprocess.CalledProcessError):
        script = vl_convert.javascript_bundle(SNIPPET, VERSION)
    return script.replace("</script", r"<\/script").replace("<!--", r"\x3C!--")
