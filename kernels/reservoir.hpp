// A reservoir's monthly mass balance. gpuens/simulation/reservoirs.py states it in NumPy.
#pragma once

#include "arrays.hpp"

namespace gpuens {

// An inflow of NaN must reach every outcome, so it is kept in the second argument of `larger` and `smaller`.
struct BalanceMonths {
    In<double, 2> inflow;  // (month, trace)
    double initial_storage;
    In<double, 1> table_storage, table_elevation, table_area;    // (level)
    In<double, 1> evaporation_depth, guide_storage, max_release;  // (month)
    In<double, 1> tier_floor;                                    // (tier)
    In<double, 2> tier_release;                                  // (month, tier + 1)
    In<bool, 1> chooses_tier;                                    // (month)
    double bank_factor;
    int group;
    Out<double, 2> release, spill, evaporation, storage, elevation;  // (month, trace)

    static constexpr int evaporation_passes = 2, group_traces = 8;

    // Interpolates a column of the table, holding it beyond the ends.
    GPUENS_INLINE double look_up(const In<double, 1>& column, double volume) const {
        const int levels = table_storage.shape[0];
        volume = smaller(table_storage(levels - 1), larger(table_storage(0), volume));
        int below = 0;
        for (int intervals = levels - 1; intervals > 1; intervals -= intervals / 2)
            below += table_storage(below + intervals / 2) < volume ? intervals / 2 : 0;
        const double share = (volume - table_storage(below)) / (table_storage(below + 1) - table_storage(below));
        return column(below) + share * (column(below + 1) - column(below));
    }

    template <class Vec>
    GPUENS_INLINE Vec look_up(const In<double, 1>& column, Vec volumes) const {
        for (unsigned lane = 0; lane < sizeof(Vec) / sizeof(double); ++lane) volumes[lane] = look_up(column, double(volumes[lane]));
        return volumes;
    }

    template <class L>
    GPUENS_INLINE void run(int item, int) const {
        const int first = item * group_traces;
        for (const auto traces : in_lanes<L>(smaller(inflow.shape[1] - first, int(group_traces))))
            balance<L>({first + traces.first, first + traces.length});
    }

    template <class L>
    GPUENS_INLINE void balance(Positions<L> traces) const {
        using Vec = typename L::Vec;
        const double dead_pool = table_storage(0), full_pool = table_storage(table_storage.shape[0] - 1);
        Vec start = L::splat(initial_storage), pool_elevation = look_up(table_elevation, start);
        Vec tier_elevation = pool_elevation;  // when the tier was last chosen
        const auto water_above = [&](double level, Vec gain) GPUENS_INLINE_LAMBDA {
            return larger(L::splat(0), bank_factor * (start - level) + gain);
        };
        for (int month = 0; month < inflow.shape[0]; ++month) {
            if (chooses_tier(month)) tier_elevation = pool_elevation;
            Vec due = L::splat(tier_release(month, 0));
            for (int tier = 0; tier < tier_floor.shape[0]; ++tier)
                due = tier_elevation >= tier_floor(tier) ? L::splat(tier_release(month, tier + 1)) : due;
            const Vec gained = traces.load(inflow.row(month));
            Vec end = start, evaporated, released, spilled;
            for (int pass = 0; pass < evaporation_passes; ++pass) {
                evaporated = evaporation_depth(month) * look_up(table_area, (start + end) / 2);
                evaporated = smaller(evaporated, water_above(0, gained));
                const Vec net = gained - evaporated;
                released = smaller(L::splat(max_release(month)), larger(due, water_above(guide_storage(month), net)));
                released = smaller(released, water_above(dead_pool, net));
                spilled = water_above(full_pool, net - released);
                end = start + (net - released - spilled) / bank_factor;
            }
            start = end;
            pool_elevation = look_up(table_elevation, end);
            traces.store(release.row(month), released);
            traces.store(spill.row(month), spilled);
            traces.store(evaporation.row(month), evaporated);
            traces.store(storage.row(month), end);
            traces.store(elevation.row(month), pool_elevation);
        }
    }
};

}  // namespace gpuens
