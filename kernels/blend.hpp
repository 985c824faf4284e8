// The predictors as `blend` takes them. Lanes are years.
// gpuens/models/blend.py states the same in NumPy.
#pragma once

#include "correlation.hpp"
#include "elementary.hpp"

namespace gpuens {

struct PrepareSeries {
    In<double, 3> given;       // (case, predictor, year)
    In<bool, 2> train;         // (case, year)
    In<int, 1> training_size;  // (case)
    In<int, 1> forecast_year;  // (case)
    In<bool, 1> is_autumn;     // (case)
    In<bool, 1> is_amount;     // (predictor)
    In<bool, 1> is_gauged;     // (predictor)
    In<bool, 1> is_series;     // (predictor)
    int natural_flow;
    int station_indices;
    Out<double, 3> series;       // (case, predictor, year)
    Out<double, 3> long_series;  // (case, predictor, year)
    Out<bool, 2> is_short;       // (case, predictor)

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        using Vec = typename L::Vec;
        const int predictors = given.shape[1], years = given.shape[2];
        const auto known_years = [&](const double* column) {
            return is_present(column[forecast_year(c)]) ? count_present<L>(column, train.row(c), years) : -1.0;
        };
        const bool has_natural = natural_flow >= 0 && known_years(given.row(c, natural_flow)) >= min_share_of_years * training_size(c);
        bool has_series = false;
        for (int k = 0; k < predictors; ++k) {
            bool is_rooted = is_amount(k);
            if (is_rooted)
                for (const auto year : in_lanes<L>(years))
                    is_rooted &= !L::any(year.load(train.row(c)) & (year.load(given.row(c, k)) < 0));
            for (const auto year : in_lanes<L>(years)) {
                Vec value = has_natural && is_gauged(k) ? L::splat(L::nan()) : year.load(given.row(c, k));
                if (is_rooted) value = signed_root<L>(value);
                if (is_autumn(c) && k < station_indices) value = year.load(train.row(c)) & (value != value) ? L::splat(0) : value;
                year.store(series.row(c, k), value);
            }
            has_series |= is_series(k);
        }
        double longest = 0;
        for (int k = 0; has_series && k < predictors; ++k) longest = larger(known_years(series.row(c, k)), longest);
        for (int k = 0; k < predictors; ++k) {
            const double length = is_series(k) ? known_years(series.row(c, k)) : -1.0;
            is_short(c, k) = length >= 0 && length < min_share_of_years * longest;
            if (is_short(c, k)) fill_row<L>(L::nan(), years, long_series.row(c, k));
            else copy_row<L>(series.row(c, k), years, long_series.row(c, k));
        }
    }
};

}  // namespace gpuens
