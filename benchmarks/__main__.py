"""Run benchmarks, print their figures, and keep them as JSON and a plot."""

import argparse
import json
import logging
import os
import platform
import shutil
import tempfile
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from typing import Any

from benchmarks.common.figures import Figure, plot_ratios
from benchmarks.common.measuring import UnavailableError
from benchmarks.runs.commands import REPEATS, ROWS

# Each benchmark's module has measure(scratch), which yields its figures.
MODULES = {
    "kernels": "backends.kernels",
    "commands": "runs.commands",
    "large_job": "runs.large_job",
    "real_jobs": "runs.real_jobs",
    "scaling": "runs.scaling",
    "fetch": "fetch",
    "storage": "archive",
    "gpu": "backends.gpu",
    "projection": "backends.projection",
    "host_time": "backends.host_time",
    "skill": "models.skill",
    "blend": "models.blend",
    "station_faults": "quality.stations",
    "value_faults": "quality.values",
    "float32": "backends.float32",
    "verification": "verification",
    "cluster": "runs.cluster",
    "traces": "simulation",
    "service": "service",
}
DEFAULT = ("kernels", "commands", "real_jobs", "scaling", "storage", "gpu")


def _program(name: str) -> Path:
    if not (path := shutil.which(name)):
        raise argparse.ArgumentTypeError(f"{name} is not a program")
    return Path(path)


def _parse_arguments() -> tuple[argparse.Namespace, dict[str, Any]]:
    """Return the arguments, and apart from them the options that were given for `commands`."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(MODULES)} (default: {', '.join(DEFAULT)})"
    )
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"), help="a folder")
    group = parser.add_argument_group("for commands", argument_default=argparse.SUPPRESS)
    group.add_argument(
        "--rows", nargs="+", choices=ROWS, metavar="ROW", help=f"of {', '.join(ROWS)}"
    )
    group.add_argument("--repeats", type=int, metavar="N", help=f"of each row (default: {REPEATS})")
    group.add_argument(
        "--against", type=_program, metavar="PROGRAM", help="another installation's gpuens"
    )
    arguments = parser.parse_args()
    arguments.names = arguments.names or DEFAULT
    options = vars(arguments).copy()
    del options["names"], options["output"]
    if unknown := set(arguments.names) - MODULES.keys():
        parser.error(f"no benchmark named {unknown.pop()}")
    if options and "commands" not in arguments.names:
        parser.error(f"--{next(iter(options))} is only for the benchmark named commands")
    if options.get("repeats", REPEATS) < 1:
        parser.error("--repeats must be at least 1")
    return arguments, options


def main() -> None:
    arguments, options = _parse_arguments()
    logging.getLogger("gpuens").setLevel(logging.ERROR)
    arguments.output.mkdir(parents=True, exist_ok=True)

    results: dict[str, list[Figure]] = {}
    with tempfile.TemporaryDirectory(dir=arguments.output) as scratch:
        for name in arguments.names:
            print(name, flush=True)
            benchmark = import_module(f"benchmarks.{MODULES[name]}")
            own_options = options if name == "commands" else {}
            try:
                for figure in benchmark.measure(Path(scratch).resolve(), **own_options):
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
