// Weighted least squares on a polynomial basis centred on the query, so the fit is the intercept.
#pragma once

#include "portable.hpp"

namespace gpuens {

template <int P, int DEGREE>
constexpr int basis_terms = DEGREE == 1 ? P + 1 : (P + 1) * (P + 2) / 2;

// Larger systems stay as loops over memory: unrolled, they would only spill.
template <int TERMS>
constexpr bool fits_registers = TERMS <= 10;

// Where (i, j <= i) lies in a packed lower triangle.
GPUENS_INLINE constexpr int packed(int i, int j) { return i * (i + 1) / 2 + j; }

// 1, the offsets, then their squares and cross terms.
template <class L, int P, int TERMS>
GPUENS_INLINE void expand_basis(const typename L::Vec (&offset)[P], typename L::Vec (&basis)[TERMS]) {
    basis[0] = L::splat(1);
    GPUENS_UNROLL
    for (int i = 0; i < P; ++i) {
        basis[1 + i] = offset[i];
        if constexpr (TERMS > P + 1) {
            GPUENS_UNROLL
            for (int j = 0; j <= i; ++j) basis[1 + P + packed(i, j)] = offset[i] * offset[j];
        }
    }
}

template <class L>
struct LocalEstimate {
    typename L::Vec fit;
    typename L::Vec leverage;         // at a training row, the smoother matrix's diagonal
    typename L::Vec variance_factor;  // the sum of squares of the smoother matrix's row
    typename L::Vec dropped;          // how many terms the data could not determine
};

template <class L, int TERMS>
struct NormalEquations {
    using Vec = typename L::Vec;
    using Real = typename L::Real;

    // A pivot below this share of its term's unweighted sum of squares is rounding noise.
    static constexpr Real pivot_tolerance = sizeof(Real) == 8 ? Real(1e-10) : Real(1e-5);

    Vec gram[TERMS * (TERMS + 1) / 2];
    Vec response[TERMS];
    Vec magnitude[TERMS];

    // LDL' with the intercept first, so that a term which repeats earlier ones is the one dropped.
    // Leaves L below the diagonal of `gram`, and D^-1 L^-1 e0 in `influence`.
    GPUENS_INLINE LocalEstimate<L> solve(Real ridge, Vec (&influence)[TERMS]) {
        const Vec zero = L::splat(0), one = L::splat(1);
        LocalEstimate<L> estimate{zero, zero, zero, zero};
        GPUENS_UNROLL_IF(fits_registers<TERMS>)
        for (int k = 0; k < TERMS; ++k) influence[k] = k == 0 ? one : zero;
        GPUENS_UNROLL_IF(fits_registers<TERMS>)
        for (int k = 0; k < TERMS; ++k) {
            const Vec pivot = k == 0 ? gram[0] : gram[packed(k, k)] + ridge;
            const auto determined = pivot > pivot_tolerance * magnitude[k];
            const Vec inverse = determined ? one / pivot : zero;
            estimate.dropped = determined ? estimate.dropped : estimate.dropped + one;
            GPUENS_UNROLL_IF(fits_registers<TERMS>)
            for (int i = TERMS - 1; i > k; --i) {
                const Vec multiplier = gram[packed(i, k)] * inverse;
                GPUENS_UNROLL_IF(fits_registers<TERMS>)
                for (int j = k + 1; j <= i; ++j) gram[packed(i, j)] -= multiplier * gram[packed(j, k)];
                gram[packed(i, k)] = multiplier;
                response[i] -= multiplier * response[k];
                influence[i] -= multiplier * influence[k];
            }
            const Vec scaled = influence[k] * inverse;
            estimate.fit += scaled * response[k];
            estimate.leverage += scaled * influence[k];
            influence[k] = scaled;
        }
        return estimate;
    }

    // After this, a neighbour's entry in the smoother matrix is its weight times influence . basis.
    GPUENS_INLINE void back_substitute(Vec (&influence)[TERMS]) const {
        GPUENS_UNROLL_IF(fits_registers<TERMS>)
        for (int i = TERMS - 1; i > 0; --i) {
            GPUENS_UNROLL_IF(fits_registers<TERMS>)
            for (int k = 0; k < i; ++k) influence[k] -= gram[packed(i, k)] * influence[i];
        }
    }
};

}  // namespace gpuens
