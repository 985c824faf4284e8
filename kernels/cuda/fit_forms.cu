// One team fits one form to one case, for every span. A launch takes all cases of a batch, and a run
// of forms with one size and degree. gpuens/backends/cuda_kernels.py defines the BUILD_ macros.
#include "../candidates.hpp"
#include "lanes.cuh"

// Each team's staged columns. Teams start `team_stride` apart, which is off the multiples of 16 so
// that the four teams of a warp read the same row from different banks.
extern __shared__ double shared_memory[];

extern "C" __global__ void __launch_bounds__(128, 1)
fit_forms(const double* x, const double* y, const int* count, const double* spans, const int* form_table,
          const bool* allowed, double* summary, double* estimates, int cases, int predictors, int rows, int queries,
          int form_count, int first_form, int run_length, int wants_estimates, int team_stride) {
    using namespace gpuens;
    using L = Team<BUILD_REAL, 8>;
    const long long case_index = L::index_in_grid() / run_length;
    if (case_index >= cases) return;
    const int form = first_form + int(L::index_in_grid() % run_length);
    const long long first_candidate = (case_index * form_count + form) * BUILD_SPANS;
    summary += first_candidate * summary_fields;
    if (!allowed[case_index * form_count + form]) return skip_form<L>(BUILD_SPANS, summary);

    const FitArguments fit{x, y, count, spans, cases, predictors, rows, queries, BUILD_SPANS,
                           BUILD_KERNEL, BUILD_KEYS > 0, BUILD_VARIANCE};
    constexpr bool running = suits_running_sums<L>(basis_terms<BUILD_SIZE, BUILD_DEGREE>, BUILD_KERNEL, BUILD_SPANS);
    BUILD_REAL* staged = reinterpret_cast<BUILD_REAL*>(shared_memory) + L::index_in_block() * team_stride;
    L::Key keys[BUILD_KEYS > 0 ? BUILD_KEYS : 1];
    fit_form<L, BUILD_SIZE, BUILD_DEGREE, BUILD_SPANS, running, BUILD_VARIANCE>(
        fit, case_index, reinterpret_cast<const Form*>(form_table)[form], staged, {keys, nullptr, nullptr}, summary,
        wants_estimates ? estimates + first_candidate * rows : nullptr);
}
