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

constexpr double max_normal_deviate = 8;  // the tail beyond it is 6e-16

// The standard normal distribution function. The polynomial is a least-squares fit to the tail's
// power of -1/32, which needs no exp. Either tail is right to 1 part in 10^8.
template <class L>
GPUENS_INLINE typename L::Vec normal_cdf(typename L::Vec z) {
    constexpr double coefficients[] = {
        1.021897148762573, 0.025479866302868984, 0.010482739128870135, 0.0014160615471937887,
        -6.9118232107518763e-05, 6.8149343387428966e-06, 7.6842952415981029e-06, -2.5948103476909922e-06,
        5.6107533108931602e-07, -8.4307651648508072e-08, 9.2278926847197247e-09, -7.1871472060384725e-10,
        3.7997155018154414e-11, -1.2204914923633598e-12, 1.8105560065697216e-14};
    typename L::Vec power = polynomial<0, 15>(coefficients, smaller(magnitude(z), L::splat(max_normal_deviate)));
    GPUENS_UNROLL
    for (int k = 0; k < 5; ++k) power *= power;
    const typename L::Vec tail = 1.0 / power;
    return z < 0 ? tail : 1.0 - tail;
}

}  // namespace gpuens
