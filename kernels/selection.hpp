// Model selection: weigh one case's candidates by their scores, and average their estimates.
#pragma once

#include "arguments.hpp"
#include "portable.hpp"

namespace gpuens {

// Fills weight (candidates), which sums to 1, or to 0 where no candidate is usable. Those within `tolerance`
// of the best GCV weigh 1 / GCV. Singular fits compete only where there is no regular one.
GPUENS_INLINE void weigh_candidates(const double* summary, int candidates, double tolerance, double* weight) {
    // The floor lets perfect fits tie, where they would divide zero by zero.
    const auto score_of = [=](int m) {
        const double score = summary[m * summary_fields + gcv];
        return score < 1e-200 ? 1e-200 : score;
    };
    const auto quality_of = [=](int m) {
        return score_of(m) < 1e300 ? int(summary[m * summary_fields + quality]) : int(unusable);
    };
    int best_quality = singular;
    double best = 1e300;
    for (int m = 0; m < candidates; ++m) {
        if (quality_of(m) < best_quality || (quality_of(m) == best_quality && score_of(m) < best)) {
            best_quality = quality_of(m);
            best = score_of(m);
        }
    }
    double total = 0;
    for (int m = 0; m < candidates; ++m) {
        const bool pooled = quality_of(m) == best_quality && score_of(m) <= best * (1 + tolerance);
        weight[m] = pooled ? best / score_of(m) : 0.0;
        total += weight[m];
    }
    const double share = total > 0 ? 1 / total : 0.0;
    for (int m = 0; m < candidates; ++m) weight[m] *= share;
}

// average (rows) = weight (candidates) . estimates (candidates, rows), zero past the `filled` rows.
template <class L>
GPUENS_INLINE void average_estimates(const double* weight, const double* estimates, int candidates,
                                     int rows, int filled, double* average) {
    for (int first = 0; first < rows; first += L::width) {
        typename L::Vec total = L::splat(0);
        for (int m = 0; m < candidates; ++m)
            if (weight[m] > 0)
                total += weight[m] * L::load_first(estimates + (long long)m * rows + first, filled - first);
        L::store_first(average + first, total, rows - first);
    }
}

}  // namespace gpuens
