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

template <class Around, class Real>
GPUENS_INLINE auto bandwidth2(const Around& around, Window<Real> window) {
    return window.reach < around.count() ? around[window.reach].distance2() : around.farthest2 * window.stretch2;
}

// Ties can leave no row strictly inside the bandwidth. Those lanes take the mean of the rows on it.
template <class L, class Around>
GPUENS_INLINE void average_ties(const Around& around, typename L::Vec width2, typename L::Vec total_weight,
                                typename L::Vec reach, LocalEstimate<L>& estimate) {
    using Vec = typename L::Vec;
    using Real = typename L::Real;
    const typename L::Mask empty = L::keep(width2 > 0, total_weight) <= pivot_tolerance<Real> * reach;
    if (__builtin_expect(!L::any(empty), 1)) return;
    const Vec one = L::splat(1), edge = width2 * (sizeof(Real) == 8 ? Real(1 + 1e-9) : Real(1 + 1e-5));
    Vec total = L::splat(0), tied = L::splat(0);
    for (int rank = 0; rank < around.count(); ++rank) {
        const auto& point = around[rank];
        total += L::keep(point.distance2() <= edge, point.y);
        tied += L::keep(point.distance2() <= edge, one);
    }
    estimate.fit = empty ? total / tied : estimate.fit;
    estimate.leverage = empty ? one / tied : estimate.leverage;
    estimate.variance_factor = empty ? one / tied : estimate.variance_factor;
    estimate.regular = estimate.regular & !empty;
}

template <bool VARIANCE, class L, int P, int DEGREE>
GPUENS_INLINE LocalEstimate<L> solve_span(const Neighbourhood<L, P, DEGREE>& around,
                                          const SpanMoments<L, P, DEGREE>& moments) {
    using Vec = typename L::Vec;
    constexpr int terms = basis_terms<P, DEGREE>;
    NormalEquations<L, terms> equations;
    spread_products<P, DEGREE>(moments.weighted, equations.gram);
    LocalEstimate<L> estimate = equations.solve(moments.response, moments.magnitude);
    if constexpr (VARIANCE) {
        // With z = influence . basis, the sum of w z^2 is the leverage. So the sum of (w z)^2 is that plus
        // the sum of (w^2 - w) z^2.
        Vec excess[terms * (terms + 1) / 2], total = L::splat(0);
        spread_products<P, DEGREE>(moments.excess, excess);
        const Vec* influence = equations.influence;
        GPUENS_UNROLL_IF(fits_registers<terms>)
        for (int i = terms - 1; i >= 0; --i) {
            Vec row = excess[packed(i, i)] * influence[i];
            GPUENS_UNROLL_IF(fits_registers<terms>)
            for (int j = terms - 1; j > i; --j) row += excess[packed(j, i)] * (influence[j] + influence[j]);
            total += row * influence[i];
        }
        estimate.variance_factor = estimate.leverage + moments.kernel.weight[0] * total;
    }
    average_ties(around, moments.kernel.width2, moments.weighted[0], moments.magnitude[0], estimate);
    return estimate;
}

// Fills every span's moments, in as many passes over the neighbours as keep the sums in registers.
template <bool VARIANCE, int FIRST = 0, class L, int P, int DEGREE>
GPUENS_INLINE void sum_in_passes(const Neighbourhood<L, P, DEGREE>& around, const Window<typename L::Real>* windows,
                                 int span_count, SpanMoments<L, P, DEGREE>* moments) {
    constexpr int end = FIRST + L::registers / 16;  // a unit has up to 13 sums
    RunningSums<L, P, DEGREE, VARIANCE, FIRST, end> sums;
    const auto* point = &around[0];
    for (int span = 0; span < span_count; ++span) {
        for (const auto* edge = &around[windows[span].reach]; point < edge; ++point) sums.add(*point);
        sums.weigh(moments[span]);
    }
    if constexpr (end < Products<P, DEGREE>::units) sum_in_passes<VARIANCE, end>(around, windows, span_count, moments);
}

// Each neighbour is added once, and serves every span: see RunningSums. A GPU thread has registers for all
// of the sums, and so can solve each span as it reaches it.
template <bool VARIANCE, class L, int P, int DEGREE, class Report>
GPUENS_INLINE void fit_by_running_sums(const Neighbourhood<L, P, DEGREE>& around, const Window<typename L::Real>* windows,
                                       int span_count, Workspace<L> workspace, Report report) {
    if constexpr (L::has_cache) {
        auto* moments = static_cast<SpanMoments<L, P, DEGREE>*>(workspace.moments);
        for (int span = 0; span < span_count; ++span) moments[span].kernel.set(bandwidth2(around, windows[span]));
        sum_in_passes<VARIANCE>(around, windows, span_count, moments);
        for (int span = 0; span < span_count; ++span) report(span, solve_span<VARIANCE>(around, moments[span]));
    } else {
        RunningSums<L, P, DEGREE, VARIANCE, 0, Products<P, DEGREE>::units> sums;
        for (int span = 0, rank = 0; span < span_count; ++span) {
            for (; rank < windows[span].reach; ++rank) sums.add(around[rank]);
            SpanMoments<L, P, DEGREE> moments;
            moments.kernel.set(bandwidth2(around, windows[span]));
            sums.weigh(moments);
            report(span, solve_span<VARIANCE>(around, moments));
        }
    }
}

// One pass over the neighbours for each span: for the tricube, for large bases, and for a single span.
template <class L, int P, int DEGREE, class Report>
GPUENS_INLINE void fit_span_by_span(const Neighbourhood<L, P, DEGREE>& around, const Window<typename L::Real>* windows,
                                    int span_count, int kernel, bool variance, Report report) {
    using Vec = typename L::Vec;
    constexpr int terms = basis_terms<P, DEGREE>;
    for (int span = 0; span < span_count; ++span) {
        const Vec width2 = bandwidth2(around, windows[span]), s = L::keep(width2 > 0, L::splat(1) / width2);
        WeightedSums<L, terms> sums{};
        sums.add(around, 0, windows[span].reach, kernel, s);
        LocalEstimate<L> estimate = sums.solve(sums.response, sums.magnitude);
        for (int rank = 0; variance && rank < windows[span].reach; ++rank) {
            const auto& point = around[rank];
            Vec entry = sums.influence[0];
            GPUENS_UNROLL_IF(fits_registers<terms>)
            for (int i = 1; i < terms; ++i) entry += sums.influence[i] * point.basis[i - 1];
            entry *= kernel_weight<L>(kernel, point.distance2() * s);
            estimate.variance_factor += entry * entry;
        }
        average_ties(around, width2, sums.gram[0], sums.magnitude[0], estimate);
        report(span, estimate);
    }
}

}  // namespace gpuens
