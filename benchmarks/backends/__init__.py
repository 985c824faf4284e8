"""The back ends: the kernels alone, a GPU against the CPU, and the error of float32."""
