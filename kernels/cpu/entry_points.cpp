// Loops over cases. Compiled once for each instruction set, named by GPUENS_INSTRUCTION_SET.
#include "entry_points.hpp"

#include "../bootstrap.hpp"
#include "../candidates.hpp"
#include "../members.hpp"
#include "../ordered_product.hpp"
#include "../selection.hpp"
#include "../station_index.hpp"
#include "elementary.hpp"

namespace gpuens::GPUENS_INSTRUCTION_SET {
namespace {

using Fit = FitArguments<double>;

template <int P, int DEGREE, int KERNEL, bool VARIANCE>
GPUENS_OUTLINE void fit_one(const Fit& fit, int case_index, const Form& form, Scratch scratch, double* summary,
                            double* estimates) {
    const Workspace<Lanes> workspace{static_cast<Lanes::Key*>(scratch.keys), scratch.neighbours};
    fit_form<Lanes, P, DEGREE, KERNEL, VARIANCE>(fit, case_index, form, scratch.staged, workspace, summary, estimates);
}

// Leaving the variance out pays for its own build only on the bisquare's common, small bases.
template <int P, int DEGREE>
auto build_for(const Fit& fit) {
    if (fit.kernel == tricube) return fit_one<P, DEGREE, tricube, true>;
    if constexpr (DEGREE == 1 && P <= 4)
        if (!fit.variance) return fit_one<P, DEGREE, bisquare, false>;
    return fit_one<P, DEGREE, bisquare, true>;
}

template <int P = 1>
auto build_for(const Fit& fit, const Form& form) {
    if constexpr (P < max_predictors)
        if (form.size > P) return build_for<P + 1>(fit, form);
    return form.degree == 1 ? build_for<P, 1>(fit) : build_for<P, 2>(fit);
}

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
        weigh_candidates<Lanes>(summary, candidates, fit.leave_one_out ? press : gcv, fit.count[c], selection.rule, weight);
        if (selection.average)
            average_estimates<Lanes>(weight, scratch.estimates, candidates, fit.rows, fit.count[c] + fit.queries,
                                     selection.average + c * fit.rows);
    }
}

void neighbour_weights(const double* distance, const int* count, const int* nearest, const double* offset, int cases,
                       int rows, double* weight) {
    for (long long c = 0; c < cases; ++c)
        weigh_neighbours<Lanes>(distance + c * rows, rows, count[c], nearest[c], offset[c], weight + c * rows);
}

void mixture_cdf(const MixtureArguments& mixture) {
    for (int c = 0; c < mixture.cases; ++c)
        for (int first = 0; first < mixture.points; first += Lanes::width)
            evaluate_mixture<LanesWithFunctions>(mixture, c, first);
}

void draw(const DrawArguments& arguments) {
    for (int c = 0; c < arguments.cases; ++c)
        for (int segment = 0; segment < arguments.segments; ++segment)
            draw_segment<LanesWithFunctions>(arguments, c, segment);
}

void station_index(const IndexArguments& index, double* terms) {
    for (int group = 0; group < index.groups; ++group)
        for (int element = 0; element < index.elements; ++element)  // its readings stay in cache over the folds
            for (int fold = 0; fold < index.folds; ++fold)
                build_index<Lanes>(index, (long long)group * index.folds + fold, element, terms);
}

template <int ROWS>
void multiply_rows(const ProductArguments& product, int batch, int row) {
    for (; row + ROWS <= product.rows; row += ROWS)
        for (int column = 0; column < product.columns; column += Lanes::width)
            multiply_tile<Lanes, ROWS>(product, batch, row, column);
    if constexpr (ROWS > 1) multiply_rows<ROWS / 2>(product, batch, row);
}

void ordered_product(const ProductArguments& product) {
    for (int batch = 0; batch < product.batches; ++batch) multiply_rows<8>(product, batch, 0);
}

// The benchmark's measure of this core's peak. Returns the floating-point operations done.
double multiply_add_loop(long long repeats) {
    constexpr int chains = 10;
    volatile double opaque = 0.5;
    const Lanes::Vec factor = Lanes::splat(opaque);
    Lanes::Vec chain[chains];
    for (int i = 0; i < chains; ++i) chain[i] = Lanes::splat(opaque + i);
    for (long long repeat = 0; repeat < repeats; ++repeat)
        for (int i = 0; i < chains; ++i) chain[i] = Lanes::multiply_add(chain[i], factor, factor);
    for (int i = 0; i < chains; ++i) opaque = Lanes::sum(chain[i]);
    return 2.0 * chains * Lanes::width * repeats;
}

}  // namespace

extern const EntryPoints entry_points;
const EntryPoints entry_points{local_fit, select_models, neighbour_weights, mixture_cdf, draw,
                               station_index, ordered_product, multiply_add_loop};

}  // namespace gpuens::GPUENS_INSTRUCTION_SET
