"""What a local worker runs as it starts, while the inputs are still being read."""

import gc
import signal

import gpuens.models.registry
import gpuens.runs.tasks  # noqa: F401

# Modules live as long as the process, and walking them made each collection, and the exit, slow.
gc.freeze()

# Ctrl-C reaches the whole process group. The client stops its workers, without their tracebacks.
signal.signal(signal.SIGINT, signal.SIG_IGN)
