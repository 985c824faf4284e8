// Batcher's odd-even merge sort. Its comparisons do not depend on the data, so lanes never diverge.
#pragma once

#include "portable.hpp"

namespace gpuens {

template <class Key>
GPUENS_INLINE void order_pair(Key& low, Key& high) {
    const Key a = low, b = high;
    low = a < b ? a : b;
    high = b < a ? a : b;
}

// The network for a power of two, less the comparisons that reach past N.
template <class Key, int N, int FIRST, int LENGTH, int STEP>
GPUENS_INLINE void merge_halves(Key (&keys)[N]) {
    if constexpr (2 * STEP < LENGTH) {
        merge_halves<Key, N, FIRST, LENGTH, 2 * STEP>(keys);
        merge_halves<Key, N, FIRST + STEP, LENGTH, 2 * STEP>(keys);
        constexpr int end = FIRST + LENGTH < N ? FIRST + LENGTH : N;
        GPUENS_UNROLL
        for (int i = FIRST + STEP; i < end - STEP; i += 2 * STEP) order_pair(keys[i], keys[i + STEP]);
    } else if constexpr (FIRST + STEP < N) {
        order_pair(keys[FIRST], keys[FIRST + STEP]);
    }
}

template <class Key, int N, int FIRST, int LENGTH>
GPUENS_INLINE void sort_range(Key (&keys)[N]) {
    if constexpr (LENGTH > 1 && FIRST < N) {
        sort_range<Key, N, FIRST, LENGTH / 2>(keys);
        sort_range<Key, N, FIRST + LENGTH / 2, LENGTH / 2>(keys);
        if constexpr (FIRST + LENGTH / 2 < N) merge_halves<Key, N, FIRST, LENGTH, 1>(keys);
    }
}

// Up to N <= 64 keys, held in registers throughout. `keys` has room for N.
template <class L, int N>
GPUENS_OUTLINE void sort_in_registers(typename L::Key* keys, int count) {
    for (int i = count; i < N; ++i) keys[i] = L::last_key();
    sort_range<typename L::Key, N, 0, 64>(*reinterpret_cast<typename L::Key(*)[N]>(keys));
}

// Any number of keys: Knuth's merge exchange (TAOCP volume 3, algorithm 5.2.2 M).
template <class L>
GPUENS_OUTLINE void sort_in_memory(typename L::Key* keys, int count) {
    int top = 1;
    while (2 * top < count) top *= 2;
    for (int p = top; p > 0; p /= 2) {
        for (int q = top, r = 0, d = p;; d = q - p, q /= 2, r = p) {
            for (int i = 0; i < count - d; ++i)
                if ((i & p) == r) order_pair(keys[i], keys[i + d]);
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
