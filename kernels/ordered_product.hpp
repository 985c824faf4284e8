// A matrix product that adds its terms strictly in order.
//
// BLAS groups terms by the shapes it is given, so its last bits would depend on which other sites and
// years share a batch. Here a term of zero changes nothing, wherever it stands.
#pragma once

#include "arguments.hpp"
#include "portable.hpp"

namespace gpuens {

// ROWS rows from `row` by L::width columns from `column`. Several rows hide the additions' latency.
template <class L, int ROWS>
GPUENS_INLINE void multiply_tile(const ProductArguments& product, long long batch, int row, int column) {
    const int inner = product.inner, columns = product.columns;
    const double* left = product.left + (batch * product.rows + row) * inner;
    const double* right = product.right + batch * inner * columns + column;
    typename L::Vec total[ROWS] = {};
    for (int k = 0; k < inner; ++k) {
        const typename L::Vec factor = L::load_first(right + (long long)k * columns, columns - column);
        GPUENS_UNROLL
        for (int i = 0; i < ROWS; ++i) total[i] = L::multiply_add(L::splat(left[(long long)i * inner + k]), factor, total[i]);
    }
    double* out = product.out + (batch * product.rows + row) * columns + column;
    GPUENS_UNROLL
    for (int i = 0; i < ROWS; ++i) L::store_first(out + (long long)i * columns, total[i], columns - column);
}

}  // namespace gpuens
