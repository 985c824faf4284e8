// How `blend` adjusts its estimates. Lanes are years, and a GPU gives each case one thread.
// gpuens/models/adjustments.py states the same in NumPy.
#pragma once

#include "eigen.hpp"
#include "elementary.hpp"
#include "subset_regressions.hpp"

namespace gpuens {

// Limit a row of z-scores to a little beyond the range of its `training` years.
template <class L>
GPUENS_INLINE void clip_to_training_range(double* z, const bool* training, int years) {
    using Vec = typename L::Vec;
    Vec above = L::splat(0), below = L::splat(0);
    for (const auto year : in_lanes<L>(years)) {
        const Vec value = year.load(training) ? year.load(z) : L::splat(0);
        above = larger(value, above), below = larger(-value, below);
    }
    const Vec highest = L::splat(L::maximum(above) + max_extrapolation), lowest = L::splat(-L::maximum(below) - max_extrapolation);
    for (const auto year : in_lanes<L>(years)) year.store(z, smaller(larger(year.load(z), lowest), highest));
}

struct AverageInRegion {
    In<bool, 2> years;               // (case, year)
    In<double, 2> observed;          // (case, year)
    Out<double, 2> estimate;         // (case, year)
    Out<double, 1> prediction;       // (case)
    Out<double, 2> predictor_weight;  // (case, predictor)
    In<bool, 2> train;               // (case, year)
    In<double, 2> target;            // (case, year)
    In<int, 1> forecast_year;        // (case)
    In<double, 3> z;                 // (case, pooled + 1, year)
    In<double, 1> mean;              // (case)
    In<double, 1> std;               // (case)
    In<int, 2> source;               // (case, pooled)
    In<float, 2> correlations;       // (case, pair): the upper triangle, row by row, with the target first
    In<float, 1> trust;              // (case)
    In<double, 1> snow_share;        // (case)
    int station_indices;
    Out<double, 3> system;           // (worker, pooled + 4, pooled)
    Out<double, 3> rows;             // (worker, 2, year)

    static constexpr double region_weight = 0.5, own_uncertainty = 0.15, ridge = 0.05;

    GPUENS_INLINE bool is_used(int c, int k) const { return source(c, k) >= 0 && is_present(correlations(c, k)); }

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        using Vec = typename L::Vec;
        const int length = years.shape[1], pooled = source.shape[1];
        bool uses_any = false;
        for (int k = 0; k < pooled; ++k) uses_any |= is_used(c, k);
        if (!(uses_any && trust(c) > 0)) return;

        const double* slopes = solve<L>(c, worker);
        double *anomaly = rows.row(worker, 0), *difference = rows.row(worker, 1);
        fill_row<L>(0, length, anomaly);
        for (int k = 0; k < pooled; ++k) {
            double* clipped = difference;
            for (const auto year : in_lanes<L>(length)) {
                const Vec value = year.load(z.row(c, 1 + k));
                year.store(clipped, is_present(value) ? value : L::splat(0));
            }
            clip_to_training_range<L>(clipped, train.row(c), length);
            for (const auto year : in_lanes<L>(length)) year.store(anomaly, year.load(anomaly) + slopes[k] * year.load(clipped));
        }
        const double n = larger(count_flagged<L>(train.row(c), length), 1.0);
        for (const auto year : in_lanes<L>(length)) {
            const Vec own = year.load(anomaly), y = year.load(target.row(c));
            const Vec left_out = y - (y - mean(c) - std(c) * own) / larger(1.0 - (1.0 + own * own) / n, L::splat(0.5));
            year.store(difference, year.load(years.row(c)) ? left_out - year.load(estimate.row(c)) : L::splat(0));
        }
        const double errors = sum_over<L>(years.row(c), length, [&](auto year) {
            return squared(year.load(observed.row(c)) - year.load(estimate.row(c)));
        });
        const double differences = sum_over<L>(years.row(c), length, [&](auto year) { return squared(year.load(difference)); });
        const double share = smaller(region_weight * trust(c), own_uncertainty * errors / (differences + 1e-100));

        for (const auto year : in_lanes<L>(length))
            year.store(estimate.row(c), year.load(estimate.row(c)) + share * year.load(difference));
        prediction(c) += share * (mean(c) + std(c) * anomaly[forecast_year(c)] - prediction(c));
        for (int k = 0; k < predictor_weight.shape[1]; ++k) predictor_weight(c, k) *= 1 - share;
        for (int k = 0; k < pooled; ++k)
            if (is_used(c, k)) predictor_weight(c, source(c, k)) += share;
    }

    // Returns the slopes, which are in the scratch.
    template <class L>
    GPUENS_INLINE const double* solve(int c, int worker) const {
        const int pooled = source.shape[1];
        double *vectors = system.row(worker), *values = system.row(worker, pooled), *work = system.row(worker, pooled + 1);
        double *scale = system.row(worker, pooled + 2), *slopes = system.row(worker, pooled + 3);
        const auto known = [&](int pair) { return is_present(correlations(c, pair)) ? double(correlations(c, pair)) : 0.0; };
        for (int k = 0; k < pooled; ++k) scale[k] = !is_used(c, k) ? 0.0 : source(c, k) < station_indices ? snow_share(c) : 1.0;
        for (int i = 0, pair = pooled; i < pooled; ++i) {
            vectors[i * pooled + i] = scale[i] * scale[i], slopes[i] = 0;
            for (int j = i + 1; j < pooled; ++j)
                vectors[i * pooled + j] = vectors[j * pooled + i] = known(pair++) * scale[i] * scale[j];
        }
        symmetric_eigen<L>(vectors, pooled, pooled, values, work);
        for (int m = 0; m < pooled; ++m) {
            double along = 0;
            for (int k = 0; k < pooled; ++k) along += vectors[m * pooled + k] * known(k) * scale[k];
            along /= larger(values[m], 0.0) + ridge;
            for (int k = 0; k < pooled; ++k) slopes[k] += scale[k] * vectors[m * pooled + k] * along;
        }
        return slopes;
    }
};

struct CorrectByShortSeries {
    In<bool, 2> years;               // (case, year)
    In<double, 2> observed;          // (case, year)
    Out<double, 2> estimate;         // (case, year)
    Out<double, 1> prediction;       // (case)
    Out<double, 2> predictor_weight;  // (case, predictor)
    In<int, 1> forecast_year;        // (case)
    In<double, 3> series;            // (case, predictor, year)
    In<bool, 2> is_short;            // (case, predictor)
    Out<double, 2> row;              // (worker, year)
    Out<bool, 2> covered_years;      // (worker, year)

    static constexpr double min_years = 8, significant_f = 4;

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        for (int k = 0; k < series.shape[1]; ++k)
            if (is_short(c, k)) correct<L>(c, k, row.row(worker), covered_years.row(worker));
    }

    template <class L>
    GPUENS_INLINE void correct(int c, int k, double* z, bool* covered) const {
        using Vec = typename L::Vec;
        const int length = years.shape[1], now = forecast_year(c);
        const double* values = series.row(c, k);
        for (int year = 0; year < length; ++year) covered[year] = years(c, year) && is_present(values[year]);
        const double m = count_flagged<L>(covered, length);
        if (m < min_years) return;
        const auto mean = [&](auto term) GPUENS_INLINE_LAMBDA { return sum_over<L>(covered, length, term) / m; };

        // What the series adds to the estimates, as a z-score.
        const double mean_x = mean([&](auto year) { return year.load(values); });
        const double mean_fit = mean([&](auto year) { return year.load(estimate.row(c)); });
        const auto x = [&](auto year) { return year.load(values) - mean_x; };
        const auto fit = [&](auto year) { return year.load(estimate.row(c)) - mean_fit; };
        const double along = mean([&](auto year) { return x(year) * fit(year); }) /
                             (mean([&](auto year) { return squared(fit(year)); }) + 1e-300);
        const auto added = [&](auto year) { return x(year) - along * fit(year); };
        const double variance = mean([&](auto year) { return squared(added(year)); });
        if (!(variance > 1e-9 * mean([&](auto year) { return squared(x(year)); }))) return;
        const double scale = 1 / L::sqrt(variance);
        for (const auto year : in_lanes<L>(length)) year.store(z, year.load(covered) ? scale * added(year) : L::splat(0));
        z[now] = scale * (values[now] - mean_x - along * (prediction(c) - mean_fit));
        clip_to_training_range<L>(z, covered, length);

        const auto error = [&](auto year) { return year.load(observed.row(c)) - year.load(estimate.row(c)); };
        const double slope = mean([&](auto year) { return year.load(z) * error(year); });
        const double squared_error = mean([&](auto year) { return squared(error(year)); });
        const double noise = (squared_error - slope * slope) / (m - 3);
        const double trust = smaller(1 - significant_f * noise / (slope * slope + 1e-300), 1.0);
        if (!(trust > 0)) return;
        const auto left = [&](auto year) {
            const Vec own = year.load(z);
            return (error(year) - trust * slope * own) / larger(1.0 - trust * (1.0 + own * own) / m, L::splat(0.3));
        };
        const double ratio = L::sqrt(mean([&](auto year) { return squared(left(year)); }) / (squared_error + 1e-300));
        for (const auto year : in_lanes<L>(length))
            year.store(estimate.row(c), year.load(observed.row(c)) - (year.load(covered) ? left(year) : ratio * error(year)));
        prediction(c) += trust * slope * z[now];
        predictor_weight(c, k) = trust;
    }
};

struct RefitCensored {
    In<bool, 2> years;          // (case, year)
    Out<double, 2> observed;    // (case, year)
    Out<double, 2> estimate;    // (case, year)
    Out<double, 1> prediction;  // (case)
    In<bool, 1> has_fallen;     // (case)
    Out<double, 3> rows;        // (worker, 2, year)

    static constexpr int steps = 60, min_years_with_flow = 3;

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        using Vec = typename L::Vec;
        const Vec zero = L::splat(0), one = L::splat(1);
        const int length = years.shape[1];
        const auto total = [&](auto term) GPUENS_INLINE_LAMBDA { return sum_over<L>(years.row(c), length, term); };
        const auto seen = [&](auto year) { return year.load(observed.row(c)); };
        if (has_fallen(c) || total([&](auto year) { return seen(year) == 0 ? one : zero; }) == 0) return;
        if (total([&](auto year) { return seen(year) > 0 ? one : zero; }) < min_years_with_flow) return;

        const double n = count_flagged<L>(years.row(c), length);
        const double centre = total([&](auto year) { return year.load(estimate.row(c)); }) / n;
        const double floor = 0.01 * total([&](auto year) { return squared(seen(year)); }) / n;
        const auto x = [&](auto year) { return year.load(estimate.row(c)) - centre; };
        const double variance_x = total([&](auto year) { return squared(x(year)); }) / n + floor * 1e-6;
        double *y = rows.row(worker, 0), *hidden_variance = rows.row(worker, 1);
        copy_row<L>(observed.row(c), length, y);
        fill_row<L>(0, length, hidden_variance);

        double slope = 1, level = 0, std = 1;
        const auto line = [&](auto year) { return level + slope * x(year); };
        const auto error = [&](auto year) { return year.load(y) - line(year); };
        for (int step = 0; step < steps; ++step) {
            slope = larger(total([&](auto year) { return x(year) * year.load(y); }) / n / variance_x, 1.0);
            level = total([&](auto year) { return year.load(y); }) / n;
            const double variance = total([&](auto year) { return squared(error(year)) + year.load(hidden_variance); }) / n;
            std = L::sqrt(larger(variance, floor * 1e-4));
            for (const auto year : in_lanes<L>(length)) {
                const auto is_dry = year.load(years.row(c)) & (seen(year) <= 0);
                if (!L::any(is_dry)) continue;
                const Vec z = smaller(larger(-line(year) / std, L::splat(-max_normal_deviate)), L::splat(max_normal_deviate));
                const Vec mills = 0.3989422804014327 * L::exp(-0.5 * z * z) / normal_cdf<L>(z);
                year.store(y, is_dry ? smaller(line(year) - std * mills, zero) : seen(year));
                year.store(hidden_variance, is_dry ? std * std * (1.0 - mills * (z + mills)) : zero);
            }
        }
        const double stretch = std / L::sqrt(total([&](auto year) { return squared(error(year)); }) / n + floor * 1e-6);
        for (const auto year : in_lanes<L>(length)) {
            const Vec fitted = line(year), scaled = stretch * error(year);
            year.store(observed.row(c), year.load(years.row(c)) ? fitted + scaled : zero);
            year.store(estimate.row(c), year.load(years.row(c)) ? fitted : zero);
        }
        prediction(c) = level + slope * (prediction(c) - centre);
    }
};

}  // namespace gpuens
