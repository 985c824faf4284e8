// The Python module: checks array shapes, picks an instruction set, and releases the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <memory>
#include <stdexcept>

#include "entry_points.hpp"

namespace nb = nanobind;

namespace gpuens {

namespace baseline { extern const EntryPoints entry_points; }
namespace avx2 { extern const EntryPoints entry_points; }
namespace avx512 { extern const EntryPoints entry_points; }

namespace {

template <class T, int DIMENSIONS>
using Array = nb::ndarray<T, nb::ndim<DIMENSIONS>, nb::c_contig, nb::device::cpu>;

struct Build {
    std::string name;
    const EntryPoints* entry;
};

// Widest first.
std::vector<Build> runnable_builds() {
    std::vector<Build> builds;
#ifdef GPUENS_X86_BUILDS
    const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
        builds.push_back({"avx512", &avx512::entry_points});
    if (has_avx2) builds.push_back({"avx2", &avx2::entry_points});
#endif
#ifdef __aarch64__
    builds.push_back({"neon", &baseline::entry_points});  // every 64-bit ARM has it
#else
    builds.push_back({"baseline", &baseline::entry_points});
#endif
    return builds;
}

void require(bool condition, const char* what) {
    if (!condition) throw std::invalid_argument(what);
}

template <class A, class... Sizes>
void require_shape(const A& array, Sizes... sizes) {
    size_t axis = 0;
    require(((array.shape(axis++) == size_t(sizes)) && ...), "an array has the wrong shape");
}

class ScratchMemory {
    struct alignas(64) Line { double values[8]; };
    std::vector<std::unique_ptr<Line[]>> buffers_;

    double* allocate(size_t doubles) { return buffers_.emplace_back(new Line[doubles / 8 + 1])[0].values; }

public:
    Scratch for_fit(const FitArguments& fit, size_t candidates) {
        const size_t training_rows = std::min(fit.rows, 1 << index_bits) + 16;
        return {allocate((fit.rows + size_t(16)) * (max_predictors + 1)), allocate(training_rows * 8),
                allocate(training_rows * Scratch::neighbour_bytes / 8), allocate(fit.span_count * Scratch::span_bytes / 8),
                allocate(candidates * fit.rows)};
    }
};

FitArguments fit_arguments(Array<const double, 3> x, Array<const double, 2> y, Array<const int, 1> count, int queries,
                           Array<const double, 1> spans, int kernel, bool variance) {
    const int cases = x.shape(0), rows = x.shape(2);
    require_shape(y, cases, rows);
    require_shape(count, cases);
    require(spans.size() >= 1 && spans.size() <= max_spans, "too many spans, or none");
    for (int c = 0; c < cases; ++c)
        require(count(c) >= 0 && count(c) <= 1 << index_bits && queries >= 0 && count(c) + queries <= rows,
                "a count does not fit its rows");
    return {x.data(), y.data(), count.data(), spans.data(), cases, int(x.shape(1)), rows, queries,
            int(spans.size()), kernel, spans(0) < 1, variance};
}

const Form* checked_forms(Array<const int, 2> table, int predictors) {
    require_shape(table, table.shape(0), sizeof(Form) / sizeof(int));
    const Form* forms = reinterpret_cast<const Form*>(table.data());
    for (size_t f = 0; f < table.shape(0); ++f) {
        require(forms[f].size >= 1 && forms[f].size <= max_predictors, "a form has too many predictors, or none");
        for (int k = 0; k < forms[f].size; ++k)
            require(forms[f].columns[k] >= 0 && forms[f].columns[k] < predictors, "a form names no predictor");
    }
    return forms;
}

void local_fit(const Build& build, Array<const double, 3> x, Array<const double, 2> y, Array<const int, 1> count,
               int queries, Array<const double, 1> spans, int kernel, Array<const int, 2> forms,
               Array<double, 3> summary, Array<double, 3> estimates) {
    const auto fit = fit_arguments(x, y, count, queries, spans, kernel, true);
    require(forms.shape(0) == 1, "local_fit takes one form");
    const Form& form = *checked_forms(forms, fit.predictors);
    require_shape(summary, fit.cases, fit.span_count, summary_fields);
    require_shape(estimates, fit.cases, fit.span_count, fit.rows);
    nb::gil_scoped_release unlocked;
    ScratchMemory memory;
    build.entry->local_fit(fit, form, memory.for_fit(fit, 0), summary.data(), estimates.data());
}

void select_models(const Build& build, Array<const double, 3> x, Array<const double, 2> y, Array<const int, 1> count,
                   Array<const double, 1> spans, int kernel, bool variance, Array<const int, 2> forms,
                   Array<const bool, 2> allowed, double tolerance, Array<double, 3> summary, Array<double, 2> weight,
                   std::optional<Array<double, 2>> average) {
    const auto fit = fit_arguments(x, y, count, 1, spans, kernel, variance);
    const int form_count = forms.shape(0), candidates = form_count * fit.span_count;
    require_shape(allowed, fit.cases, form_count);
    require_shape(summary, fit.cases, candidates, summary_fields);
    require_shape(weight, fit.cases, candidates);
    if (average) require_shape(*average, fit.cases, fit.rows);
    const SelectionArguments selection{checked_forms(forms, fit.predictors), allowed.data(), form_count, tolerance,
                                       summary.data(), weight.data(), average ? average->data() : nullptr};
    nb::gil_scoped_release unlocked;
    ScratchMemory memory;
    build.entry->select_models(fit, selection, memory.for_fit(fit, average ? candidates : 0));
}

// gpuens/backends/kernels.py has checked the arrays whose addresses are in `fields`.
void run(const Build& build, const std::string& name, nb::bytes fields, int items) {
    const KernelEntry* kernel = build.entry->kernels;
    while (kernel->name && kernel->name != name) ++kernel;
    require(kernel->name && kernel->bytes == fields.size(), "the compiled kernels are of another version of gpuens");
    const char* bytes = fields.c_str();
    nb::gil_scoped_release unlocked;
    kernel->run(bytes, items);
}

void ordered_product(const Build& build, Array<const double, 3> left, Array<const double, 3> right, Array<double, 3> out) {
    const int batches = left.shape(0), rows = left.shape(1), inner = left.shape(2), columns = right.shape(2);
    require_shape(right, batches, inner, columns);
    require_shape(out, batches, rows, columns);
    nb::gil_scoped_release unlocked;
    build.entry->ordered_product({left.data(), right.data(), out.data(), batches, rows, inner, columns});
}

}  // namespace
}  // namespace gpuens

NB_MODULE(_gpuens_cpu, module) {
    using namespace gpuens;
    nb::class_<Build>(module, "Build")
        .def_ro("name", &Build::name)
        .def("local_fit", local_fit)
        .def("select_models", select_models)
        .def("run", run)
        .def("ordered_product", ordered_product)
        .def("multiply_add_loop", [](const Build& build, long long repeats) { return build.entry->multiply_add_loop(repeats); });
    module.def("runnable_builds", runnable_builds);
    nb::set_leak_warnings(false);
}
