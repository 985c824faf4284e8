// Loops over the cases of local fits. Compiled once for each instruction set, as entry_points.cpp is.
#include "../candidates.hpp"
#include "../selection.hpp"
#include "entry_points.hpp"
#include "lanes.hpp"

namespace gpuens::GPUENS_INSTRUCTION_SET {
namespace {

using Fit = FitArguments;

template <int P, int DEGREE, bool RUNNING, bool VARIANCE>
GPUENS_OUTLINE void fit_one(const Fit& fit, int case_index, const Form& form, Scratch scratch, double* summary,
                            double* estimates) {
    static_assert(sizeof(Neighbour<Lanes, basis_terms<P, DEGREE>>) <= Scratch::neighbour_bytes);
    static_assert(!RUNNING || sizeof(SpanMoments<Lanes, P, DEGREE>) <= Scratch::span_bytes);
    const Workspace<Lanes> workspace{static_cast<Lanes::Key*>(scratch.keys), scratch.neighbours, scratch.moments};
    fit_form<Lanes, P, DEGREE, max_spans, RUNNING, VARIANCE>(fit, case_index, form, scratch.staged, workspace, summary, estimates);
}

// Leaving the variance out pays for its own build only on the common, small bases.
template <int P, int DEGREE>
auto build_for(const Fit& fit) {
    constexpr int terms = basis_terms<P, DEGREE>;
    if constexpr (terms <= Lanes::running_sum_terms) {
        if (suits_running_sums<Lanes>(terms, fit.kernel, fit.span_count)) {
            if constexpr (terms <= 4)
                if (!fit.variance) return fit_one<P, DEGREE, true, false>;
            return fit_one<P, DEGREE, true, true>;
        }
    }
    return fit_one<P, DEGREE, false, true>;
}

template <int P = 1>
auto build_for(const Fit& fit, const Form& form) {
    if constexpr (P < max_predictors)
        if (form.size > P) return build_for<P + 1>(fit, form);
    return form.degree == 1 ? build_for<P, 1>(fit) : build_for<P, 2>(fit);
}

}  // namespace

void local_fit(const Fit& fit, const Form& form, Scratch scratch, double* summary, double* estimates) {
    const auto fit_case = build_for(fit, form);
    for (long long c = 0; c < fit.cases; ++c)
        fit_case(fit, c, form, scratch, summary + c * fit.span_count * summary_fields,
                 estimates + c * fit.span_count * fit.rows);
}

void select_models(const Fit& fit, const SelectionArguments& selection, Scratch scratch) {
    const int candidates = selection.form_count * fit.span_count;
    for (long long c = 0; c < fit.cases; ++c) {
        double* summary = selection.summary + c * candidates * summary_fields;
        for (long long f = 0; f < selection.form_count; ++f) {
            double* form_summary = summary + f * fit.span_count * summary_fields;
            double* estimates = selection.average ? scratch.estimates + f * fit.span_count * fit.rows : nullptr;
            const Form& form = selection.forms[f];
            if (selection.allowed[c * selection.form_count + f])
                build_for(fit, form)(fit, c, form, scratch, form_summary, estimates);
            else
                skip_form<Lanes>(fit.span_count, form_summary);
        }
        double* weight = selection.weight + c * candidates;
        weigh_candidates(summary, candidates, selection.tolerance, weight);
        if (selection.average)
            average_estimates<Lanes>(weight, scratch.estimates, candidates, fit.rows, fit.count[c] + fit.queries,
                                     selection.average + c * fit.rows);
    }
}

}  // namespace gpuens::GPUENS_INSTRUCTION_SET
