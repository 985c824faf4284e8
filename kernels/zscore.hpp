// The indices of the Z-score regression. Lanes are years.
// gpuens/models/zscore.py states the same in NumPy.
#pragma once

#include "correlation.hpp"

namespace gpuens {

// One case's r^2-weighted mean z-score. It takes a column at a time, so that no case needs a copy of all
// of its stations' series.
template <class L>
struct RunningIndex {
    const bool* train;
    const double* target;
    int years;
    double *total, *total_weight;  // (year); `total` becomes the index
    int expected = 0, reporting = 0;

    GPUENS_INLINE void start() const { fill_row<L>(0, years, total), fill_row<L>(0, years, total_weight); }

    // Returns the column's weight in the forecast year.
    GPUENS_INLINE double add(const double* column, bool reports, bool has_opened) {
        const Correlation fit = correlate<L>(column, train, target, years);
        if (fit.years < min_regression_years || fit.r == 0) return 0;
        expected += has_opened, reporting += reports;
        const double weight = fit.r * fit.r, slope = fit.r * magnitude(fit.r) / fit.std;
        for (const auto year : in_lanes<L>(years)) {
            const typename L::Vec value = year.load(column), zero = L::splat(0);
            year.store(total, year.load(total) + (is_present(value) ? (value - fit.mean) * slope : zero));
            year.store(total_weight, year.load(total_weight) + (is_present(value) ? L::splat(weight) : zero));
        }
        return reports ? weight : 0;
    }

    // Returns whether half or more of the columns are missing. Zero over zero is the NaN of a year with none.
    GPUENS_INLINE bool finish() const {
        for (const auto year : in_lanes<L>(years)) year.store(total, year.load(total) / year.load(total_weight));
        return expected > 0 && 2 * reporting <= expected;
    }
};

struct IndexOfColumns {
    In<double, 3> series;         // (case, column, year)
    In<bool, 1> included;         // (column)
    In<bool, 2> train;            // (case, year)
    In<double, 2> target;         // (case, year)
    In<int, 1> forecast_year;     // (case)
    Out<double, 2> index;         // (case, year)
    Out<double, 2> weight;        // (case, column)
    Out<bool, 1> lacks_columns;   // (case)
    Out<double, 2> total_weight;  // (worker, year)

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        RunningIndex<L> running{train.row(c), target.row(c), train.shape[1], index.row(c), total_weight.row(worker)};
        running.start();
        for (int k = 0; k < series.shape[1]; ++k) {
            const bool reports = is_present(series(c, k, forecast_year(c)));
            const double of_column = included(k) ? running.add(series.row(c, k), reports, true) : 0.0;
            if (L::is_first()) weight(c, k) = of_column;
        }
        const bool lacks = running.finish();
        if (L::is_first()) lacks_columns(c) = lacks;
    }
};

struct IndexOfBestDays {
    In<double, 3> readings;        // (station, row, year)
    In<double, 2> trainable_days;  // (station, year)
    In<int, 2> site_station;       // (site, column)
    In<float, 4> best_row;         // (site, column, issue, fold)
    In<bool, 2> train;             // (case, year)
    In<double, 2> target;          // (case, year)
    In<int, 1> forecast_year;      // (case)
    Out<double, 2> index;          // (case, year)
    Out<double, 2> weight;         // (case, column)
    Out<bool, 1> lacks_columns;    // (case)
    Out<double, 2> total_weight;   // (worker, year)
    Out<double, 2> series;         // (worker, year)

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        const CasePlace at(c, best_row.shape[2], best_row.shape[3]);
        const int years = train.shape[1];
        RunningIndex<L> running{train.row(c), target.row(c), years, index.row(c), total_weight.row(worker)};
        running.start();
        for (int k = 0; k < site_station.shape[1]; ++k) {
            const int station = site_station(at.site, k), row = int(best_row(at.site, k, at.issue, at.fold));
            double of_column = 0;
            if (row >= 0) {
                const double *values = readings.row(station, row), *trainable = trainable_days.row(station);
                for (const auto year : in_lanes<L>(years)) {
                    const auto is_dropped = year.load(train.row(c)) & (year.load(trainable) == 0);
                    year.store(series.row(worker), is_dropped ? L::splat(L::nan()) : year.load(values));
                }
                const bool reports = is_present(values[forecast_year(c)]);
                bool has_opened = reports;
                for (int year = 0; year < forecast_year(c) && !has_opened; ++year) has_opened = trainable[year] > 0;
                of_column = running.add(series.row(worker), reports, has_opened);
            }
            if (L::is_first()) weight(c, k) = of_column;
        }
        const bool lacks = running.finish();
        if (L::is_first()) lacks_columns(c) = lacks;
    }
};

}  // namespace gpuens
