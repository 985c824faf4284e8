# What `--scheduler slurm --workers N` submits N times: here, one worker on one GPU.
# For CPU nodes, drop --gpus and set `processes` to `cores`.
jobqueue:
  slurm:
    name: gpuens
    queue: gpu
    cores: 4  # a GPU's worker runs four tasks at once
    processes: 1
    memory: 16GB
    walltime: "10:00:00"
    job-extra-directives: ["--gpus=1"]
    death-timeout: 120
    log-directory: logs
    # The run's TLS keys go here for its workers to read, so every node must see it.
    shared-temp-directory: .
    # interface: ib0
