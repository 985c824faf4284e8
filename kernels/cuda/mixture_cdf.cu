// One team evaluates one case's mixture at eight points.
#include "../members.hpp"
#include "lanes.cuh"

extern "C" __global__ void mixture_cdf(const double* weight, const double* centre, const double* spread, const double* at,
                                       double* out, int cases, int components, int points) {
    using L = gpuens::Team<double, 8>;
    const int teams_a_case = (points + L::width - 1) / L::width;
    const long long team = L::index_in_grid();
    if (team >= (long long)cases * teams_a_case) return;
    gpuens::evaluate_mixture<L>({weight, centre, spread, at, out, cases, components, points}, team / teams_a_case,
                                team % teams_a_case * L::width);
}
