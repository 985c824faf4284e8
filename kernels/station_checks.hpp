// The two steps of the stations' quality control that visit every value.
// gpuens/data/quality/stations.py and station_levels.py state the same in NumPy.
#pragma once

#include "arrays.hpp"

namespace gpuens {

// Lanes are cells. An item is a block of them, so that each day's readings are read in runs.
struct MarkReadings {
    In<double, 2> depths;  // (day, cell)
    double max_gain, max_loss, max_depth;
    int block;
    Out<bool, 2> is_odd;    // (day, cell)
    Out<double, 1> latest;  // (cell)

    template <class L>
    GPUENS_INLINE void run(int item, int) const {
        const int size = (depths.shape[1] + block - 1) / block, first = item * size;
        const int cells = smaller(size, depths.shape[1] - first);
        if (cells <= 0) return;
        double* last = latest.data + first;
        fill_row<L>(L::nan(), cells, last);
        for (int day = 0; day < depths.shape[0]; ++day)
            for (const auto cell : in_lanes<L>(cells)) {
                const typename L::Vec today = cell.load(depths.row(day) + first), before = cell.load(last);
                const typename L::Vec gain = today - (is_present(before) ? before : L::splat(0));
                cell.store(is_odd.row(day) + first,
                           (gain > max_gain) | (gain < -max_loss) | (today < 0) | (today > max_depth));
                cell.store(last, is_present(today) ? today : before);
            }
    }
};

// Lanes are checks.
struct MedianOfNeighbours {
    In<double, 2> values;   // (station, check)
    In<int, 2> neighbours;  // (station, 10)
    Out<double, 2> out;     // (station, check)

    static constexpr int RANKS = 10, MIN_NEIGHBOURS = 3;

    template <class L>
    GPUENS_INLINE void run(int station, int) const {
        using Vec = typename L::Vec;
        for (const auto check : in_lanes<L>(values.shape[1])) {
            // The smaller half and one more, by insertion. A missing value sinks to the end.
            Vec sorted[RANKS / 2 + 1], count = L::splat(0);
            for (Vec& value : sorted) value = L::splat(L::infinity());
            for (int rank = 0; rank < RANKS; ++rank) {
                if (neighbours(station, rank) < 0) continue;
                Vec value = check.load(values.row(neighbours(station, rank)));
                count += is_present(value) ? L::splat(1) : L::splat(0);
                value = smaller(value, L::splat(L::infinity()));
                GPUENS_UNROLL
                for (int k = 0; k <= RANKS / 2; ++k) {
                    const Vec lower = smaller(value, sorted[k]);
                    value = larger(value, sorted[k]), sorted[k] = lower;
                }
            }
            Vec low = sorted[0], high = sorted[0];
            GPUENS_UNROLL
            for (int k = 1; k <= RANKS / 2; ++k)
                low = count > 2.0 * k ? sorted[k] : low, high = count >= 2.0 * k ? sorted[k] : high;
            check.store(out.row(station), count >= double(MIN_NEIGHBOURS) ? (low + high) * 0.5 : L::splat(L::nan()));
        }
    }
};

}  // namespace gpuens
