// Each case's regression problem. gpuens/predictors/design.py states the same in NumPy.
#pragma once

#include "correlation.hpp"

namespace gpuens {

// Choose predictors by strength, and the training years that have all of them. `column(k)` gives a
// candidate's row, and `strength` is scratch for each candidate. Fills chosen (columns), which ends
// in -1s, and kept (years). Returns how many were chosen. A GPU gives it one thread.
template <class L, class Column>
GPUENS_INLINE int choose_complete_cases(Column column, int candidates, const bool* train, const double* target,
                                        int forecast_year, int years, double* strength, int columns, int* chosen,
                                        bool* kept) {
    const double none = -L::infinity();
    for (int k = 0; k < candidates; ++k) {
        strength[k] = none;
        if (!is_present(column(k)[forecast_year])) continue;
        const Correlation fit = correlate<L>(column(k), train, target, years);
        const double standard_error = (1 - fit.r * fit.r) / L::sqrt(larger(fit.years - 3, 1.0));
        if (is_usable(fit, 0.0)) strength[k] = L::round(1e9 * (magnitude(fit.r) - standard_error));
    }
    for (int year = 0; year < years; ++year) kept[year] = train[year];
    int width = 0;
    for (double min_years = 0; width < columns;) {
        int best = -1;
        double strongest = none;
        for (int k = 0; k < candidates; ++k)
            if (strength[k] > strongest) best = k, strongest = strength[k];
        if (best < 0) break;
        strength[best] = none;
        const double* values = column(best);
        const double shared = count_present<L>(values, kept, years);
        if (width == 0) min_years = larger(min_share_of_years * shared, double(min_regression_years));
        if (shared < min_years) continue;
        for (int year = 0; year < years; ++year) kept[year] &= is_present(values[year]);
        chosen[width++] = best;
    }
    for (int k = width; k < columns; ++k) chosen[k] = -1;
    if (width == 0)
        for (int year = 0; year < years; ++year) kept[year] = false;
    return width;
}

// A column's z-score is (value - mean) * scale. The scale of a constant one is 0.
struct Standardization {
    double mean, scale;
};

// From the `count` years that are `kept`, in all of which the column has a value.
template <class L>
GPUENS_INLINE Standardization standardization_of(const double* column, const bool* kept, int count, int years) {
    using Vec = typename L::Vec;
    const Vec zero = L::splat(0);
    const double n = larger(count, 2);
    Vec total = zero, squares = zero;
    for (const auto year : in_lanes<L>(years)) total += year.load(kept) ? year.load(column) : zero;
    const double mean = L::sum(total) / n;
    for (const auto year : in_lanes<L>(years)) {
        const Vec anomaly = year.load(kept) ? year.load(column) - mean : zero;
        squares += anomaly * anomaly;
    }
    const double variance = L::sum(squares) / (n - 1);
    return {mean, variance > negligible_variance * mean * mean ? 1 / L::sqrt(variance) : 0.0};
}

struct ChooseCompleteCases {
    In<double, 3> series;     // (case, predictor, year)
    In<bool, 2> train;        // (case, year)
    In<double, 2> target;     // (case, year)
    In<int, 1> forecast_year;  // (case)
    int column;
    Out<int, 2> predictor;    // (case, column)
    Out<int, 1> width;        // (case)
    Out<bool, 2> years;       // (case, year)
    Out<int, 1> count;        // (case)
    Out<double, 2> strength;  // (worker, predictor)

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        const int length = series.shape[2];
        width(c) = choose_complete_cases<L>([&](int k) { return series.row(c, k); }, series.shape[1], train.row(c),
                                            target.row(c), forecast_year(c), length, strength.row(worker), column,
                                            predictor.row(c), years.row(c));
        count(c) = int(count_present<L>(target.row(c), years.row(c), length));
    }
};

struct PackRows {
    In<double, 3> series;      // (case, predictor, year)
    In<double, 2> target;      // (case, year)
    In<int, 1> forecast_year;  // (case)
    In<int, 2> predictor;      // (case, column)
    In<bool, 2> years;         // (case, year)
    int row;
    Out<double, 3> x;          // (case, column, row)
    Out<double, 2> y;          // (case, row)
    Out<int, 2> year_of_row;   // (worker, row)

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        int* source = year_of_row.row(worker);
        int count = 0;
        for (int year = 0; year < years.shape[1]; ++year)
            if (years(c, year)) year_of_row(worker, count++) = year;
        for (int i = count; i < row; ++i) source[i] = forecast_year(c);
        for (int i = 0; i < row; ++i) y(c, i) = target(c, source[i]);
        for (int k = 0; k < predictor.shape[1]; ++k) {
            double* out = x.row(c, k);
            if (predictor(c, k) < 0) {
                for (int i = 0; i < row; ++i) out[i] = 0;
                continue;
            }
            const double* values = series.row(c, predictor(c, k));
            const Standardization z = standardization_of<L>(values, years.row(c), count, years.shape[1]);
            for (int i = 0; i < row; ++i) out[i] = (values[source[i]] - z.mean) * z.scale;
        }
    }
};

}  // namespace gpuens
