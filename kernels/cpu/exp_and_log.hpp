// A vector exp and log, since the C library has only scalar ones. Each is a series on a reduced
// range, good to about 1e-12.
#pragma once

#include "../elementary.hpp"
#include "lanes.hpp"

namespace gpuens::GPUENS_INSTRUCTION_SET {

struct LanesWithFunctions : Lanes {
    static constexpr double ln2 = 0.6931471805599453, rounder = 0x1.8p52;

    static GPUENS_INLINE double log(double value) { return __builtin_log(value); }

    static GPUENS_INLINE Vec exp(Vec value) {
        constexpr double taylor[] = {1.0,       1.0,        1.0 / 2,     1.0 / 6,      1.0 / 24,     1.0 / 120,
                                     1.0 / 720, 1.0 / 5040, 1.0 / 40320, 1.0 / 362880, 1.0 / 3628800};
        value = smaller(splat(700), larger(splat(-700), value));
        const Vec shifted = value * (1 / ln2) + rounder, rest = value - (shifted - rounder) * ln2;
        return (Vec)((Word)polynomial<0, 11>(taylor, rest) + ((Word)shifted << 52));
    }

    // Of a positive, normal number, which is 2^power times a factor between 1 / sqrt(2) and sqrt(2).
    static GPUENS_INLINE Vec log(Vec value) {
        constexpr double odd[] = {2.0, 2.0 / 3, 2.0 / 5, 2.0 / 7, 2.0 / 9, 2.0 / 11, 2.0 / 13, 2.0 / 15};
        const Word exponent = (Word)(value * 1.4142135623730951) >> 52;
        const Vec factor = (Vec)((Word)value - ((exponent - 1023) << 52)), ratio = (factor - 1.0) / (factor + 1.0);
        return (low_half_as_real(exponent) - 1023.0) * ln2 + ratio * polynomial<0, 8>(odd, ratio * ratio);
    }
};

}  // namespace gpuens::GPUENS_INSTRUCTION_SET
