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

// A component with weight, and the total weight of those before it.
struct Component {
    double start, centre, spread;
};

struct Mixture {
    double total;
    int count;
    bool smoothed;
};

GPUENS_INLINE Mixture list_components(const DrawArguments& draw, long long case_index, Component* components) {
    Mixture mixture{0.0, 0, false};
    for (long long k = case_index * draw.components; k < (case_index + 1) * draw.components; ++k) {
        if (!(draw.weight[k] > 0)) continue;
        components[mixture.count++] = {mixture.total, draw.centre[k], draw.spread[k]};
        mixture.total += draw.weight[k];
        mixture.smoothed |= draw.spread[k] != 0;
    }
    return mixture;
}

// Members come in tiles of 32. One counter serves two members, 16 apart, so that neighbouring lanes
// write neighbouring members whatever their number.
constexpr int half_tile = 16;

GPUENS_INLINE constexpr int counters_for(int members) { return (members + 2 * half_tile - 1) / (2 * half_tile) * half_tile; }

// Draws the members of counters `first` to `first + L::width - 1`.
template <class L>
GPUENS_INLINE void draw_members(const DrawArguments& draw, long long case_index, const Component* components,
                                Mixture mixture, int first) {
    using Vec = typename L::Vec;
    const unsigned int* stream = draw.stream + 5 * case_index;
    typename L::Word words[4] = {L::word_position() + (unsigned long long)first, L::splat_word(stream[2]),
                                 L::splat_word(stream[3]), L::splat_word(stream[4])};
    philox<L>(words, stream[0], stream[1]);

    Vec pick[2], centre[2], spread[2];
    GPUENS_UNROLL
    for (int half = 0; half < 2; ++half) {
        pick[half] = uniform<L>(words[half]) * mixture.total;
        centre[half] = L::splat(components[0].centre);
        spread[half] = L::splat(components[0].spread);
    }
    for (int k = 1; k < mixture.count; ++k) {
        const Component component = components[k];
        GPUENS_UNROLL
        for (int half = 0; half < 2; ++half) {
            const auto reached = pick[half] >= component.start;
            centre[half] = reached ? L::splat(component.centre) : centre[half];
            spread[half] = reached ? L::splat(component.spread) : spread[half];
        }
    }
    if (mixture.smoothed) {  // Box and Muller's pair of normal deviates
        const Vec radius = L::sqrt(-2.0 * L::log(uniform<L>(words[2])));
        Vec sine, cosine;
        L::sine_cosine_of_turn(uniform<L>(words[3]), sine, cosine);
        centre[0] += spread[0] * radius * cosine;
        centre[1] += spread[1] * radius * sine;
    }

    const double* bounds = draw.bounds + 3 * case_index;
    float* out = draw.out + (long long)draw.slot[case_index] * draw.members;
    GPUENS_UNROLL
    for (int half = 0; half < 2; ++half) {
        Vec value = centre[half];
        if (draw.transform == square_root) value *= value < 0 ? -value : value;
        if (draw.transform == logarithm) value = L::exp(value);
        value = value < bounds[0] ? L::splat(bounds[0]) : value;
        value = value > bounds[1] ? L::splat(bounds[1]) : value;
        const int member = first / half_tile * 2 * half_tile + half * half_tile + first % half_tile;
        L::store_first_as_float(out + member, value + bounds[2], draw.members - member);
    }
}

}  // namespace gpuens
