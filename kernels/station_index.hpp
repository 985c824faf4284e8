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

// One item is one element, for all the folds of a site and issue date.
//
// A fold's sums are those of its training years before its `split`, added forwards, plus those after
// it, added backwards. If the fold before it has the same years and targets up to its own split, the
// forward sums carry on from there, and likewise the backward ones from the fold after. Under
// leave-one-out, each fold then adds two years. The bits are those that it would get alone, and a
// held-out year is never added and taken off again, which would leave a trace of it in them.
struct StationIndex {
    In<double, 5> by_year;     // (group, element, station_tiles, year, station_tile)
    In<double, 5> by_station;  // (group, element, year_tiles, slot, year_tile)
    In<double, 2> prior;       // (site, slot)
    In<bool, 2> train;         // (case, year)
    In<double, 2> target;      // (case, year)
    In<int, 1> forecast_year;  // (case)
    In<int, 1> split;          // (case)
    In<bool, 1> is_late;       // (case)
    In<bool, 2> suits;         // (2, element)
    int power;
    int fold;
    Out<double, 3> index;         // (case, element, year)
    Out<double, 3> weight;        // (case, element, slot)
    Out<double, 4> terms;         // (worker, fold, 2, slot): slopes and intercepts
    Out<double, 4> earlier_sums;  // (worker, fold, 6, station_tile)
    Out<double, 3> moments;       // (worker, fold, 2): the target's mean, and 1 over its std
    Out<bool, 3> carries_on;      // (worker, fold, 2): forwards and backwards

    static constexpr double min_overlap_years = 12, min_correlation = 0.3;

    template <class L>
    GPUENS_INLINE void run(int item, int worker) const {
        const int group = item / by_year.shape[1], element = item % by_year.shape[1];
        for (int f = 0; f < fold; ++f) describe_fold<L>(group * fold + f, f, worker);
        L::synchronize();
        for (int tile = 0; tile < by_year.shape[2]; ++tile) weigh_stations<L>(group, element, tile, worker);
        L::synchronize();
        for (int tile = 0; tile < by_station.shape[2]; ++tile)
            for (int f = 0; f < fold; ++f) combine<L>(group, f, element, tile, worker);
    }

    // Lanes are years.
    template <class L>
    GPUENS_INLINE void describe_fold(int c, int f, int worker) const {
        const int years = train.shape[1];
        const auto agrees = [&](int other, int from, int to) GPUENS_INLINE_LAMBDA {
            typename L::Vec differences = L::splat(0);
            for (const auto year : in_lanes<L>(to - from)) {
                const auto differs = (year.load(train.row(c) + from) != year.load(train.row(other) + from)) |
                                     (year.load(target.row(c) + from) != year.load(target.row(other) + from));
                differences += differs ? L::splat(1) : L::splat(0);
            }
            return L::sum(differences) == 0;
        };
        const bool forwards = f > 0 && split(c - 1) <= split(c) && agrees(c - 1, 0, split(c - 1));
        const bool backwards = f + 1 < fold && split(c + 1) >= split(c) && agrees(c + 1, split(c + 1) + 1, years);
        const Correlation all = correlate<L>(target.row(c), train.row(c), target.row(c), years);
        if (!L::is_first()) return;
        carries_on(worker, f, 0) = forwards, carries_on(worker, f, 1) = backwards;
        moments(worker, f, 0) = all.mean, moments(worker, f, 1) = 1 / all.std;
    }

    // Over the training years in which a station reports: its readings are x, and the target is y.
    template <class Vec>
    struct Sums {
        Vec n, x, xx, y, yy, xy;
    };

    template <class L, class Vec>
    GPUENS_INLINE void add_year(Sums<Vec>& sum, const double* readings, int c, int year) const {
        if (!train(c, year)) return;
        const Vec zero = L::splat(0), own = L::splat(target(c, year)), reading = L::load(readings + year * station_tile);
        const Vec value = is_present(reading) ? reading : zero, paired = is_present(reading) ? own : zero;
        sum.n += is_present(reading) ? L::splat(1) : zero, sum.x += value, sum.y += paired;
        sum.xx = L::multiply_add(value, value, sum.xx), sum.xy = L::multiply_add(value, own, sum.xy);
        sum.yy = L::multiply_add(paired, own, sum.yy);
    }

    // Lanes are stations.
    template <class L>
    GPUENS_INLINE void weigh_stations(int group, int element, int tile, int worker) const {
        using Vec = typename L::Vec;
        const Vec zero = L::splat(0);
        const int site = group / (by_year.shape[0] / prior.shape[0]);
        for (int lane = 0; lane < station_tile; lane += L::width) {
            const double* readings = by_year.row(group, element, tile) + lane;
            const int first = tile * station_tile + lane;
            Sums<Vec> sum{};
            for (int f = 0, c = group * fold, year = 0; f < fold; ++f, ++c) {
                if (!carries_on(worker, f, 0)) sum = Sums<Vec>{}, year = 0;
                for (; year < split(c); ++year) add_year<L>(sum, readings, c, year);
                const Vec kept[] = {sum.n, sum.x, sum.xx, sum.y, sum.yy, sum.xy};
                GPUENS_UNROLL
                for (int k = 0; k < 6; ++k) L::store(earlier_sums.row(worker, f, k), kept[k]);
            }
            for (int f = fold - 1, c = group * fold + f, year = 0; f >= 0; --f, --c) {
                if (!carries_on(worker, f, 1)) sum = Sums<Vec>{}, year = train.shape[1] - 1;
                for (; year > split(c); --year) add_year<L>(sum, readings, c, year);
                const Vec latest = forecast_year(c) < 0 ? zero : L::load(readings + forecast_year(c) * station_tile);
                const Vec factor = is_present(latest) ? L::load(prior.row(site) + first) : zero;
                if (!(suits(is_late(c), element) && L::any(factor > 0))) {
                    L::store(weight.row(c, element) + first, zero);
                    continue;
                }
                const auto earlier = [&](int k) GPUENS_INLINE_LAMBDA { return L::load(earlier_sums.row(worker, f, k)); };
                Sums<Vec> total{earlier(0) + sum.n, earlier(1) + sum.x,  earlier(2) + sum.xx,
                                earlier(3) + sum.y, earlier(4) + sum.yy, earlier(5) + sum.xy};
                add_year<L>(total, readings, c, split(c));  // which is held out, if any year is
                store_terms<L>(total, factor, weight.row(c, element), worker, f, first);
            }
        }
    }

    // Stores the stations' weights, and the slopes and intercepts that turn readings into weighted z-scores.
    template <class L, class Vec>
    GPUENS_INLINE void store_terms(const Sums<Vec>& sum, Vec factor, double* weights, int worker, int f, int first) const {
        const Vec one = L::splat(1), share = one / larger(sum.n, one), mean_x = sum.x * share, mean_y = sum.y * share;
        const Vec squares_x = sum.xx - sum.x * mean_x, squares_y = sum.yy - sum.y * mean_y;
        const auto defined = (squares_x > negligible_variance * sum.xx) & (squares_y > negligible_variance * sum.yy) &
                             (sum.n >= min_overlap_years);
        const Vec per_both = one / L::sqrt(defined ? squares_x * squares_y : one);
        Vec r = (sum.xy - sum.x * mean_y) * per_both;
        r = defined & (r > min_correlation) ? r : L::splat(0);
        Vec trust = r;
        for (int k = 1; k < power; ++k) trust *= r;
        trust *= factor;
        const Vec per_std = per_both * L::sqrt(defined ? sum.n * squares_y : one);
        const Vec wetness = r * (mean_y - moments(worker, f, 0)) * moments(worker, f, 1);
        L::store(weights + first, trust);
        L::store(terms.row(worker, f, 0) + first, trust * per_std);
        L::store(terms.row(worker, f, 1) + first, trust * (wetness - mean_x * per_std));
    }

    // Lanes are years, a tile at a time, so that a station's terms are loaded once for several vectors.
    template <class L, int VECTORS = year_tile / L::width>
    GPUENS_INLINE void combine(int group, int f, int element, int tile, int worker) const {
        using Vec = typename L::Vec;
        const int c = group * fold + f, first = tile * year_tile, years = train.shape[1];
        if constexpr (VECTORS > 1)  // the last tile may be half empty
            if (first + VECTORS / 2 * L::width >= years) return combine<L, VECTORS / 2>(group, f, element, tile, worker);
        const Vec zero = L::splat(0);
        const double *trust = weight.row(c, element), *slope = terms.row(worker, f, 0), *intercept = terms.row(worker, f, 1);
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
