// The k-NN residual bootstrap: weigh years by their rank in distance, then draw members.
#pragma once

#include "arguments.hpp"
#include "philox.hpp"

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

// The components that have weight, in three tables of `table_length` doubles: their centres, their
// spreads, and a binary search tree of the total weight before each, whose level l starts at 2^l.
struct Mixture {
    double total;
    int count, levels;
    bool smoothed;
};

GPUENS_INLINE Mixture tabulate_mixture(const DrawArguments& draw, long long case_index, double* tables) {
    const int length = table_length(draw.components);
    const long long first = case_index * draw.components, end = first + draw.components;
    Mixture mixture{0.0, 0, 0, false};
    for (long long k = first; k < end; ++k) mixture.count += draw.weight[k] > 0;
    while (1 << mixture.levels < mixture.count) ++mixture.levels;
    const int leaves = 1 << mixture.levels;
    for (int node = 0; node < leaves; ++node) tables[2 * length + node] = 1e300;
    for (long long k = first, kept = 0; k < end; ++k) {
        if (!(draw.weight[k] > 0)) continue;
        tables[kept] = draw.centre[k];
        tables[length + kept] = draw.spread[k];
        int node = leaves + int(kept++);
        while (node % 2 == 0) node /= 2;
        tables[2 * length + node / 2] = mixture.total;
        mixture.total += draw.weight[k];
        mixture.smoothed |= draw.spread[k] != 0;
    }
    return mixture;
}

// Members come in tiles of 32. One counter serves two members, 16 apart, so that neighbouring lanes
// write neighbouring members whatever their number.
constexpr int half_tile = 16;

GPUENS_INLINE constexpr int counters_for(int members) { return (members + 2 * half_tile - 1) / (2 * half_tile) * half_tile; }

template <class L>
GPUENS_INLINE void store_members(const DrawArguments& draw, long long case_index, int member, typename L::Vec value) {
    const double* bounds = draw.bounds + 3 * case_index;
    if (draw.transform == square_root) value *= value < 0 ? -value : value;
    if (draw.transform == logarithm) value = L::exp(value);
    value = value < bounds[0] ? L::splat(bounds[0]) : value;
    value = value > bounds[1] ? L::splat(bounds[1]) : value;
    float* out = draw.out + (long long)draw.slot[case_index] * draw.members;
    L::store_first_as_float(out + member, value + bounds[2], draw.members - member);
}

// Draws the members of L::draws_at_once * L::width counters, from `first` on.
template <class L>
GPUENS_INLINE void draw_members(const DrawArguments& draw, long long case_index, const double* tables,
                                Mixture mixture, int first) {
    using Vec = typename L::Vec;
    using Word = typename L::Word;
    constexpr int draws = L::draws_at_once;
    const int length = table_length(draw.components);
    const unsigned int* stream = draw.stream + 5 * case_index;
    Word words[draws][4];
    GPUENS_UNROLL
    for (int d = 0; d < draws; ++d) {
        words[d][0] = L::word_position() + (unsigned long long)(first + d * L::width);
        GPUENS_UNROLL
        for (int k = 1; k < 4; ++k) words[d][k] = L::splat_word(stream[1 + k]);
    }
    philox<L>(words, stream[0], stream[1]);

    Vec pick[2 * draws], value[2 * draws];
    Word component[2 * draws];
    GPUENS_UNROLL
    for (int i = 0; i < 2 * draws; ++i) {
        pick[i] = uniform<L>(words[i / 2][i % 2]) * mixture.total;
        component[i] = L::splat_word(0);
    }
    for (int level = 0; level < mixture.levels; ++level) {
        GPUENS_UNROLL
        for (int i = 0; i < 2 * draws; ++i) {
            const Vec boundary = L::look_up(tables + 2 * length + (1 << level), 1 << level, component[i]);
            component[i] += component[i];
            component[i] = pick[i] >= boundary ? component[i] + 1ull : component[i];
        }
    }
    GPUENS_UNROLL
    for (int i = 0; i < 2 * draws; ++i) value[i] = L::look_up(tables, mixture.count, component[i]);

    if (mixture.smoothed) {  // Box and Muller's pairs of normal deviates
        Vec radius[draws];
        GPUENS_UNROLL
        for (int d = 0; d < draws; ++d) radius[d] = L::sqrt(-2.0 * L::log(uniform<L>(words[d][2])));
        GPUENS_UNROLL
        for (int d = 0; d < draws; ++d) {
            Vec sine, cosine;
            L::sine_cosine_of_turn(uniform<L>(words[d][3]), sine, cosine);
            value[2 * d] += L::look_up(tables + length, mixture.count, component[2 * d]) * radius[d] * cosine;
            value[2 * d + 1] += L::look_up(tables + length, mixture.count, component[2 * d + 1]) * radius[d] * sine;
        }
    }
    GPUENS_UNROLL
    for (int i = 0; i < 2 * draws; ++i) {
        const int counter = first + i / 2 * L::width;
        store_members<L>(draw, case_index, (counter / half_tile * 2 + i % 2) * half_tile + counter % half_tile, value[i]);
    }
}

}  // namespace gpuens
