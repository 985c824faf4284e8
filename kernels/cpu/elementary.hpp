// A vector exp, since the C library has only a scalar one. It is a Taylor series on a reduced
// range, good to about 1e-12.
#pragma once

#include "lanes.hpp"

namespace gpuens::GPUENS_INSTRUCTION_SET {

struct LanesWithFunctions : Lanes {
    static constexpr double ln2 = 0.6931471805599453, rounder = 0x1.8p52;

    static GPUENS_INLINE Vec exp(Vec value) {
        value = value < -700.0 ? splat(-700.0) : value > 700.0 ? splat(700.0) : value;
        const Vec shifted = value * (1 / ln2) + rounder, rest = value - (shifted - rounder) * ln2;
        Vec series = splat(1);
        for (int k = 10; k > 0; --k) series = series * (rest * (1.0 / k)) + 1.0;
        return (Vec)((Word)series + ((Word)shifted << 52));
    }
};

}  // namespace gpuens::GPUENS_INSTRUCTION_SET
