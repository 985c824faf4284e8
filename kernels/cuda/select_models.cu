// One team weighs one case's candidates and averages their estimates.
#include "../selection.hpp"
#include "lanes.cuh"

extern "C" __global__ void select_models(const double* summary, const double* estimates, const int* count, double* weight,
                                         double* average, double tolerance, int cases, int candidates, int rows,
                                         int wants_average) {
    using namespace gpuens;
    using L = Team<double, 8>;
    const long long c = L::index_in_grid();
    if (c >= cases) return;
    weight += c * candidates;
    if (L::is_first()) weigh_candidates(summary + c * candidates * summary_fields, candidates, tolerance, weight);
    L::synchronize();
    if (wants_average)
        average_estimates<L>(weight, estimates + c * candidates * rows, candidates, rows, count[c] + 1, average + c * rows);
}
