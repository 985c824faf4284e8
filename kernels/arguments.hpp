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

// The distribution function of a mixture of normals, at some points.
struct MixtureArguments {
    const double* weight;  // (cases, components), summing to 1
    const double* centre;  // (cases, components)
    const double* spread;  // (cases, components), above 0
    const double* at;      // (cases, points)
    double* out;           // (cases, points)
    int cases, components, points;
};

// The member of rank i is the inverse transform of intercept + slope * logit[i], in the segment of
// the quantile function that holds that rank, and then brought within the limits.
struct DrawArguments {
    const int* first;         // (cases, segments + 1): the lowest rank in each segment, then `members`
    const double* intercept;  // (cases, segments)
    const double* slope;      // (cases, segments)
    const double* logit;      // (members): of each rank's probability
    const double* limits;     // (cases, limit_fields)
    const long long* order;   // (cases, members): the member that has each rank
    const int* slot;          // (cases): the row of `out` to fill, or -1 for none
    float* out;               // (slots, members)
    int cases, segments, members, transform;
};

// A group is a site and an issue date. Its folds, which are cases, share its stations' readings.
struct IndexArguments {
    const double* by_station;  // (groups, elements, stations, years), NaN where missing
    const double* by_year;     // the same, as (groups, elements, years, stations)
    const double* prior;       // (groups, stations): a factor on each weight
    const bool* train;         // (cases, years)
    const double* target;      // (cases, years)
    const int* year;           // (cases): the one that is forecast, or -1 for none
    double* out;               // (cases, elements, years)
    double* weight;            // (cases, elements, stations)
    int groups, folds, elements, stations, years;
    int power;  // of the correlation, in a station's weight
};

struct ProductArguments {
    const double* left;   // (batches, rows, inner)
    const double* right;  // (batches, inner, columns)
    double* out;          // (batches, rows, columns)
    int batches, rows, inner, columns;
};

}  // namespace gpuens
