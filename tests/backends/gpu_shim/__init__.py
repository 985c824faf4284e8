"""Compiles the CUDA kernels' source for the CPU, to run it under the sanitizers."""
