// Correlate columns that have gaps with a target, over a fold's training years. Lanes are years.
// gpuens/predictors/correlation.py states the same in NumPy.
#pragma once

#include "arrays.hpp"

namespace gpuens {

constexpr double negligible_variance = 1e-12;  // of the mean square
constexpr int min_regression_years = 10;
constexpr double min_share_of_years = 0.8;

struct Correlation {
    double years, mean, std, r;
    bool varies;
};

// The target must be zero outside the training years.
template <class L>
GPUENS_INLINE Correlation correlate(const double* column, const bool* train, const double* target, int years) {
    using Vec = typename L::Vec;
    const Vec zero = L::splat(0), one = L::splat(1);
    Vec count = zero, x = zero, xx = zero, y = zero, yy = zero, xy = zero;
    for (const auto year : in_lanes<L>(years)) {
        const Vec read = year.load(column);
        const auto present = is_present(read) & year.load(train);
        const Vec value = present ? read : zero, outcome = present ? year.load(target) : zero;
        count += present ? one : zero;
        x += value, xx += value * value, y += outcome, yy += outcome * outcome, xy += value * outcome;
    }
    const double n = L::sum(count), per_year = 1 / larger(n, 1.0);
    const double sum_x = L::sum(x), sum_xx = L::sum(xx), sum_y = L::sum(y), sum_yy = L::sum(yy);
    const double mean_x = sum_x * per_year, mean_y = sum_y * per_year;
    const double squares_x = sum_xx - sum_x * mean_x, squares_y = sum_yy - sum_y * mean_y;
    const double products = L::sum(xy) - sum_x * mean_y;
    const bool varies = squares_x > negligible_variance * sum_xx;
    const bool defined = varies && squares_y > negligible_variance * sum_yy;
    return {n, mean_x, varies ? L::sqrt(squares_x * per_year) : 1.0,
            defined ? products / L::sqrt(squares_x * squares_y) : 0.0, varies};
}

// Whether a column may be a predictor of the year in which it has `value`.
GPUENS_INLINE bool is_usable(const Correlation& fit, double value) {
    return fit.varies && fit.years >= min_regression_years && is_present(value);
}

// The flagged years in which a column has a value.
template <class L>
GPUENS_INLINE double count_present(const double* column, const bool* flags, int years) {
    typename L::Vec count = L::splat(0);
    for (const auto year : in_lanes<L>(years))
        count += is_present(year.load(column)) & year.load(flags) ? L::splat(1) : L::splat(0);
    return L::sum(count);
}

// A column's part in an index. Its fields are consecutive doubles in a scratch array.
struct IndexTerm {
    double weight, mean, std;
};

// index = sum(w z) / sum(|w|), over the columns that report in each year. `column(k)` gives a row.
template <class L, class Column>
GPUENS_INLINE void mean_z_score(Column column, const IndexTerm* terms, int columns, int years, double* index) {
    using Vec = typename L::Vec;
    const Vec zero = L::splat(0);
    for (const auto year : in_lanes<L>(years)) {
        Vec total = zero, reporting = zero;
        for (int k = 0; k < columns; ++k) {
            if (terms[k].weight == 0) continue;
            const Vec value = year.load(column(k));
            total += is_present(value) ? (value - terms[k].mean) * (terms[k].weight / terms[k].std) : zero;
            reporting += is_present(value) ? L::splat(magnitude(terms[k].weight)) : zero;
        }
        year.store(index, total / reporting);  // zero over zero is the NaN of a year with no column
    }
}

}  // namespace gpuens
