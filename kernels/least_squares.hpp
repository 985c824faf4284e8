// Weighted least squares on a polynomial basis centred on the query, so the fit is the intercept.
#pragma once

#include "portable.hpp"

namespace gpuens {

// The basis is 1, the offsets from the query, then their squares and cross terms.
template <int P, int DEGREE>
constexpr int basis_terms = DEGREE == 1 ? P + 1 : (P + 1) * (P + 2) / 2;

// Larger systems stay as loops over memory: unrolled, they would only spill.
template <int TERMS>
constexpr bool fits_registers = TERMS <= 10;

// Where (i, j <= i) lies in a packed lower triangle.
GPUENS_INLINE constexpr int packed(int i, int j) { return i * (i + 1) / 2 + j; }

// A pivot below this share of its term's unweighted sum of squares is rounding noise.
template <class Real>
constexpr Real pivot_tolerance = sizeof(Real) == 8 ? Real(1e-10) : Real(1e-5);

template <class L>
struct LocalEstimate {
    typename L::Vec fit;
    typename L::Vec leverage;         // at a training row, the smoother matrix's diagonal
    typename L::Vec variance_factor;  // the sum of squares of the smoother matrix's row
    typename L::Mask regular;         // the data determined every term
};

template <class L, int TERMS>
struct NormalEquations {
    using Vec = typename L::Vec;

    Vec gram[TERMS * (TERMS + 1) / 2];
    // The first row of its inverse. A neighbour's entry in the smoother matrix is its weight times
    // influence . basis.
    Vec influence[TERMS];

    // LDL' with the intercept first, so that a term which repeats earlier ones is the one dropped. Takes
    // each term's weighted sum with the response, and its unweighted sum of squares. Leaves L below the
    // diagonal of `gram`, and the variance factor at zero.
    GPUENS_INLINE LocalEstimate<L> solve(const Vec (&response)[TERMS], const Vec (&magnitude)[TERMS]) {
        typename L::Mask regular{};
        GPUENS_UNROLL_IF(fits_registers<TERMS>)
        for (int k = 0; k < TERMS; ++k) {
            const Vec pivot = gram[packed(k, k)];
            const typename L::Mask determined = pivot > pivot_tolerance<typename L::Real> * magnitude[k];
            const Vec inverse = L::keep(determined, L::splat(1) / pivot);
            regular = k == 0 ? determined : regular & determined;
            GPUENS_UNROLL_IF(fits_registers<TERMS>)
            for (int i = TERMS - 1; i > k; --i) {
                const Vec multiplier = gram[packed(i, k)] * inverse;
                GPUENS_UNROLL_IF(fits_registers<TERMS>)
                for (int j = k + 1; j <= i; ++j) gram[packed(i, j)] -= multiplier * gram[packed(j, k)];
                gram[packed(i, k)] = multiplier;
                influence[i] = k == 0 ? -multiplier : influence[i] - multiplier * influence[k];
            }
            influence[k] = k == 0 ? inverse : influence[k] * inverse;
        }
        Vec fit = L::splat(0);
        GPUENS_UNROLL_IF(fits_registers<TERMS>)
        for (int i = TERMS - 1; i >= 0; --i) {
            fit += influence[i] * response[i];
            GPUENS_UNROLL_IF(fits_registers<TERMS>)
            for (int k = 0; k < i; ++k) influence[k] -= gram[packed(i, k)] * influence[i];
        }
        return {fit, influence[0], L::splat(0), regular};
    }
};

}  // namespace gpuens
