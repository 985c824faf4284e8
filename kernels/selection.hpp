// Model selection: weigh one case's candidates by their scores, and average their estimates.
#pragma once

#include "arguments.hpp"
#include "portable.hpp"

namespace gpuens {

// Fills weight (candidates), which sums to 1, or to 0 where no candidate is usable. Singular fits
// compete only where there is no regular one.
template <class L>
GPUENS_INLINE void weigh_candidates(const typename L::Real* summary, int candidates, int criterion, int count,
                                    WeightRule rule, double* weight) {
    // The floor lets perfect fits tie, where they would divide zero by zero.
    const auto score_of = [=](int m) {
        const double score = summary[m * summary_fields + criterion];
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
    const double power = rule.power + rule.power_per_year * count;
    double total = 0;
    for (int m = 0; m < candidates; ++m) {
        const bool pooled = quality_of(m) == best_quality && score_of(m) <= best * (1 + rule.tolerance);
        weight[m] = pooled ? L::pow(score_of(m) / best, -power) : 0.0;
        total += weight[m];
    }
    const double share = total > 0 ? 1 / total : 0.0;
    for (int m = 0; m < candidates; ++m) weight[m] *= share;
}

// average (rows) = weight (candidates) . estimates (candidates, rows), zero past the `filled` rows.
template <class L>
GPUENS_INLINE void average_estimates(const double* weight, const typename L::Real* estimates, int candidates,
                                     int rows, int filled, typename L::Real* average) {
    for (int first = 0; first < rows; first += L::width) {
        typename L::Vec total = L::splat(0);
        for (int m = 0; m < candidates; ++m)
            if (weight[m] > 0)
                total += typename L::Real(weight[m]) * L::load_first(estimates + (long long)m * rows + first, filled - first);
        L::store_first(average + first, total, rows - first);
    }
}

}  // namespace gpuens
