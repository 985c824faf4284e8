// One team weighs one case's candidates and averages their estimates. Compiled for BUILD_REAL.
#include "../selection.hpp"
#include "lanes.cuh"

extern "C" __global__ void select_models(const BUILD_REAL* summary, const BUILD_REAL* estimates, const int* count, double* weight,
                                         BUILD_REAL* average, double tolerance, double power, double power_per_year,
                                         int cases, int candidates, int rows, int leave_one_out, int wants_average) {
    using namespace gpuens;
    using L = Team<BUILD_REAL, 8>;
    const long long c = L::index_in_grid();
    if (c >= cases) return;
    weight += c * candidates;
    if (L::is_first())
        weigh_candidates<L>(summary + c * candidates * summary_fields, candidates, leave_one_out ? press : gcv,
                            count[c], {tolerance, power, power_per_year}, weight);
    L::synchronize();
    if (wants_average)
        average_estimates<L>(weight, estimates + c * candidates * rows, candidates, rows, count[c] + 1, average + c * rows);
}
