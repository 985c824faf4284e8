// The weights of the k-NN residual bootstrap: years count by their rank in distance.
#pragma once

#include "arguments.hpp"

namespace gpuens {

// weight (rows) = 1 / (rank + offset) for the `nearest` of the first `count` rows, else 0.
// Ranks start at 1, and the earlier row wins a tie.
template <class L>
GPUENS_INLINE void weigh_neighbours(const double* distance, int rows, int count, int nearest, double offset,
                                    double* weight) {
    using Vec = typename L::Vec;
    const Vec zero = L::splat(0), one = L::splat(1);
    for (int first = 0; first < rows; first += L::width) {
        const Vec own = L::load_first(distance + first, count - first), row = L::position() + double(first);
        Vec rank = one;
        for (int other = 0; other < count; ++other) {
            const Vec wins_tie = row > double(other) ? one : zero;
            rank += own > distance[other] ? one : own == distance[other] ? wins_tie : zero;
        }
        const Vec kept = rank <= double(nearest) ? one / (rank + offset) : zero;
        L::store_first(weight + first, row < double(count) ? kept : zero, rows - first);
    }
}

}  // namespace gpuens
