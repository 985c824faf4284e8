"""Kill a run's workers, client and scheduler at random, and compare with an undisturbed archive.

The seed fixes which process is killed, by which signal, and after what wait. How far it has got in
its work by then depends on the machine.
"""

import argparse
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks.processes import Processes, manifests, stored_files, wait_for
from gpuens.products.demo.synthetic import write_synthetic

VICTIMS = ["worker"] * 3 + ["worker mid-write"] * 3 + ["client"] * 3 + ["scheduler"]
CLIENT_SIGNALS = signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT
MAX_WAIT_SECONDS = 0.4


class SoakError(AssertionError):
    """A run failed, repeated a finished task, or wrote a different archive."""


class Soak:
    """A hindcast run over and over. Whatever dies is started again, as by a batch system."""

    def __init__(self, processes: Processes, job: Path) -> None:
        self.processes, self.job = processes, job
        self.archive = processes.folder / "soaked.zarr"
        self.done: dict[str, bytes] = {}
        self.archives_checked = 0
        self._start_cluster()
        self._start_client()
        self._require_success()
        self.expected = stored_files(self.archive)
        self._start_afresh()

    def _start_cluster(self) -> None:
        self.scheduler = self.processes.scheduler()
        self.workers = [self.processes.worker("--no-nanny") for _ in range(2)]

    def _start_client(self) -> None:
        options = "-o", self.archive, "--year-block", 2, "--scheduler", self.processes.address
        self.client = self.processes.gpuens("hindcast", self.job, *options)

    def _start_afresh(self) -> None:
        shutil.rmtree(self.archive)
        self.done = {}
        self._start_client()

    def _require_success(self) -> None:
        if self.client.wait(600):
            raise SoakError(f"The run failed:\n{self.processes.output(self.client)}")

    def _has_advanced(self) -> bool:
        """Say whether tasks have finished since the last call, and check the earlier ones."""
        before, now = self.done, manifests(self.archive)
        if again := [name for name in before if now.get(name) != before[name]]:
            raise SoakError(f"Finished tasks were lost or computed again: {again}")
        self.done = now
        return len(now) > len(before)

    def check_archive(self) -> None:
        """Wait for the run to end, and compare its archive with the undisturbed one."""
        self._require_success()
        self._has_advanced()
        if differing := stored_files(self.archive).items() ^ self.expected.items():
            raise SoakError(f"Not as in the undisturbed run: {sorted(dict(differing))}")
        self.archives_checked += 1

    def wait_until_busy(self) -> None:
        """Wait until a task finishes in a run that goes on. A run that ends is begun anew."""
        self._has_advanced()
        while wait_for(lambda: self._has_advanced() or self.client.poll() is not None):
            if self.client.poll() is None:
                return
            self.check_archive()
            self._start_afresh()

    def kill(self, victim: str, generator: random.Random) -> None:
        """Kill one of `VICTIMS` after a random wait, and start its replacement."""
        pause, number = generator.uniform(0, MAX_WAIT_SECONDS), generator.randrange(2)
        client_signal = generator.choice(CLIENT_SIGNALS)
        if victim == "worker mid-write":
            wait_for(
                lambda: any(self.archive.glob("*/.*.partial.[0-9]*")) or self.client.poll() == 0
            )
        else:
            time.sleep(pause)
        if victim == "client":
            self.client.send_signal(client_signal)
        elif victim == "scheduler":
            self.scheduler.kill()
        else:
            # Both, so that the one that is writing is among them.
            for dead in range(2) if victim == "worker mid-write" else [number]:
                self.workers[dead].kill()
                self.workers[dead] = self.processes.worker("--no-nanny")
            return
        self.client.wait(120)
        if victim == "scheduler":
            for worker in self.workers:
                worker.kill()
            self._start_cluster()
        self._start_client()


def soak(folder: Path, kills: int, seed: int, sites: int) -> str:
    """Run the soak test. Return a summary of what the runs survived, or raise `SoakError`."""
    generator = random.Random(seed)
    victims = [generator.choice(VICTIMS) for _ in range(kills)]
    with Processes(folder) as processes:
        run = Soak(processes, write_synthetic(folder / "records", sites, stations=100))
        for victim in victims:
            run.wait_until_busy()
            run.kill(victim, generator)
        run.check_archive()
    tally = ", ".join(f"{victim} {count}" for victim, count in sorted(Counter(victims).items()))
    return (
        f"{kills} kills ({tally}). Archives equal to the undisturbed one, byte for byte, with no "
        f"finished task computed again: {run.archives_checked} of {run.archives_checked}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sites", type=int, default=600)
    parser.add_argument("--folder", help="on the file system to try (default: a temporary one)")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as scratch:
        try:
            print(soak(Path(scratch).resolve(), arguments.kills, arguments.seed, arguments.sites))
        except SoakError as error:
            sys.exit(str(error))


if __name__ == "__main__":
    main()
