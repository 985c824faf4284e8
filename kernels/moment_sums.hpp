// Two ways to sum the moments of a query's neighbours.
#pragma once

#include "arguments.hpp"
#include "least_squares.hpp"
#include "neighbourhood.hpp"

namespace gpuens {

template <class L>
GPUENS_INLINE typename L::Vec kernel_weight(int kernel, typename L::Vec scaled_distance2) {
    const typename L::Vec one = L::splat(1);
    if (kernel == bisquare) return (one - scaled_distance2) * (one - scaled_distance2);
    const typename L::Vec root = one - scaled_distance2 * L::sqrt(scaled_distance2);
    return root * root * root;
}

// B neighbours of consecutive rank.
template <class L, int TERMS, int B>
struct Run {
    typename L::Vec basis[B][TERMS], y[B], distance2[B];

    template <int P>
    GPUENS_INLINE Run(const Neighbourhood<L, P>& around, int first) {
        GPUENS_UNROLL
        for (int b = 0; b < B; ++b) {
            const Neighbour<L, P> point = around[first + b];
            expand_basis<L>(point.offset, basis[b]);
            y[b] = point.y, distance2[b] = point.distance2;
        }
    }
};

// The bisquare weight (1 - d^2/h^2)^2 is a polynomial in 1/h^2, and so is its square. These are the
// moments times each power of d^2, from which any bandwidth's weighted moments follow.
template <class L, int TERMS, int POWERS>
struct RunningSums {
    static constexpr int terms = TERMS, pairs = TERMS * (TERMS + 1) / 2, size = pairs * POWERS + 3 * TERMS;
    typename L::Vec gram[pairs][POWERS], response[TERMS][3];

    GPUENS_INLINE RunningSums() {
        GPUENS_UNROLL
        for (int m = 0; m < pairs; ++m) {
            GPUENS_UNROLL
            for (int k = 0; k < POWERS; ++k) {
                gram[m][k] = L::splat(0);
                if (m < TERMS && k < 3) response[m][k] = L::splat(0);
            }
        }
    }

    template <int B>
    GPUENS_INLINE void add(const Run<L, TERMS, B>& run) {
        GPUENS_UNROLL
        for (int i = 0; i < TERMS; ++i) {
            typename L::Vec scaled[B];
            GPUENS_UNROLL
            for (int k = 0; k < POWERS; ++k) {
                GPUENS_UNROLL
                for (int b = 0; b < B; ++b) {
                    scaled[b] = k == 0 ? run.basis[b][i] : scaled[b] * run.distance2[b];
                    if (k < 3) response[i][k] += scaled[b] * run.y[b];
                }
                GPUENS_UNROLL
                for (int j = 0; j <= i; ++j) {
                    GPUENS_UNROLL
                    for (int b = 0; b < B; ++b) gram[packed(i, j)][k] += scaled[b] * run.basis[b][j];
                }
            }
        }
    }
};

// The normal equations of one bandwidth, summed directly.
template <class L, int TERMS>
struct WeightedSums : NormalEquations<L, TERMS> {
    static constexpr int terms = TERMS, size = TERMS * (TERMS + 5) / 2;
    typename L::Vec inverse_width2;
    int kernel;

    template <int B>
    GPUENS_INLINE void add(const Run<L, TERMS, B>& run) {
        typename L::Vec weight[B], weighted[B];
        GPUENS_UNROLL
        for (int b = 0; b < B; ++b) weight[b] = kernel_weight<L>(kernel, run.distance2[b] * inverse_width2);
        GPUENS_UNROLL_IF(fits_registers<TERMS>)
        for (int i = 0; i < TERMS; ++i) {
            GPUENS_UNROLL
            for (int b = 0; b < B; ++b) {
                weighted[b] = weight[b] * run.basis[b][i];
                this->response[i] += weighted[b] * run.y[b];
                this->magnitude[i] += run.basis[b][i] * run.basis[b][i];
            }
            GPUENS_UNROLL_IF(fits_registers<TERMS>)
            for (int j = 0; j <= i; ++j) {
                GPUENS_UNROLL
                for (int b = 0; b < B; ++b) this->gram[packed(i, j)] += weighted[b] * run.basis[b][j];
            }
        }
    }
};

// Adds the neighbours from `rank` up to `end`. Sums that do not fit in registers take them in runs,
// and so are loaded and stored once a run, not once a neighbour.
template <class Sums, class L, int P, int B = (Sums::size > L::registers ? L::longest_run : 1)>
GPUENS_INLINE void add_neighbours(Sums& sums, const Neighbourhood<L, P>& around, int& rank, int end) {
    for (; rank + B <= end; rank += B) sums.add(Run<L, Sums::terms, B>(around, rank));
    if constexpr (B > 1) add_neighbours<Sums, L, P, B - 1>(sums, around, rank, end);
}

}  // namespace gpuens
