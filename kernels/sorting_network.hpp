// Batcher's odd-even merge sort. Its comparisons do not depend on the data, so lanes never diverge.
#pragma once

#include "portable.hpp"

namespace gpuens {

// The network for 64 keys, less the comparisons that reach past N. They are listed depth first, so that
// few keys are in use at a time.
template <int N>
struct Network {
    int size = 0;
    unsigned char low[8 * N] = {}, high[8 * N] = {};

    GPUENS_CONSTEXPR Network() { sort(0, 64); }

    GPUENS_CONSTEXPR void sort(int first, int length) {
        if (length == 1) return;
        sort(first, length / 2);
        sort(first + length / 2, length / 2);
        if (first + length / 2 < N) merge(first, length, 1);
    }

    GPUENS_CONSTEXPR void merge(int first, int length, int step) {
        if (2 * step >= length) return compare(first, first + step);
        merge(first, length, 2 * step);
        merge(first + step, length, 2 * step);
        for (int i = first + step; i + step < first + length; i += 2 * step) compare(i, i + step);
    }

    GPUENS_CONSTEXPR void compare(int i, int j) {
        if (j < N) low[size] = i, high[size++] = j;
    }
};

// Up to N <= 48 keys, held in registers throughout. `keys` has room for N.
template <class L, int N>
GPUENS_OUTLINE void sort_in_registers(typename L::Key* keys, int count) {
    for (int i = count; i < N; ++i) keys[i] = L::last_key();
    constexpr Network<N> network{};
    constexpr int size = network.size;
    GPUENS_UNROLL_LONG
    for (int step = 0; step < size; ++step) L::order(keys[network.low[step]], keys[network.high[step]]);
}

// Any number of keys: Knuth's merge exchange (TAOCP volume 3, algorithm 5.2.2 M).
template <class L>
GPUENS_OUTLINE void sort_in_memory(typename L::Key* keys, int count) {
    int top = 1;
    while (2 * top < count) top *= 2;
    for (int p = top; p > 0; p /= 2) {
        for (int q = top, r = 0, d = p;; d = q - p, q /= 2, r = p) {
            for (int i = 0; i < count - d; ++i)
                if ((i & p) == r) L::order(keys[i], keys[i + d]);
            if (q == p) break;
        }
    }
}

// `keys` has room for `count` rounded up to a multiple of 16.
template <class L>
GPUENS_INLINE void sort_keys(typename L::Key* keys, int count) {
    if (count <= 16) sort_in_registers<L, 16>(keys, count);
    else if (count <= 32) sort_in_registers<L, 32>(keys, count);
    else if (count <= 40) sort_in_registers<L, 40>(keys, count);
    else if (count <= 48) sort_in_registers<L, 48>(keys, count);
    else sort_in_memory<L>(keys, count);
}

}  // namespace gpuens
