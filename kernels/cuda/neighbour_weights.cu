// One team ranks one case's years.
#include "../bootstrap.hpp"
#include "lanes.cuh"

extern "C" __global__ void neighbour_weights(const double* distance, const int* count, const int* nearest,
                                             const double* offset, double* weight, int cases, int rows) {
    using L = gpuens::Team<double, 8>;
    const long long c = L::index_in_grid();
    if (c < cases) gpuens::weigh_neighbours<L>(distance + c * rows, rows, count[c], nearest[c], offset[c], weight + c * rows);
}
