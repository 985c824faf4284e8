"""Run benchmarks, print their figures, and keep them as JSON and a plot."""

import argparse
import json
import logging
import os
import platform
import tempfile
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

from benchmarks.measuring import Figure, UnavailableError
from benchmarks.plot import plot_ratios

SPEED = ("kernels", "real_jobs", "scaling", "storage", "gpu")
OTHERS = ("skill", "float32", "verification", "cluster", "traces", "service")


def _machine() -> str:
    names = [
        line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line
    ]
    processor = names[0].partition(":")[2].strip() if names else platform.machine()
    return f"{processor}, {len(os.sched_getaffinity(0))} cores, Python {platform.python_version()}"


def _line(figure: Figure) -> str:
    limits = (("at least", figure.least), ("at most", figure.most))
    target = ", ".join(f"{words} {limit:g}" for words, limit in limits if limit is not None)
    verdict = f"{'met' if figure.met else 'NOT MET'}: {target}" if target else ""
    return f"  {figure.name:64} {figure.value:10.4g} {figure.unit:8}{verdict}".rstrip()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(SPEED + OTHERS)} (default: the first five)"
    )
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"), help="a folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*SPEED, *OTHERS}:
        parser.error(f"no benchmark named {unknown.pop()}")
    logging.getLogger("gpuens").setLevel(logging.ERROR)
    arguments.output.mkdir(parents=True, exist_ok=True)

    results: dict[str, list[Figure]] = {}
    with tempfile.TemporaryDirectory(dir=arguments.output) as scratch:
        for name in arguments.names or SPEED:
            print(name, flush=True)
            try:
                for figure in import_module(f"benchmarks.{name}").measure(Path(scratch).resolve()):
                    results.setdefault(name, []).append(figure)
                    print(_line(figure), flush=True)
            except UnavailableError as reason:
                print(f"  skipped: {reason}")
    record = {
        name: [
            asdict(figure) | {"value": float(figure.value), "met": figure.met} for figure in figures
        ]
        for name, figures in results.items()
    }
    (arguments.output / "results.json").write_text(
        json.dumps({"machine": _machine(), **record}, indent=1)
    )
    figures = [figure for group in results.values() for figure in group]
    plot_ratios(figures, _machine(), arguments.output / "speed.png")


if __name__ == "__main__":
    main()
