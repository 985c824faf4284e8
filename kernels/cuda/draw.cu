// One block draws one case's members. Its components lie in shared memory, or in `overflow` for a
// mixture that is too large for that.
#include "../bootstrap.hpp"
#include "lanes.cuh"

extern __shared__ double shared_memory[];

extern "C" __global__ void draw(const double* weight, const double* centre, const double* spread, const double* bounds,
                                const unsigned int* stream, const int* slot, float* out, double* overflow,
                                int components, int members, int transform, int overflows) {
    using namespace gpuens;
    using L = Team<double, half_tile>;
    const long long c = blockIdx.x;
    if (slot[c] < 0) return;
    const DrawArguments arguments{weight, centre, spread, bounds, stream, slot, out, int(gridDim.x), components,
                                  members, transform};
    double* tables = overflows ? overflow + c * 3 * table_length(components) : shared_memory;
    __shared__ Mixture mixture;
    if (threadIdx.x == 0) mixture = tabulate_mixture(arguments, c, tables);
    __syncthreads();
    if (mixture.count == 0) return;
    for (int first = L::index_in_block() * L::width; first < counters_for(members); first += blockDim.x)
        draw_members<L>(arguments, c, tables, mixture, first);
}
