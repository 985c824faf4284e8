// One fold's index of one element: a weighted mean of its stations' z-scores.
// gpuens/backends/numpy.py states the same in NumPy.
#pragma once

#include "arguments.hpp"
#include "portable.hpp"

namespace gpuens {

constexpr double least_overlap_years = 12, least_correlation = 0.3, negligible_variance = 1e-12;

// Lanes are stations. Fills each station's weight, and the slope and intercept that turn its reading
// into its weighted z-score.
template <class L>
GPUENS_INLINE void weigh_stations(const IndexArguments& index, long long case_index, int element, double* weight,
                                  double* slope, double* intercept) {
    using Vec = typename L::Vec;
    const int years = index.years, stations = index.stations;
    const long long group = case_index / index.folds;
    const double* readings = index.by_year + (group * index.elements + element) * years * stations;
    const bool* train = index.train + case_index * years;
    const double* target = index.target + case_index * years;
    const Vec zero = L::splat(0), one = L::splat(1);

    double all_years = 0, all_y = 0, all_yy = 0;
    for (int year = 0; year < years; ++year)
        if (train[year]) all_years += 1, all_y += target[year], all_yy += target[year] * target[year];
    const double all_mean = all_years > 0 ? all_y / all_years : 0;
    const double all_variance = all_years > 0 ? all_yy / all_years - all_mean * all_mean : 0;

    for (int first = 0; first < stations; first += L::width) {
        const int left = stations - first;
        const long long forecast_year = index.year[case_index];
        const Vec now = forecast_year < 0 ? zero : L::load_first(readings + forecast_year * stations + first, left);
        const Vec prior = now == now ? L::load_first(index.prior + group * stations + first, left) : zero;
        Vec n = zero, x = zero, xx = zero, y = zero, yy = zero, xy = zero;
        for (int year = L::any(prior > 0) ? 0 : years; year < years; ++year) {
            if (!train[year]) continue;
            const Vec reading = L::load_first(readings + (long long)year * stations + first, left);
            const auto present = reading == reading;
            const Vec value = present ? reading : zero, outcome = present ? L::splat(target[year]) : zero;
            n += present ? one : zero;
            x += value, xx += value * value, y += outcome, yy += outcome * outcome, xy += value * outcome;
        }
        const Vec share = one / (n > 0 ? n : one), mean_x = x * share, mean_y = y * share;
        const Vec spread_x = xx - x * mean_x, spread_y = yy - y * mean_y;
        Vec both = spread_x > negligible_variance * xx ? spread_x * spread_y : zero;
        both = spread_y > negligible_variance * yy ? both : zero;
        both = n >= least_overlap_years ? both : zero;
        Vec r = both > 0 ? (xy - x * mean_y) / L::sqrt(both > 0 ? both : one) : zero;
        r = r > least_correlation ? r : zero;
        Vec trust = r;
        for (int k = 1; k < index.power; ++k) trust *= r;
        trust *= prior;
        const Vec per_unit = one / L::sqrt(r > 0 ? spread_x * share : one);
        const Vec wetness = r * (mean_y - all_mean) / L::sqrt(r > 0 ? L::splat(all_variance) : one);
        L::store_first(weight + first, trust, left);
        L::store_first(slope + first, trust * per_unit, left);
        L::store_first(intercept + first, trust * (wetness - mean_x * per_unit), left);
    }
}

// Lanes are years. `terms` has room for two values a station.
template <class L>
GPUENS_INLINE void build_index(const IndexArguments& index, long long case_index, int element, double* terms) {
    using Vec = typename L::Vec;
    const int years = index.years, stations = index.stations;
    double* weight = index.weight + (case_index * index.elements + element) * stations;
    double *slope = terms, *intercept = terms + stations;
    weigh_stations<L>(index, case_index, element, weight, slope, intercept);
    L::synchronize();

    const double* readings = index.by_station + (case_index / index.folds * index.elements + element) * stations * years;
    const Vec zero = L::splat(0);
    for (int first = 0; first < years; first += L::width) {
        Vec total = zero, reporting = zero;
        for (int station = 0; station < stations; ++station) {
            if (!(weight[station] > 0)) continue;
            const Vec reading = L::load_first(readings + (long long)station * years + first, years - first);
            total += reading == reading ? reading * slope[station] + intercept[station] : zero;
            reporting += reading == reading ? L::splat(weight[station]) : zero;
        }
        // Zero over zero is the NaN of a year in which no station reports.
        L::store_first(index.out + (case_index * index.elements + element) * years + first, total / reporting, years - first);
    }
}

}  // namespace gpuens
