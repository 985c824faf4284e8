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
enum Summary { gcv, df1, df2, sigma2, quality, prediction, leverage, summary_fields };
enum Transform { identity, square_root, logarithm };

// A case is one regression problem: `count` training rows, then `queries` rows to predict.
struct FitArguments {
    const double* x;      // (cases, predictors, rows)
    const double* y;      // (cases, rows)
    const int* count;     // (cases)
    const double* spans;  // (span_count), ascending
    int cases, predictors, rows, queries, span_count;
    int kernel;
    bool sorted;    // some span is below 1, so that the order of the neighbours matters
    bool variance;  // fill `df2` and `sigma2`
};

// A form is a predictor subset with a degree; with each span it makes one candidate model.
struct Form {
    int size, degree;
    int columns[max_predictors];
};

struct ProductArguments {
    const double* left;   // (batches, rows, inner)
    const double* right;  // (batches, inner, columns)
    double* out;          // (batches, rows, columns)
    int batches, rows, inner, columns;
};

}  // namespace gpuens
