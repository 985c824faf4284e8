// `blend`'s average of ridge regressions on subsets of the predictors. Lanes are years.
// gpuens/models/subset_regressions.py states the same in NumPy.
#pragma once

#include "design.hpp"

namespace gpuens {

constexpr double max_extrapolation = 1;

// Every year has the same weight, so one Gram matrix serves all the subsets.
struct AverageRegressions {
    In<double, 3> series;      // (case, predictor, year)
    In<double, 2> target;      // (case, year)
    In<int, 1> forecast_year;  // (case)
    In<int, 2> predictor;      // (case, column)
    In<bool, 2> years;         // (case, year)
    In<bool, 2> parts;         // (case, part)
    In<double, 1> snow_share;  // (case)
    int station_indices;
    In<int, 2> subsets;         // (subset, 3): ascending columns, filled up with -1
    Out<double, 2> observed;    // (case, year)
    Out<double, 2> estimate;    // (case, year)
    Out<double, 1> prediction;  // (case)
    Out<double, 1> leverage;    // (case)
    Out<double, 2> column_weight;  // (case, column)
    Out<double, 3> rows;        // (worker, column + 4, year + 8)
    Out<double, 3> gram;        // (worker, column + 3, column + 2)

    static constexpr double ridge = 1, sharpness_per_year = 0.1;

    // The rows of scratch, which are zero outside the training years. Subsets count columns from
    // `first_x`, so that their -1 is the row of zeros, which adds nothing to a regression.
    enum { errors, total_errors, centred_y, zeros, first_x };

    // Their products, from `centred_y` on, and then each row's value in the forecast year.
    GPUENS_INLINE double& product(int worker, int i, int j) const { return gram(worker, i - centred_y, j - centred_y); }
    GPUENS_INLINE double& at_forecast(int worker, int i) const { return gram(worker, gram.shape[1] - 1, i - centred_y); }

    struct Fit {
        double press, prediction, leverage;
    };

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        const int length = years.shape[1], columns = predictor.shape[1];
        int width = 0;
        while (width < columns && predictor(c, width) >= 0) ++width;
        const double n = count_present<L>(target.row(c), years.row(c), length);
        stage<L>(c, worker, width, int(n));
        L::synchronize();

        // The weights are kept relative to the best model so far, so that none overflows.
        double best = 0, total = 0;
        if (L::is_first()) prediction(c) = leverage(c) = 0;  // summed in place, to spare a GPU's registers
        double *own = rows.row(worker, errors), *summed = rows.row(worker, total_errors);
        fill_row<L>(0, columns, column_weight.row(c));
        for (int s = 0; s < subsets.shape[0]; ++s) {
            const int i = subsets(s, 0), j = subsets(s, 1), k = subsets(s, 2);
            if (larger(i, larger(j, k)) >= width) continue;
            const Fit fit = regress<L>(worker, first_x + i, first_x + j, first_x + k, n);
            if (total == 0) best = fit.press;
            const bool leads = fit.press < best;
            const double ratio = L::pow(leads ? fit.press / best : best / fit.press, sharpness_per_year * n);
            const double kept = leads ? ratio : 1.0, weight = leads ? 1.0 : ratio;
            best = smaller(fit.press, best);
            total = kept * total + weight;
            if (L::is_first()) {
                prediction(c) = kept * prediction(c) + weight * fit.prediction;
                leverage(c) = kept * leverage(c) + weight * fit.leverage;
            }
            for (int first = 0; first < length; first += L::width)
                L::store(summed + first, kept * L::load(summed + first) + weight * L::load(own + first));
            for (const auto at : in_lanes<L>(columns)) {
                const auto is_used = (at.position() == double(i)) | (at.position() == double(j)) | (at.position() == double(k));
                at.store(column_weight.row(c), kept * at.load(column_weight.row(c)) + (is_used ? L::splat(weight) : L::splat(0)));
            }
        }

        const double share = 1 / larger(total, 1.0);
        for (const auto at : in_lanes<L>(columns)) at.store(column_weight.row(c), share * at.load(column_weight.row(c)));
        for (const auto year : in_lanes<L>(length)) {
            const typename L::Vec value = year.load(years.row(c)) ? year.load(target.row(c)) : L::splat(0);
            year.store(observed.row(c), value);
            year.store(estimate.row(c), value - share * year.load(summed));
        }
        if (L::is_first()) prediction(c) = at_forecast(worker, centred_y) + share * prediction(c), leverage(c) *= share;
    }

    // Fills the scratch. The target's mean takes the place of its value in the forecast year.
    template <class L>
    GPUENS_INLINE void stage(int c, int worker, int width, int count) const {
        using Vec = typename L::Vec;
        const Vec zero = L::splat(0);
        const int length = years.shape[1];
        const bool* kept = years.row(c);
        const double mean = standardization_of<L>(target.row(c), kept, count, length).mean;
        for (const auto year : in_lanes<L>(length)) {
            L::store(rows.row(worker, centred_y) + year.first, year.load(kept) ? year.load(target.row(c)) - mean : zero);
            L::store(rows.row(worker, zeros) + year.first, zero);
            L::store(rows.row(worker, total_errors) + year.first, zero);
        }
        if (L::is_first()) at_forecast(worker, zeros) = 0, at_forecast(worker, centred_y) = mean;

        bool index_has_stations = false;
        for (int k = 0; k < station_indices; ++k) index_has_stations |= parts(c, k);
        for (int k = 0; k < width; ++k) {
            const int own = predictor(c, k);
            const double* column = series.row(c, own);
            const Standardization z = standardization_of<L>(column, kept, count, length);
            const bool is_muted = own < station_indices || (own == parts.shape[1] && index_has_stations);
            const double muting = is_muted ? snow_share(c) : 1.0;
            Vec above = zero, below = zero;
            GPUENS_ROLLED
            for (const auto year : in_lanes<L>(length)) {
                const Vec value = year.load(kept) ? (year.load(column) - z.mean) * z.scale : zero;
                above = larger(value, above), below = larger(-value, below);
                L::store(rows.row(worker, first_x + k) + year.first, muting * value);
            }
            const double highest = L::maximum(above) + max_extrapolation, lowest = -L::maximum(below) - max_extrapolation;
            const double now = (column[forecast_year(c)] - z.mean) * z.scale;
            if (L::is_first()) at_forecast(worker, first_x + k) = muting * smaller(larger(now, lowest), highest);
        }

        for (int i = zeros; i < first_x + width; ++i) {
            for (int j = centred_y; j <= i; ++j) {
                Vec total = zero;
                for (int first = 0; first < length; first += L::width)
                    total += L::load(rows.row(worker, i) + first) * L::load(rows.row(worker, j) + first);
                const double sum = L::sum(total);
                if (L::is_first()) product(worker, i, j) = product(worker, j, i) = sum;
            }
        }
    }

    // Regress on three rows, and leave each training year's leave-one-out error in the row `errors`.
    // The second and third rows lose their parts along the earlier ones, as in an LDL' factorization.
    // Each of the three then adds a term of its own to the fit and to the leverage.
    template <class L>
    GPUENS_INLINE Fit regress(int worker, int i, int j, int k, double n) const {
        using Vec = typename L::Vec;
        const double per_1 = 1 / (product(worker, i, i) + ridge);
        const double j_on_1 = product(worker, i, j) * per_1, k_on_1 = product(worker, i, k) * per_1;
        const double per_2 = 1 / (product(worker, j, j) + ridge - j_on_1 * product(worker, i, j));
        const double jk = product(worker, j, k) - j_on_1 * product(worker, i, k), k_on_2 = jk * per_2;
        const double per_3 = 1 / (product(worker, k, k) + ridge - k_on_1 * product(worker, i, k) - k_on_2 * jk);
        const double y_1 = product(worker, i, centred_y), y_2 = product(worker, j, centred_y) - j_on_1 * y_1;
        const double y_3 = product(worker, k, centred_y) - k_on_1 * y_1 - k_on_2 * y_2;
        const double slope_1 = y_1 * per_1, slope_2 = y_2 * per_2, slope_3 = y_3 * per_3, per_year = 1 / n;

        const auto evaluate = [&](auto first, auto second, auto third, auto& fitted, auto& hat) GPUENS_INLINE_LAMBDA {
            second -= j_on_1 * first;
            third -= k_on_1 * first + k_on_2 * second;
            fitted = slope_1 * first + slope_2 * second + slope_3 * third;
            hat = per_year + per_1 * first * first + per_2 * second * second + per_3 * third * third;
        };
        const double* staged = rows.row(worker);
        double* out = rows.row(worker, errors);
        const int stride = rows.shape[2];
        Vec press = L::splat(0);
        GPUENS_ROLLED
        for (int first = 0; first < years.shape[1]; first += L::width) {
            const double* at = staged + first;
            Vec fitted, hat;
            evaluate(L::load(at + i * stride), L::load(at + j * stride), L::load(at + k * stride), fitted, hat);
            const Vec error = (L::load(at + centred_y * stride) - fitted) / larger(1.0 - hat, L::splat(1e-6));
            L::store(out + first, error);
            press += error * error;
        }
        Fit fit{larger(L::sum(press), 1e-200), 0, 0};  // the floor lets perfect fits tie
        evaluate(at_forecast(worker, i), at_forecast(worker, j), at_forecast(worker, k), fit.prediction, fit.leverage);
        return fit;
    }
};

}  // namespace gpuens
