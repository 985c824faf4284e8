"""The `gpuens` program: its list of commands, and its exit statuses.

Commands import heavy modules only as they run, so that `--help` stays instant.
"""

import atexit
import gc
import os
import signal
import sys
import threading
from typing import Annotated, NoReturn

import typer
from typer import Option

import gpuens
from gpuens.cli.inputs import check, climate, fetch
from gpuens.cli.results import compare, export, report, verify
from gpuens.cli.runs import demo, forecast, guidance, hindcast, status
from gpuens.cli.service import serve, submit
from gpuens.cli.startup import with_light_imports
from gpuens.cli.traces import control_run, diagnose_hmm, reservoirs, traces
from gpuens.errors import RunError, describe_error
from gpuens.products.text.terminal import show_log

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gpuens {gpuens.__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Ensemble hindcasts of seasonal streamflow.

    Start with 'gpuens demo'. 'gpuens COMMAND --help' explains each command.
    """
    show_log()


for command in (
    *(demo, fetch, check, climate),
    *(hindcast, forecast, guidance, status),
    *(verify, compare, report, export),
    *(traces, reservoirs, control_run, diagnose_hmm),
    *(serve, submit),
):
    app.command()(command if command in (fetch, serve, submit) else with_light_imports(command))


@app.command()
def doctor() -> None:
    """Check this installation.

    It lists the versions, back ends and devices, and runs each back end's self-check.
    """
    from gpuens.cli.doctor import diagnose

    report, is_healthy = diagnose()
    print(report)
    raise typer.Exit(0 if is_healthy else 1)


class _Stop(BaseException):
    """Raised on SIGINT or SIGTERM. Typer would give a KeyboardInterrupt a status of its own."""


def _stop(number: int, _: object) -> NoReturn:
    signal.signal(number, signal.SIG_DFL)  # a second signal ends the program at once
    raise _Stop(signal.Signals(number).name)


def main() -> None:
    """Run a command, and exit with 0 on success, 2 for bad input, and 1 for anything else."""
    # Imports make millions of objects that never die. Collecting among them slows start and exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    old_handlers = {
        number: signal.signal(number, _stop) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        app(prog_name="gpuens")
    except _Stop as stop:
        print(f"error: stopped by {stop}.", file=sys.stderr, flush=True)
        if any(thread.name.startswith("gpuens-worker") for thread in threading.enumerate()):
            os._exit(1)  # or Python would wait for tasks that can no longer be stored
        sys.exit(1)
    except gpuens.InputError as error:
        _fail(2, str(error))
    except Exception as error:
        if os.environ.get("GPUENS_DEBUG"):
            raise
        hint = "" if isinstance(error, RunError) else "\nSet GPUENS_DEBUG=1 to see where."
        _fail(1, describe_error(error) + hint)
    finally:
        for number, handler in old_handlers.items():
            signal.signal(number, handler)


def _fail(status: int, message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)
