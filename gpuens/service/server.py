"""Run the service: the web server in this thread, and the queue and schedules in two others."""

import fcntl
import ipaddress
import logging
import os
import shutil
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import uvicorn

from gpuens.errors import InputError, describe_error
from gpuens.products.demo import copy_demo
from gpuens.service.app import make_app
from gpuens.service.database import Database
from gpuens.service.job_queue import POLL_SECONDS, run_next_job
from gpuens.service.jobs import Jobs
from gpuens.service.results import Results
from gpuens.service.root import Root
from gpuens.service.routes.dependencies import Service
from gpuens.service.schedules import Schedules
from gpuens.service.tokens import Access

DATABASE = "service.sqlite"
SCHEDULE_SECONDS = 1
PAUSE_AFTER_ERROR_SECONDS = 10

log = logging.getLogger("gpuens")


def run_server(root: Root, host: str, port: int) -> None:
    """Serve until SIGINT or SIGTERM, and then wait for any running job to stop."""
    with _listen(host, port) as listener, open_service(root) as service, ExitStack() as stack:
        if service.access.generated_token:
            print(f"Token, shown only this once: {service.access.generated_token}", flush=True)
        server = uvicorn.Server(
            uvicorn.Config(
                make_app(service),
                lifespan="off",
                ws="none",
                log_level="warning",
                access_log=False,  # a token that someone puts in a URL must not be logged
                timeout_graceful_shutdown=3,
            )
        )
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):  # a stop that is asked for is a success
                previous_handler = signal.signal(number, server.handle_exit)
                stack.callback(signal.signal, number, previous_handler)
        stopping = threading.Event()
        for step, seconds in (
            (partial(run_next_job, service.jobs, stopping), POLL_SECONDS),
            (service.schedules.submit_due, SCHEDULE_SECONDS),
        ):
            thread = threading.Thread(target=_repeat, args=(step, seconds, stopping), daemon=True)
            thread.start()
            stack.callback(thread.join)
        stack.callback(stopping.set)
        address, port = listener.getsockname()[:2]
        if not ipaddress.ip_address(address).is_loopback:
            log.warning("The token crosses the network unencrypted, unless a proxy adds TLS.")
        host_in_url = f"[{host}]" if ":" in host else host
        print(f"Serving at http://{host_in_url}:{port}", flush=True)
        server.run([listener])


@contextmanager
def open_service(root: Root) -> Iterator[Service]:
    """Lock the root against other services, and open its database. No job is run."""
    with ExitStack() as stack:
        try:
            root.folder.mkdir(parents=True, exist_ok=True)
            lock = os.open(root.folder, os.O_RDONLY)
            stack.callback(os.close, lock)
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            database = stack.enter_context(closing(Database(root.folder / DATABASE)))
            _prepare_folders(root)
            access = Access(root.folder, database)
        except BlockingIOError:
            raise InputError(f"{root.folder}: another service is using it.") from None
        except OSError as error:
            raise InputError(f"{root.folder}: cannot be written ({error.strerror}).") from None
        jobs = Jobs(root, database)
        jobs.requeue_running()
        yield Service(root, access, jobs, Schedules(jobs), Results(root))


def _prepare_folders(root: Root) -> None:
    """Empty the scratch folder, and put the demo among the data."""
    for folder in (root.data, root.folder / "jobs"):
        if folder.is_symlink():
            raise InputError(f"{folder} is a link. Link the whole root, or mount a disk there.")
    shutil.rmtree(root.scratch, ignore_errors=True)
    root.scratch.mkdir()
    copy_demo(root.data / "demo")


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=1024)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Cannot listen on {host}, port {port} ({describe_error(error)})."
        ) from None
    # Connections inherit this. Without it, each answer's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _repeat(step: Callable[[], None], seconds: float, stopping: threading.Event) -> None:
    """Call `step` at intervals until `stopping` is set, outlasting its errors."""
    while not stopping.wait(seconds):
        try:
            step()
        except Exception as error:  # a disk that is full now may have room later
            log.warning(f"The queue is held up: {describe_error(error)}")
            stopping.wait(PAUSE_AFTER_ERROR_SECONDS)
