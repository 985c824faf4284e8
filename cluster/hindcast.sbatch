#!/bin/bash
# DASK_CONFIG=cluster sbatch cluster/hindcast.sbatch job.toml out.zarr 8
# This small job holds the scheduler, and submits the workers' jobs. Requeued, it resumes.
#SBATCH --job-name=gpuens-run
#SBATCH --cpus-per-task=1
#SBATCH --mem=8G
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

exec gpuens hindcast "$1" -o "$2" --scheduler slurm --workers "$3"
