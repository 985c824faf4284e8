// Vector log, exp, sine and cosine for the bootstrap: the C library has only scalar ones.
// Each is a Taylor series on a reduced range, good to about 1e-12; members are stored as float32.
#pragma once

#include "lanes.hpp"

namespace gpuens::GPUENS_INSTRUCTION_SET {

struct LanesWithFunctions : Lanes {
    static constexpr double ln2 = 0.6931471805599453, rounder = 0x1.8p52;

    // For positive, normal values. With m in [sqrt(1/2), sqrt(2)), log m = 2 atanh((m - 1) / (m + 1)).
    static GPUENS_INLINE Vec log(Vec value) {
        const Word exponent = ((Word)value + (0x3FF0000000000000ull - 0x3FE6A09E667F3BCDull)) >> 52;
        const Vec mantissa = (Vec)((Word)value - (exponent << 52) + 0x3FF0000000000000ull);
        const Vec t = (mantissa - 1.0) / (mantissa + 1.0), t2 = t * t;
        Vec series = splat(2.0 / 15);
        for (int k = 13; k > 0; k -= 2) series = series * t2 + 2.0 / k;
        return (low_half_as_real(exponent) - 1023.0) * ln2 + series * t;
    }

    static GPUENS_INLINE Vec exp(Vec value) {
        value = value < -700.0 ? splat(-700.0) : value > 700.0 ? splat(700.0) : value;
        const Vec shifted = value * (1 / ln2) + rounder, rest = value - (shifted - rounder) * ln2;
        Vec series = splat(1);
        for (int k = 10; k > 0; --k) series = series * (rest * (1.0 / k)) + 1.0;
        return (Vec)((Word)series + ((Word)shifted << 52));
    }

    // The coefficient of x^k in the series of sin x, for odd k, or of cos x.
    static GPUENS_INLINE constexpr double taylor(int k) {
        constexpr double factorial[] = {1, 1, 2, 6, 24, 120, 720, 5040, 40320, 362880, 3628800, 39916800, 479001600, 6227020800};
        return (k / 2 % 2 ? -1 : 1) / factorial[k];
    }

    // Of the angle 2 pi turn, for a turn between 0 and 1.
    static GPUENS_INLINE void sine_cosine_of_turn(Vec turn, Vec& sine, Vec& cosine) {
        const Vec shifted = turn * 4.0 + rounder;
        const Vec angle = (turn * 4.0 - (shifted - rounder)) * 1.5707963267948966, square = angle * angle;
        Vec odd = splat(taylor(13)), even = splat(taylor(12));
        for (int k = 12; k > 0; k -= 2) {
            odd = odd * square + taylor(k - 1);
            even = even * square + taylor(k - 2);
        }
        odd *= angle;
        const Word quarter = (Word)shifted, swap = Word{} - (quarter & 1ull);
        const Word exchange = ((Word)odd ^ (Word)even) & swap;
        sine = (Vec)((Word)odd ^ exchange ^ ((quarter & 2ull) << 62));
        cosine = (Vec)((Word)even ^ exchange ^ (((quarter + 1ull) & 2ull) << 62));
    }
};

}  // namespace gpuens::GPUENS_INSTRUCTION_SET
