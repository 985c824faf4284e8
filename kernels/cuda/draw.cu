// One block draws one case's members, and its teams take the segments in turn.
#include "../members.hpp"
#include "lanes.cuh"

extern "C" __global__ void draw(const int* first, const double* intercept, const double* slope, const double* logit,
                                const double* limits, const long long* order, const int* slot, float* out,
                                int segments, int members, int transform) {
    using L = gpuens::Team<double, 8>;
    const gpuens::DrawArguments arguments{first, intercept, slope, logit, limits, order, slot, out,
                                          int(gridDim.x), segments, members, transform};
    for (int segment = L::index_in_block(); segment < segments; segment += blockDim.x / L::width)
        gpuens::draw_segment<L>(arguments, blockIdx.x, segment);
}
