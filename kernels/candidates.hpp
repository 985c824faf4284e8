// Fit one form to one case, for every span, and score each of the candidates.
#pragma once

#include "local_fit.hpp"

namespace gpuens {

// Rows in a staged column: whole groups of lanes, and whole tables for L::look_up.
GPUENS_INLINE constexpr int staged_stride(int rows) { return (rows + 15) / 16 * 16; }

// Copy the form's columns and the response next to each other, zero beyond the case's rows.
template <class L, int P>
GPUENS_INLINE Sample<typename L::Real> stage_sample(const FitArguments<typename L::Real>& fit, long long case_index,
                                                    const Form& form, typename L::Real* staged) {
    const int count = fit.count[case_index], stride = staged_stride(fit.rows);
    for (int k = 0; k <= P; ++k) {
        const auto* column = k < P ? fit.x + (case_index * fit.predictors + form.columns[k]) * fit.rows
                                   : fit.y + case_index * fit.rows;
        const int filled = k < P ? count + fit.queries : count;
        for (int row = 0; row < stride; row += L::width)
            L::store(staged + k * stride + row, L::load_first(column + row, filled - row));
    }
    L::synchronize();
    return {staged, stride, count};
}

template <class L>
struct SpanTotals {
    typename L::Vec rss, press, df1, df2, dropped;
};

template <class L>
GPUENS_INLINE void write_summary(const SpanTotals<L>& totals, int count, bool interpolates,
                                 typename L::Real* summary) {
    using Real = typename L::Real;
    const Real n = Real(count), rss = L::sum(totals.rss), press_total = L::sum(totals.press);
    const Real trace = L::sum(totals.df1), square_trace = L::sum(totals.df2), dropped = L::sum(totals.dropped);
    if (!L::is_first()) return;
    const Real unfitted = n - trace, residual_df = n - 2 * trace + square_trace, least = Real(1e-6) * n;
    summary[gcv] = unfitted > least ? n * rss / (unfitted * unfitted) : L::infinity();
    summary[press] = press_total;
    summary[df1] = trace;
    summary[df2] = square_trace;
    summary[sigma2] = residual_df > least ? rss / residual_df : L::infinity();
    const bool saturated = interpolates || !(trace <= Real(0.7001) * n);
    summary[quality] = Real(saturated ? unusable : dropped > 0 ? singular : regular);
}

template <class L>
GPUENS_INLINE void skip_form(int span_count, typename L::Real* summary) {
    if (!L::is_first()) return;
    for (int span = 0; span < span_count; ++span)
        for (int field = 0; field < summary_fields; ++field)
            summary[span * summary_fields + field] = typename L::Real(field == quality ? unusable : 0);
}

// Fills summary (spans, summary_fields) and, unless it is null, estimates (spans, rows).
// KERNEL and VARIANCE repeat the arguments' values, so that each mix gets its own registers.
template <class L, int P, int DEGREE, int KERNEL, bool VARIANCE>
GPUENS_INLINE void fit_form(const FitArguments<typename L::Real>& fit, long long case_index, const Form& form,
                            typename L::Real* staged, Workspace<L> workspace, typename L::Real* summary,
                            typename L::Real* estimates) {
    using Vec = typename L::Vec;
    using Real = typename L::Real;
    constexpr int terms = basis_terms<P, DEGREE>;
    const Sample<Real> sample = stage_sample<L, P>(fit, case_index, form, staged);
    const int count = sample.count, span_count = fit.span_count, rows = fit.rows, filled = count + fit.queries;
    const bool leave_one_out = fit.leave_one_out;
    const Vec zero = L::splat(0), one = L::splat(1);

    Window<Real> windows[max_spans];
    SpanTotals<L> totals[max_spans];
    for (int span = 0; span < span_count; ++span) {
        windows[span] = window_of<L>(fit.spans[span], count, P);
        totals[span] = {zero, zero, zero, zero, zero};
    }
    const bool sorted = fit.spans[0] < 1;

    for (int first = 0; first < filled; first += L::width) {
        const Neighbourhood<L, P> around(sample, first, sorted, workspace);
        const Vec y = L::load(staged + P * sample.stride + first), row = L::position() + Real(first);
        const auto report = [&](int span, const LocalEstimate<L>& local) GPUENS_INLINE_LAMBDA {
            const auto training = row < Real(count);
            const Vec residual = training ? y - local.fit : zero;
            Vec estimate = local.fit;
            SpanTotals<L>& total = totals[span];
            total.rss += residual * residual;
            total.df1 += training ? local.leverage : zero;
            total.dropped += row <= Real(fit.queries > 0 ? count : count - 1) ? local.dropped : zero;
            if constexpr (VARIANCE) total.df2 += training ? local.variance_factor : zero;
            if (leave_one_out) {
                const Vec unexplained = one - local.leverage, least = L::splat(Real(1e-6));
                const Vec held_out = residual / (unexplained > least ? unexplained : least);
                total.press += held_out * held_out;
                estimate = training ? y - held_out : estimate;
            }
            if (estimates) L::store_first(estimates + (long long)span * rows + first, estimate, filled - first);
            if (first <= count && count < first + L::width) {
                L::store_lane(summary + span * summary_fields + prediction, local.fit, count - first);
                L::store_lane(summary + span * summary_fields + leverage, local.leverage, count - first);
            }
        };
        if constexpr (KERNEL == bisquare && terms <= L::running_sum_terms)
            fit_by_running_sums<L, P, DEGREE, VARIANCE>(around, windows, span_count, Real(fit.ridge), report);
        else
            fit_span_by_span<L, P, DEGREE>(around, windows, span_count, Real(fit.ridge), KERNEL, VARIANCE, report);
    }
    for (int span = 0; span < span_count; ++span)
        write_summary(totals[span], count, windows[span].reach <= terms, summary + span * summary_fields);
}

}  // namespace gpuens
