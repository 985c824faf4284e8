// Runs a kernel of kernels/arrays.hpp. gpuens/backends/cuda_kernels.py writes its entry point.
#pragma once

#include "lanes.cuh"

namespace gpuens {

// Each team is a worker, with scratch arrays of its own, and takes every `workers`-th item.
template <int TEAM, class Kernel>
GPUENS_INLINE void run_items(const Kernel& kernel, int items, int workers) {
    using L = Team<double, TEAM>;
    const int worker = int(L::index_in_grid());
    if (worker >= workers) return;
    for (int item = worker; item < items; item += workers) {
        kernel.template run<L>(item, worker);
        L::synchronize();  // before its scratch arrays are used again
    }
}

}  // namespace gpuens
