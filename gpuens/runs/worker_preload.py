"""What a local worker process runs as it starts.

It must define no `dask_setup`, which would be given the arguments of dask-cuda's own preload.
"""

import gc
import signal

import gpuens.models.registry
import gpuens.runs.tasks  # noqa: F401

# Modules live as long as the process, and walking them made each collection, and the exit, slow.
gc.freeze()

# Ctrl-C reaches the whole process group. The client stops its workers, without their tracebacks.
signal.signal(signal.SIGINT, signal.SIG_IGN)
