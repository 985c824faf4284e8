"""What the benchmarks share: figures, timers and jobs."""
