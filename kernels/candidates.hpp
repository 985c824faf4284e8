// Fit one form to one case, for every span, and score each of the candidates.
#pragma once

#include "local_fit.hpp"

namespace gpuens {

// Rows in a staged column: whole groups of lanes, and whole tables for L::look_up.
GPUENS_INLINE constexpr int staged_stride(int rows) { return (rows + 15) / 16 * 16; }

// Copy the form's columns and the response next to each other, zero beyond the case's rows.
template <class L, int P>
GPUENS_INLINE Sample<typename L::Real> stage_sample(const FitArguments& fit, long long case_index,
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
    typename L::Vec rss, df1, df2, singular;
};

template <class L>
GPUENS_INLINE void write_summary(const SpanTotals<L>& totals, int count, bool interpolates, double* summary) {
    using Real = typename L::Real;
    const Real n = Real(count), rss = L::sum(totals.rss);
    const Real trace = L::sum(totals.df1), square_trace = L::sum(totals.df2), singular_fits = L::sum(totals.singular);
    if (!L::is_first()) return;
    const Real unfitted = n - trace, residual_df = n - 2 * trace + square_trace, least = Real(1e-6) * n;
    summary[gcv] = unfitted > least ? n * rss / (unfitted * unfitted) : L::infinity();
    summary[df1] = trace;
    summary[df2] = square_trace;
    summary[sigma2] = residual_df > least ? rss / residual_df : L::infinity();
    const bool saturated = interpolates || !(trace <= Real(0.7001) * n);
    summary[quality] = saturated ? unusable : singular_fits > 0 ? singular : regular;
}

template <class L>
GPUENS_INLINE void skip_form(int span_count, double* summary) {
    if (!L::is_first()) return;
    for (int span = 0; span < span_count; ++span)
        for (int field = 0; field < summary_fields; ++field)
            summary[span * summary_fields + field] = field == quality ? unusable : 0;
}

// Whether fit_form can use running sums, and gains by them.
template <class L>
GPUENS_CONSTEXPR bool suits_running_sums(int terms, int kernel, int span_count) {
    return kernel == bisquare && terms <= L::running_sum_terms && span_count > 1;
}

// Fills summary (spans, summary_fields) and, unless it is null, estimates (spans, rows).
// There are at most SPANS spans. With RUNNING sums, VARIANCE takes the place of `fit.variance`.
template <class L, int P, int DEGREE, int SPANS, bool RUNNING, bool VARIANCE>
GPUENS_INLINE void fit_form(const FitArguments& fit, long long case_index, const Form& form,
                            typename L::Real* staged, Workspace<L> workspace, double* summary, double* estimates) {
    using Vec = typename L::Vec;
    using Real = typename L::Real;
    const Sample<Real> sample = stage_sample<L, P>(fit, case_index, form, staged);
    const int count = sample.count, span_count = fit.span_count, rows = fit.rows, filled = count + fit.queries;
    const Vec zero = L::splat(0);

    Window<Real> windows[SPANS];
    SpanTotals<L> totals[SPANS];
    for (int span = 0; span < span_count; ++span) {
        windows[span] = window_of<L>(fit.spans[span], count, P);
        totals[span] = {zero, zero, zero, zero};
    }

    for (int first = 0; first < filled; first += L::width) {
        const Neighbourhood<L, P, DEGREE> around(sample, first, fit.sorted, workspace);
        const Vec y = L::load(staged + P * sample.stride + first), row = L::position() + Real(first);
        const typename L::Mask training = row < Real(count);
        const Vec judged = L::keep(row <= Real(fit.queries > 0 ? count : count - 1), L::splat(1));
        const auto report = [&](int span, const LocalEstimate<L>& local) GPUENS_INLINE_LAMBDA {
            const Vec residual = L::keep(training, y - local.fit);
            SpanTotals<L>& total = totals[span];
            total.rss += residual * residual;
            total.df1 += L::keep(training, local.leverage);
            total.singular += L::keep(!local.regular, judged);
            if constexpr (VARIANCE) total.df2 += L::keep(training, local.variance_factor);
            if (estimates) L::store_first(estimates + (long long)span * rows + first, local.fit, filled - first);
            if (first <= count && count < first + L::width) {
                L::store_lane(summary + span * summary_fields + prediction, local.fit, count - first);
                L::store_lane(summary + span * summary_fields + leverage, local.leverage, count - first);
            }
        };
        if constexpr (RUNNING) fit_by_running_sums<VARIANCE>(around, windows, span_count, workspace, report);
        else fit_span_by_span(around, windows, span_count, fit.kernel, fit.variance, report);
    }
    for (int span = 0; span < span_count; ++span)
        write_summary(totals[span], count, windows[span].reach <= basis_terms<P, DEGREE>, summary + span * summary_fields);
}

}  // namespace gpuens
