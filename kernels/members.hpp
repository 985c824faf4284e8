// From a forecast distribution to its members. gpuens/backends/numpy.py states the same in NumPy.
#pragma once

#include "arguments.hpp"

namespace gpuens {

// The standard normal distribution function. Its tail is exp(-z^2 / 2) times a smooth function of
// t = 1 / (1 + |z| / 4), to which the polynomial is a least-squares fit. It is good to about 1e-12.
template <class L>
GPUENS_INLINE typename L::Vec normal_cdf(typename L::Vec z) {
    using Vec = typename L::Vec;
    constexpr int terms = 13;
    constexpr double coefficients[terms] = {
        0.009126597404316374, -0.07416789372475727, 0.2561205707137529,    -0.4818975835967667, 0.5430804535876169,
        -0.4254245487959071,  0.26912453458274355,  -0.058213393710577155, 0.09380124845630981, 0.07464825395847804,
        0.09440431781544925,  0.09965891175032786,  0.09973853155937132};
    Vec size = z < 0 ? -z : z;
    size = size < 12.0 ? size : L::splat(12);  // beyond it the tail is nothing, and would turn subnormal
    const Vec t = 4.0 / (4.0 + size);
    Vec series = L::splat(0);
    GPUENS_UNROLL
    for (int k = 0; k < terms; ++k) series = (series + coefficients[k]) * t;
    const Vec tail = series * L::exp(-0.5 * size * size);
    return z < 0 ? tail : 1.0 - tail;
}

// Lanes are points, from `first` on.
template <class L>
GPUENS_INLINE void evaluate_mixture(const MixtureArguments& mixture, long long case_index, int first) {
    const long long point = case_index * mixture.points + first, start = case_index * mixture.components;
    const typename L::Vec at = L::load_first(mixture.at + point, mixture.points - first);
    typename L::Vec total = L::splat(0);
    for (long long k = start; k < start + mixture.components; ++k)
        if (mixture.weight[k] > 0)
            total += mixture.weight[k] * normal_cdf<L>((at - mixture.centre[k]) * (1 / mixture.spread[k]));
    L::store_first(mixture.out + point, total, mixture.points - first);
}

// Lanes are the ranks in one segment of a case's quantile function.
template <class L>
GPUENS_INLINE void draw_segment(const DrawArguments& draw, long long case_index, int segment) {
    using Vec = typename L::Vec;
    if (draw.slot[case_index] < 0) return;
    const int* first = draw.first + case_index * (draw.segments + 1) + segment;
    const double intercept = draw.intercept[case_index * draw.segments + segment];
    const double slope = draw.slope[case_index * draw.segments + segment];
    const double* limit = draw.limits + case_index * limit_fields;
    const double floor = limit[lowest], zone = limit[soft_zone], ceiling = limit[highest];
    const long long* order = draw.order + case_index * draw.members;
    float* out = draw.out + (long long)draw.slot[case_index] * draw.members;
    for (int rank = first[0], end = first[1]; rank < end; rank += L::width) {
        Vec value = intercept + slope * L::load_first(draw.logit + rank, end - rank);
        if (draw.transform == square_root) value *= value < 0 ? -value : value;
        if (draw.transform == logarithm) value = L::exp(value);
        const Vec shortfall = floor + zone - value;
        if (L::any(shortfall > 0))
            value = shortfall > 0 ? floor + zone * zone / (shortfall > 0 ? zone + shortfall : L::splat(1)) : value;
        value = value > ceiling ? L::splat(ceiling) : value;
        L::scatter_as_float(out, order + rank, value + limit[offset], end - rank);
    }
}

}  // namespace gpuens
