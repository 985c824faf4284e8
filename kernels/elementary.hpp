// Functions of a lane's value that several kernels need.
#pragma once

#include "arguments.hpp"
#include "arrays.hpp"

namespace gpuens {

// The sum of coefficients[FIRST + k] x^k for k < COUNT. Estrin's scheme keeps the chains of
// dependent steps short, where Horner's would leave the processor waiting.
template <int FIRST, int COUNT, class Vec, int N>
GPUENS_INLINE Vec polynomial(const double (&coefficients)[N], Vec x) {
    if constexpr (COUNT == 1) return coefficients[FIRST] - Vec{};
    else {
        constexpr int low = COUNT > 8 ? 8 : COUNT > 4 ? 4 : COUNT > 2 ? 2 : 1;
        Vec power = x;
        for (int k = 1; k < low; k *= 2) power *= power;
        return polynomial<FIRST, low>(coefficients, x) + power * polynomial<FIRST + low, COUNT - low>(coefficients, x);
    }
}

template <class L>
GPUENS_INLINE typename L::Vec signed_root(typename L::Vec value) {
    const typename L::Vec root = L::sqrt(magnitude(value));
    return value < 0 ? -root : root;
}

constexpr double max_normal_deviate = 12;  // beyond it the tail is nothing, and would turn subnormal

// The chance that a standard normal exceeds `size`, over exp(-size^2 / 2). That is a smooth function
// of t = 1 / (1 + size / 4), to which the polynomial is a least-squares fit.
template <class L>
GPUENS_INLINE typename L::Vec scaled_normal_tail(typename L::Vec size) {
    constexpr double coefficients[] = {
        0.09973853155937132,  0.09965891175032786, 0.09440431781544925, 0.07464825395847804, 0.09380124845630981,
        -0.058213393710577155, 0.26912453458274355, -0.4254245487959071, 0.5430804535876169,  -0.4818975835967667,
        0.2561205707137529,   -0.07416789372475727, 0.009126597404316374};
    const typename L::Vec t = 4.0 / (4.0 + size);
    return t * polynomial<0, 13>(coefficients, t);
}

// The standard normal distribution function, good to about 1e-12.
template <class L>
GPUENS_INLINE typename L::Vec normal_cdf(typename L::Vec z) {
    const typename L::Vec size = smaller(magnitude(z), L::splat(max_normal_deviate));
    const typename L::Vec tail = scaled_normal_tail<L>(size) * L::exp(-0.5 * size * size);
    return z < 0 ? tail : 1.0 - tail;
}

}  // namespace gpuens
