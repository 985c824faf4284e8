// The z-scores that a region's sites have in common, and their sums. Lanes are years.
// gpuens/predictors/region.py states the same in NumPy.
#pragma once

#include "correlation.hpp"

namespace gpuens {

struct StandardizePooled {
    In<double, 3> series;      // (case, predictor, year)
    In<bool, 2> train;         // (case, year)
    In<double, 2> target;      // (case, year)
    In<int, 1> forecast_year;  // (case), or -1 for none
    In<int, 2> choices;        // (pooled, choice): positions in `series`, or -1
    Out<double, 3> z;          // (case, pooled + 1, year)
    Out<double, 1> mean;       // (case)
    Out<double, 1> std;        // (case)
    Out<int, 2> source;        // (case, pooled)

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        const int years = series.shape[2], now = forecast_year(c);
        const Correlation own = correlate<L>(target.row(c), train.row(c), target.row(c), years);
        mean(c) = own.mean, std(c) = own.std;
        const double scale = is_usable(own, 0.0) ? 1 / own.std : L::nan();
        for (const auto year : in_lanes<L>(years))
            year.store(z.row(c, 0), year.load(train.row(c)) ? (year.load(target.row(c)) - own.mean) * scale : L::splat(L::nan()));

        for (int k = 0; k < choices.shape[0]; ++k) {
            source(c, k) = -1;
            for (int choice = 0; choice < choices.shape[1] && source(c, k) < 0; ++choice) {
                if (choices(k, choice) < 0) continue;
                const double* column = series.row(c, choices(k, choice));
                const Correlation fit = correlate<L>(column, train.row(c), target.row(c), years);
                if (!is_usable(fit, now < 0 ? 0.0 : column[now])) continue;
                source(c, k) = choices(k, choice);
                for (const auto year : in_lanes<L>(years))
                    year.store(z.row(c, 1 + k), (year.load(column) - fit.mean) * (1 / fit.std));
            }
            if (source(c, k) < 0) fill_row<L>(L::nan(), years, z.row(c, 1 + k));
        }
    }
};

struct SumProducts {
    In<double, 3> z;     // (case, variable, year)
    In<int, 2> pairs;    // (2, pair)
    Out<double, 3> out;  // (case, 2, pair)

    static constexpr double sum_unit = 0x1p-20;

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        using Vec = typename L::Vec;
        const Vec zero = L::splat(0);
        for (int pair = 0; pair < pairs.shape[1]; ++pair) {
            Vec total = zero, count = zero;
            for (const auto year : in_lanes<L>(z.shape[2])) {
                const Vec product = year.load(z.row(c, pairs(0, pair))) * year.load(z.row(c, pairs(1, pair)));
                const auto present = is_present(product) & is_present(year.load(z.row(c, 0))) & year.inside();
                total += present ? product : zero, count += present ? L::splat(1) : zero;
            }
            out(c, 0, pair) = L::round(L::sum(total) / sum_unit) * sum_unit, out(c, 1, pair) = L::sum(count);
        }
    }
};

}  // namespace gpuens
