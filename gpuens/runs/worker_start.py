"""What a local worker runs as it starts, while the inputs are still being read."""

import gc

import gpuens.models.registry
import gpuens.runs.task  # noqa: F401

# Modules live as long as the process, and walking them made each collection, and the exit, slow.
gc.freeze()
