// The plain structs that Python fills and the kernels read. All arrays are C-contiguous.
#pragma once

#include "portable.hpp"

namespace gpuens {

// gpuens/backends/base.py states these limits and codes too.
constexpr int max_predictors = 8;
constexpr int max_spans = 32;
constexpr int index_bits = 12;  // a sort key's low bits name its row: at most 4,096 rows

enum Kernel { bisquare, tricube };
enum Limit { lowest, soft_zone, highest, offset, limit_fields };
enum Quality { regular, singular, unusable };
enum Summary { gcv, press, df1, df2, sigma2, quality, prediction, leverage, summary_fields };
enum Transform { identity, square_root, logarithm };

// A case is one regression problem: `count` training rows, then `queries` rows to predict.
template <class Real>
struct FitArguments {
    const Real* x;        // (cases, predictors, rows)
    const Real* y;        // (cases, rows)
    const int* count;     // (cases)
    const double* spans;  // (span_count), ascending
    double ridge;
    int cases, predictors, rows, queries, span_count;
    int kernel;
    int leave_one_out;  // estimate each training row without itself, and fill `press`
    int variance;       // fill `df2` and `sigma2`
};

// A form is a predictor subset with a degree; with each span it makes one candidate model.
struct Form {
    int size, degree;
    int columns[max_predictors];
};

// A candidate within `tolerance` of the best score weighs (score / best)^-(power + power_per_year n).
struct WeightRule {
    double tolerance, power, power_per_year;
};

struct ProductArguments {
    const double* left;   // (batches, rows, inner)
    const double* right;  // (batches, inner, columns)
    double* out;          // (batches, rows, columns)
    int batches, rows, inner, columns;
};

}  // namespace gpuens
