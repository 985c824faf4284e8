"""Take the root and the port, and keep the web server, the queue and the schedules going."""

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
from gpuens.service.routes.parameters import Service
from gpuens.service.schedules import Schedules
from gpuens.service.tokens import Access

DATABASE = "service.sqlite"
SCHEDULE_SECONDS = 1
REST_AFTER_A_FAULT_SECONDS = 10

log = logging.getLogger("gpuens")


@contextmanager
def opened_service(root: Root) -> Iterator[Service]:
    with ExitStack() as stack:
        try:
            root.folder.mkdir(parents=True, exist_ok=True)
            stack.callback(os.close, lock := os.open(root.folder, os.O_RDONLY))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            database = stack.enter_context(closing(Database(root.folder / DATABASE)))
            _furnish(root)
            access = Access(root.folder)
        except BlockingIOError:
            raise InputError(f"{root.folder}: another service is using it.") from None
        except OSError as error:
            raise InputError(f"{root.folder}: cannot be written ({error.strerror}).") from None
        jobs = Jobs(root, database)
        jobs.requeue_running()
        yield Service(root, access, jobs, Schedules(jobs), Results(root))


def _furnish(root: Root) -> None:
    for folder in (root.data, root.folder / "jobs"):
        if folder.is_symlink():
            raise InputError(f"{folder} is a link. Link the whole root, or mount a disk there.")
    shutil.rmtree(root.scratch, ignore_errors=True)
    root.scratch.mkdir()
    copy_demo(root.data / "demo")


def run_server(root: Root, host: str, port: int) -> None:
    with _listening(host, port) as listener, opened_service(root) as service, ExitStack() as stack:
        if service.access.generated:
            print(f"Token, shown only this once: {service.access.generated}", flush=True)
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
                stack.callback(signal.signal, number, signal.signal(number, server.handle_exit))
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
        print(f"Serving at http://{f'[{host}]' if ':' in host else host}:{port}", flush=True)
        server.run([listener])


def _listening(host: str, port: int) -> socket.socket:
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
    while not stopping.wait(seconds):
        try:
            step()
        except Exception as error:  # a disk that is full now may have room later
            log.warning(f"The queue is held up: {describe_error(error)}")
            stopping.wait(REST_AFTER_A_FAULT_SECONDS)
