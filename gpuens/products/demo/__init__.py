"""Data to try gpuens on: one real table, and a generator of synthetic records."""

import shutil
from pathlib import Path

from gpuens.errors import InputError

DEMO_JOB = Path(__file__).with_name("american_fork.toml")


def copy_demo(folder: Path) -> Path:
    """Copy the demo's job and table into a folder, and return the job's path.

    Files that are already there are kept, since the user may have edited them.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in (DEMO_JOB, DEMO_JOB.with_suffix(".csv")):
            if not (folder / file.name).exists():
                shutil.copyfile(file, folder / file.name)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}).") from None
    return folder / DEMO_JOB.name
