# For workers that you start yourself, and for Slurm's: point DASK_CONFIG at this folder.
# A local cluster, which gpuens starts by default, sets the same.
distributed:
  nanny:
    pre-spawn-environ:
      # Dask's default hands freed memory straight back, which makes each temporary array slow.
      MALLOC_TRIM_THRESHOLD_: 1073741824
      MALLOC_MMAP_THRESHOLD_: 268435456
      OMP_NUM_THREADS: 1
      OPENBLAS_NUM_THREADS: 1
  worker:
    profile:
      enabled: false
