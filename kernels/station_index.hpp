// One fold's index of one element: a weighted mean of its stations' z-scores.
// gpuens/predictors/station_index.py states the same in NumPy.
#pragma once

#include "correlation.hpp"
#include "elementary.hpp"

namespace gpuens {

constexpr int station_tile = 8, year_tile = 16;

// One item is one slot of a site's stations, on one issue date. Lanes are years.
struct ArrangeReadings {
    In<double, 4> readings;   // (station, issue, element, year)
    In<int, 2> links;         // (site, slot), in whole tiles
    bool rooted;
    int groups;  // each is a site and an issue date
    int station_tiles;
    int year_tiles;
    Out<double, 5> by_year;     // (group, element, station_tiles, year, station_tile)
    Out<double, 5> by_station;  // (group, element, year_tiles, slot, year_tile)

    template <class L>
    GPUENS_INLINE void run(int item, int) const {
        const int slots = links.shape[1], issues = readings.shape[1], years = readings.shape[3];
        const int slot = item % slots, group = item / slots, station = links(group / issues, slot);
        for (int element = 0; element < readings.shape[2]; ++element) {
            const double* own = station < 0 ? nullptr : readings.row(station, group % issues, element);
            double* across = by_year.row(group, element, slot / station_tile) + slot % station_tile;
            for (int tile = 0; tile < year_tiles; ++tile) {
                double* along = by_station.row(group, element, tile, slot);
                const int first = tile * year_tile, filled = own ? smaller(years - first, year_tile) : 0;
                for (const auto year : in_lanes<L>(year_tile)) {
                    typename L::Vec value = L::splat(L::nan());
                    if (own) value = year.position() < double(filled) ? L::load_first(own + first + year.first, filled - year.first) : value;
                    year.store(along, rooted ? signed_root<L>(value) : value);
                }
                for (int year = first; year < smaller(first + year_tile, years); ++year)
                    across[year * station_tile] = along[year - first];
            }
        }
    }
};

// One item is one element of one case. The folds of an element are consecutive, and share its readings.
struct StationIndex {
    In<double, 5> by_year;     // (group, element, station_tiles, year, station_tile)
    In<double, 5> by_station;  // (group, element, year_tiles, slot, year_tile)
    In<double, 2> prior;       // (site, slot)
    In<bool, 2> train;         // (case, year)
    In<double, 2> target;      // (case, year)
    In<int, 1> forecast_year;  // (case)
    In<bool, 1> is_late;       // (case)
    In<bool, 2> suits;         // (2, element)
    int power;
    Out<double, 3> index;      // (case, element, year)
    Out<double, 3> weight;     // (case, element, slot)
    Out<double, 3> terms;      // (worker, 2, slot)

    static constexpr double min_overlap_years = 12, min_correlation = 0.3;

    template <class L>
    GPUENS_INLINE void run(int item, int worker) const {
        const int elements = by_year.shape[1], folds = train.shape[0] / by_year.shape[0];
        const int group = item / folds / elements, element = item / folds % elements, c = group * folds + item % folds;
        weigh_stations<L>(c, group, element, worker);
        L::synchronize();
        for (int tile = 0; tile < by_station.shape[2]; ++tile) combine<L>(c, group, element, tile, worker);
    }

    // Over the training years in which a station reports: its readings are x, and the target is y.
    template <class L>
    struct Sums {
        typename L::Count years;
        typename L::Vec x, xx, y, yy, xy;
    };

    // Lanes are stations. A tile's vectors are summed side by side, so that no addition waits for the last.
    template <class L>
    GPUENS_INLINE void weigh_stations(int c, int group, int element, int worker) const {
        using Vec = typename L::Vec;
        constexpr int vectors = station_tile / L::width;
        const Vec zero = L::splat(0);
        const int years = train.shape[1], now = forecast_year(c), site = group / (by_year.shape[0] / prior.shape[0]);
        const bool* trained = train.row(c);
        const double* outcome = target.row(c);
        const bool is_wanted = suits(is_late(c), element);
        const Correlation all = correlate<L>(outcome, trained, outcome, years);

        for (int tile = 0; tile < by_year.shape[2]; ++tile) {
            const double* readings = by_year.row(group, element, tile);
            const auto factor = [&](int k) GPUENS_INLINE_LAMBDA {
                const Vec latest = now < 0 ? zero : L::load(readings + now * station_tile + k * L::width);
                return is_present(latest) ? L::load(prior.row(site) + tile * station_tile + k * L::width) : zero;
            };
            bool has_any = false;
            for (int k = 0; k < vectors; ++k) has_any |= is_wanted && L::any(factor(k) > 0);
            if (!has_any) {
                fill_row<L>(0, station_tile, weight.row(c, element) + tile * station_tile);
                continue;
            }
            Sums<L> sums[vectors] = {};
            for (int year = 0; year < years; ++year) {
                if (!trained[year]) continue;
                const Vec own = L::splat(outcome[year]);
                GPUENS_UNROLL
                for (int k = 0; k < vectors; ++k) {
                    const Vec reading = L::load(readings + year * station_tile + k * L::width);
                    const auto present = is_present(reading);
                    const Vec value = present ? reading : zero, paired = present ? own : zero;
                    Sums<L>& sum = sums[k];
                    sum.x += value, sum.xx += value * value, sum.xy += value * own;
                    sum.years = L::count_where(sum.years, present), sum.y += paired, sum.yy += paired * own;
                }
            }
            GPUENS_UNROLL
            for (int k = 0; k < vectors; ++k)
                store_terms<L>(sums[k], factor(k), all, weight.row(c, element), worker, tile * station_tile + k * L::width);
        }
    }

    // Stores the stations' weights, and the slopes and intercepts that turn readings into weighted z-scores.
    template <class L, class Vec>
    GPUENS_INLINE void store_terms(const Sums<L>& sum, Vec factor, const Correlation& all, double* weights, int worker,
                                   int first) const {
        const Vec one = L::splat(1), n = L::as_real(sum.years), share = one / larger(n, one);
        const Vec mean_x = sum.x * share, mean_y = sum.y * share;
        const Vec squares_x = sum.xx - sum.x * mean_x, squares_y = sum.yy - sum.y * mean_y;
        const auto defined = (squares_x > negligible_variance * sum.xx) & (squares_y > negligible_variance * sum.yy) &
                             (n >= min_overlap_years);
        Vec r = (sum.xy - sum.x * mean_y) / L::sqrt(defined ? squares_x * squares_y : one);
        r = defined & (r > min_correlation) ? r : L::splat(0);
        Vec trust = r;
        for (int k = 1; k < power; ++k) trust *= r;
        trust *= factor;
        const Vec per_unit = one / L::sqrt(defined ? squares_x * share : one);
        L::store(weights + first, trust);
        L::store(terms.row(worker, 0) + first, trust * per_unit);
        L::store(terms.row(worker, 1) + first, trust * (r * (mean_y - all.mean) * (1 / all.std) - mean_x * per_unit));
    }

    // Lanes are years, a tile at a time, so that a station's terms are loaded once for several vectors.
    template <class L, int VECTORS = year_tile / L::width>
    GPUENS_INLINE void combine(int c, int group, int element, int tile, int worker) const {
        using Vec = typename L::Vec;
        const int first = tile * year_tile, years = train.shape[1];
        if constexpr (VECTORS > 1)  // the last tile may be half empty
            if (first + VECTORS / 2 * L::width >= years) return combine<L, VECTORS / 2>(c, group, element, tile, worker);
        const Vec zero = L::splat(0);
        const double *trust = weight.row(c, element), *slope = terms.row(worker, 0), *intercept = terms.row(worker, 1);
        const double* readings = by_station.row(group, element, tile);
        Vec total[VECTORS] = {}, reporting[VECTORS] = {};
        for (int slot = 0; slot < prior.shape[1]; ++slot, readings += year_tile) {
            if (!(trust[slot] > 0)) continue;
            GPUENS_UNROLL
            for (int k = 0; k < VECTORS; ++k) {
                const Vec reading = L::load(readings + k * L::width);
                total[k] += is_present(reading) ? reading * slope[slot] + intercept[slot] : zero;
                reporting[k] += is_present(reading) ? L::splat(trust[slot]) : zero;
            }
        }
        GPUENS_UNROLL
        for (int k = 0; k < VECTORS; ++k) {  // zero over zero is the NaN of a year in which no station reports
            const Positions<L> year{first + k * L::width, years};
            if (year.first < years) year.store(index.row(c, element), total[k] / reporting[k]);
        }
    }
};

}  // namespace gpuens
