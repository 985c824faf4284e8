"""Runs the cpu back end's kernels as 64-bit Arm code, under qemu-user. No Arm Python is needed."""
