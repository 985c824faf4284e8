"""Runs the cuda back end's own launch code and .cu files on the CPU. For tests only."""
