// Local polynomial regression at each lane's query point, for every span, as R's locfit defines it.
#pragma once

#include "moment_sums.hpp"

namespace gpuens {

// What a span means for one sample.
template <class Real>
struct Window {
    int reach;      // neighbours that can have weight
    Real stretch2;  // with every row in reach: (bandwidth / largest distance)^2
};

template <class L>
GPUENS_INLINE Window<typename L::Real> window_of(double span, int count, int predictors) {
    using Real = typename L::Real;
    const double nearest = L::floor(count * span + 1e-12);
    if (nearest < count) return {nearest < 1 ? 0 : int(nearest) - 1, Real(1)};
    return {count, nearest == count ? Real(1) : Real(L::pow(nearest / count, 2.0 / predictors))};
}

template <class L, int P>
GPUENS_INLINE typename L::Vec bandwidth2(const Neighbourhood<L, P>& around, Window<typename L::Real> window) {
    return window.reach < around.count() ? around[window.reach].distance2 : around.farthest2 * window.stretch2;
}

// Ties can leave no row strictly inside the bandwidth. Those lanes take the mean of the rows on it.
template <class L, int P, class Mask>
GPUENS_INLINE void average_ties(const Neighbourhood<L, P>& around, typename L::Vec width2, Mask empty,
                                LocalEstimate<L>& estimate) {
    using Vec = typename L::Vec;
    using Real = typename L::Real;
    const Vec zero = L::splat(0), one = L::splat(1);
    const Vec edge = width2 * (sizeof(Real) == 8 ? Real(1 + 1e-9) : Real(1 + 1e-5));
    Vec total = zero, tied = zero;
    for (int rank = 0; rank < around.count(); ++rank) {
        const Neighbour<L, P> point = around[rank];
        total += point.distance2 <= edge ? point.y : zero;
        tied += point.distance2 <= edge ? one : zero;
    }
    estimate.fit = empty ? total / tied : estimate.fit;
    estimate.leverage = empty ? one / tied : estimate.leverage;
    estimate.variance_factor = empty ? one / tied : estimate.variance_factor;
    estimate.dropped = empty ? one : estimate.dropped;
}

template <class L, int TERMS>
GPUENS_INLINE auto has_no_weight(const NormalEquations<L, TERMS>& equations, typename L::Vec width2) {
    const typename L::Vec weight = width2 > 0 ? equations.gram[0] : L::splat(0);
    return weight <= equations.pivot_tolerance * equations.magnitude[0];
}

// One pass over the neighbours serves every span: see RunningSums.
template <class L, int P, int DEGREE, bool VARIANCE, class Report>
GPUENS_INLINE void fit_by_running_sums(const Neighbourhood<L, P>& around, const Window<typename L::Real>* windows,
                                       int span_count, typename L::Real ridge, Report report) {
    using Vec = typename L::Vec;
    using Real = typename L::Real;
    constexpr int terms = basis_terms<P, DEGREE>;
    RunningSums<L, terms, VARIANCE ? 5 : 3> sums;
    const auto& gram = sums.gram;
    const auto& response = sums.response;
    int rank = 0;
    for (int span = 0; span < span_count; ++span) {
        add_neighbours(sums, around, rank, windows[span].reach);
        const Vec width2 = bandwidth2(around, windows[span]);
        const Vec s = width2 > 0 ? L::splat(1) / width2 : L::splat(0);
        const Vec s1 = Real(-2) * s, s2 = s * s;
        NormalEquations<L, terms> equations;
        GPUENS_UNROLL
        for (int i = 0; i < terms; ++i) {
            equations.response[i] = response[i][0] + s1 * response[i][1] + s2 * response[i][2];
            equations.magnitude[i] = gram[packed(i, i)][0];
            GPUENS_UNROLL
            for (int j = 0; j <= i; ++j) {
                const int m = packed(i, j);
                equations.gram[m] = gram[m][0] + s1 * gram[m][1] + s2 * gram[m][2];
            }
        }
        const auto empty = has_no_weight(equations, width2);
        Vec influence[terms];
        LocalEstimate<L> estimate = equations.solve(ridge, influence);
        if constexpr (VARIANCE) {
            equations.back_substitute(influence);
            const Vec q1 = Real(2) * s1, q2 = Real(6) * s2, q3 = q1 * s2, q4 = s2 * s2;
            GPUENS_UNROLL
            for (int i = 0; i < terms; ++i) {
                Vec row = L::splat(0);
                GPUENS_UNROLL
                for (int j = 0; j <= i; ++j) {
                    const int m = packed(i, j);
                    const Vec squared = gram[m][0] + q1 * gram[m][1] + q2 * gram[m][2] + q3 * gram[m][3] + q4 * gram[m][4];
                    row = (j == i ? row + row : row) + squared * influence[j];
                }
                estimate.variance_factor += row * influence[i];
            }
        }
        if (L::any(empty)) average_ties(around, width2, empty, estimate);
        report(span, estimate);
    }
}

// One pass over the neighbours for each span: for the tricube, and for bases whose running sums
// would not fit in registers.
template <class L, int P, int DEGREE, class Report>
GPUENS_INLINE void fit_span_by_span(const Neighbourhood<L, P>& around, const Window<typename L::Real>* windows,
                                    int span_count, typename L::Real ridge, int kernel, bool variance, Report report) {
    using Vec = typename L::Vec;
    constexpr int terms = basis_terms<P, DEGREE>;
    for (int span = 0; span < span_count; ++span) {
        const Vec width2 = bandwidth2(around, windows[span]);
        const Vec s = width2 > 0 ? L::splat(1) / width2 : L::splat(0);
        WeightedSums<L, terms> equations{{}, s, kernel};
        int added = 0;
        add_neighbours(equations, around, added, windows[span].reach);
        Vec basis[terms], influence[terms];
        const auto empty = has_no_weight(equations, width2);
        LocalEstimate<L> estimate = equations.solve(ridge, influence);
        if (variance) {
            equations.back_substitute(influence);
            for (int rank = 0; rank < windows[span].reach; ++rank) {
                const Neighbour<L, P> point = around[rank];
                expand_basis<L>(point.offset, basis);
                Vec entry = influence[0];
                GPUENS_UNROLL_IF(fits_registers<terms>)
                for (int i = 1; i < terms; ++i) entry += influence[i] * basis[i];
                entry *= kernel_weight<L>(kernel, point.distance2 * s);
                estimate.variance_factor += entry * entry;
            }
        }
        if (L::any(empty)) average_ties(around, width2, empty, estimate);
        report(span, estimate);
    }
}

}  // namespace gpuens
