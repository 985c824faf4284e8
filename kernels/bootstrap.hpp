// The k-NN residual bootstrap: years count by their rank in distance.
#pragma once

#include "arrays.hpp"

namespace gpuens {

// weight (rows) = 1 / (rank + offset) for the `nearest` of the first `count` rows, else 0.
// Ranks start at 1, and the earlier row wins a tie.
template <class L>
GPUENS_INLINE void weigh_neighbours(const double* distance, int rows, int count, int nearest, double offset,
                                    double* weight) {
    using Vec = typename L::Vec;
    const Vec zero = L::splat(0), one = L::splat(1);
    for (const auto row : in_lanes<L>(rows)) {
        const Vec own = row.load(distance), position = row.position();
        Vec rank = one;
        for (int other = 0; other < count; ++other) {
            const Vec wins_tie = position > double(other) ? one : zero;
            rank += own > distance[other] ? one : own == distance[other] ? wins_tie : zero;
        }
        row.store(weight, (rank <= double(nearest)) & (position < double(count)) ? one / (rank + offset) : zero);
    }
}

struct NeighbourWeights {
    In<double, 2> distance;  // (case, row)
    In<int, 1> count;        // (case)
    In<int, 1> nearest;      // (case)
    In<double, 1> offset;    // (case)
    Out<double, 2> out;      // (case, row)

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        weigh_neighbours<L>(distance.row(c), distance.shape[1], count(c), nearest(c), offset(c), out.row(c));
    }
};

}  // namespace gpuens
