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

from benchmarks.common.figures import Figure, plot_ratios
from benchmarks.common.measuring import UnavailableError

# Each benchmark's module has measure(scratch), which yields its figures.
MODULES = {
    "kernels": "backends.kernels",
    "real_jobs": "runs.real_jobs",
    "scaling": "runs.scaling",
    "storage": "archive",
    "gpu": "backends.gpu",
    "skill": "models.skill",
    "blend": "models.blend",
    "float32": "backends.float32",
    "verification": "verification",
    "cluster": "runs.cluster",
    "traces": "simulation",
    "service": "service",
}
DEFAULT = ("kernels", "real_jobs", "scaling", "storage", "gpu")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(MODULES)} (default: {', '.join(DEFAULT)})"
    )
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"), help="a folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - MODULES.keys():
        parser.error(f"no benchmark named {unknown.pop()}")
    logging.getLogger("gpuens").setLevel(logging.ERROR)
    arguments.output.mkdir(parents=True, exist_ok=True)

    results: dict[str, list[Figure]] = {}
    with tempfile.TemporaryDirectory(dir=arguments.output) as scratch:
        for name in arguments.names or DEFAULT:
            print(name, flush=True)
            benchmark = import_module(f"benchmarks.{MODULES[name]}")
            try:
                for figure in benchmark.measure(Path(scratch).resolve()):
                    results.setdefault(name, []).append(figure)
                    print(f"  {figure}", flush=True)
            except UnavailableError as reason:
                print(f"  skipped: {reason}")
    _save(results, arguments.output)


def _save(results: dict[str, list[Figure]], folder: Path) -> None:
    machine = _describe_machine()
    record = {
        name: [
            asdict(figure) | {"value": float(figure.value), "met": figure.met} for figure in figures
        ]
        for name, figures in results.items()
    }
    (folder / "results.json").write_text(json.dumps({"machine": machine, **record}, indent=1))
    figures = [figure for group in results.values() for figure in group]
    plot_ratios(figures, machine, folder / "speed.png")


def _describe_machine() -> str:
    names = [
        line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line
    ]
    processor = names[0].partition(":")[2].strip() if names else platform.machine()
    return f"{processor}, {len(os.sched_getaffinity(0))} cores, Python {platform.python_version()}"


if __name__ == "__main__":
    main()
