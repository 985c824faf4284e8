"""Run COMMAND with real CuPy on an emulated GPU, and print what it asked of the device."""

import argparse
import json
import subprocess
import sys
import tempfile

from .build import BuildError
from .emulator import MEMORY, environment, why_unavailable
from .trace import DeviceWork

MAX_DEVICES = 16  # as in mock/api.c


def parse_arguments():
    parser = argparse.ArgumentParser(
        prog=f"python -m {__package__}", description=__doc__, allow_abbrev=False
    )
    add = parser.add_argument
    add("--dry", action="store_true", help="skip kernels and copies, to time the host side alone")
    add("--memory", metavar="BYTES", type=int, default=MEMORY, help="default: 40 GiB")
    add("--devices", metavar="N", type=int, default=1, help="default: 1")
    add("--exclusive", action="store_true", help="let one process at a time use a device")
    add("command", metavar="COMMAND...", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    if not options.command:
        parser.error("give a command to run")
    if not 0 < options.memory < 2**63:
        parser.error("--memory must be a positive number of bytes")
    if not 1 <= options.devices <= MAX_DEVICES:
        parser.error(f"--devices must be from 1 to {MAX_DEVICES}")
    return vars(options)


def main():
    options = parse_arguments()
    command = options.pop("command")
    if reason := why_unavailable():
        return reason
    with tempfile.NamedTemporaryFile() as trace:
        try:
            done = subprocess.run(command, env=environment(trace.name, **options))
        except (BuildError, OSError) as error:
            return f"cupy_on_cpu: {error}"
        print(json.dumps(DeviceWork.read(trace.name).summary(), indent=2), file=sys.stderr)
    return done.returncode


if __name__ == "__main__":
    sys.exit(main())
