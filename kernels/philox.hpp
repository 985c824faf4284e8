// Philox 4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), one 32-bit word in each 64-bit lane.
#pragma once

#include "portable.hpp"

namespace gpuens {

// Replaces each counter with its four random words. Only the low 32 bits of each are meaningful.
template <class L, int COUNTERS>
GPUENS_INLINE void philox(typename L::Word (&counters)[COUNTERS][4], unsigned int key0, unsigned int key1) {
    GPUENS_UNROLL
    for (int round = 0; round < 10; ++round) {
        GPUENS_UNROLL
        for (int i = 0; i < COUNTERS; ++i) {
            const typename L::Word a = L::multiply_low_halves(counters[i][0], 0xD2511F53u);
            const typename L::Word b = L::multiply_low_halves(counters[i][2], 0xCD9E8D57u);
            counters[i][0] = (b >> 32) ^ counters[i][1] ^ (unsigned long long)key0;
            counters[i][1] = b;
            counters[i][2] = (a >> 32) ^ counters[i][3] ^ (unsigned long long)key1;
            counters[i][3] = a;
        }
        key0 += 0x9E3779B9u;
        key1 += 0xBB67AE85u;
    }
}

// Strictly between 0 and 1.
template <class L>
GPUENS_INLINE typename L::Vec uniform(typename L::Word word) {
    return (L::low_half_as_real(word) + 0.5) * (1.0 / 4294967296.0);
}

}  // namespace gpuens
