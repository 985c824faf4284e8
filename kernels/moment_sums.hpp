// Two ways to sum the moments of a query's neighbours.
#pragma once

#include "arguments.hpp"
#include "neighbourhood.hpp"

namespace gpuens {

// The distinct products of two terms of the basis. At degree 2 the Gram matrix repeats many, as a * ab
// repeats aa * b: three predictors give 55 entries, but only 35 products.
template <int P, int DEGREE>
struct Products {
    static constexpr int terms = basis_terms<P, DEGREE>, pairs = terms * (terms + 1) / 2;
    static constexpr int count = DEGREE == 1 ? pairs : (P + 1) * (P + 2) * (P + 3) * (P + 4) / 24;
    static constexpr int units = (count + 1) / 2;  // of RunningSums; never fewer than the terms
    int left[count] = {}, right[count] = {};  // the two terms of each product
    int root[count] = {};                     // the term whose square it is, or -1
    int of_pair[pairs] = {};

    GPUENS_CONSTEXPR Products() {
        int exponents[terms] = {};  // a decimal digit for each predictor, so that multiplying adds them
        for (int i = 0, digit = 1; i < P; ++i, digit *= 10) {
            exponents[1 + i] = digit;
            for (int j = 0; j <= i && DEGREE == 2; ++j) exponents[1 + P + packed(i, j)] = digit + exponents[1 + j];
        }
        for (int j = 0, found = 0; j < terms; ++j) {
            for (int i = j; i < terms; ++i) {
                int m = 0;
                while (m < found && exponents[left[m]] + exponents[right[m]] != exponents[i] + exponents[j]) ++m;
                if (m == found) left[m] = i, right[m] = j, root[m] = -1, ++found;
                if (i == j) root[m] = i;
                of_pair[packed(i, j)] = m;
            }
        }
    }
};

template <int P, int DEGREE>
constexpr Products<P, DEGREE> products{};

// Copies each product to its places in a packed Gram matrix.
template <int P, int DEGREE, int PAIR = 0, class Vec>
GPUENS_INLINE void spread_products(const Vec* by_product, Vec* by_pair) {
    constexpr int product = products<P, DEGREE>.of_pair[PAIR];
    by_pair[PAIR] = by_product[product];
    if constexpr (PAIR + 1 < Products<P, DEGREE>::pairs) spread_products<P, DEGREE, PAIR + 1>(by_product, by_pair);
}

// The bisquare weight w = (1 - d^2/h^2)^2 is a polynomial in d^2, and so is w^2 - w:
//     w       = 1 + weight[0] d^2 + weight[1] d^4
//     w^2 - w = weight[0] (d^2 + excess[0] d^4 + excess[1] d^6 + excess[2] d^8)
template <class L>
struct Bisquare {
    using Vec = typename L::Vec;
    Vec width2, weight[2], excess[3];

    GPUENS_INLINE void set(Vec bandwidth2) {
        using Real = typename L::Real;
        const Vec s = L::keep(bandwidth2 > 0, L::splat(1) / bandwidth2), s2 = s * s;
        width2 = bandwidth2;
        weight[0] = Real(-2) * s, weight[1] = s2;
        excess[0] = Real(-2.5) * s, excess[1] = s2 + s2, excess[2] = Real(-0.5) * s * s2;
    }
};

// What one span's fit needs of its neighbours.
template <class L, int P, int DEGREE>
struct SpanMoments {
    using Table = Products<P, DEGREE>;
    Bisquare<L> kernel;
    typename L::Vec weighted[Table::count];   // each product, times the weight
    typename L::Vec excess[Table::count];     // each product, times (w^2 - w) / weight[0]
    typename L::Vec response[Table::terms];   // each term, times the weight and the response
    typename L::Vec magnitude[Table::terms];  // each term's square
};

// Sums of a series times each power of d^2, from which its weighted sum follows at any bandwidth.
template <class L, int POWERS>
struct PowerSums {
    using Vec = typename L::Vec;
    Vec sum[POWERS] = {};

    GPUENS_INLINE void add(Vec value, const Vec (&power)[4]) {
        sum[0] += value;
        GPUENS_UNROLL
        for (int k = 1; k < POWERS; ++k) sum[k] += value * power[k - 1];
    }

    GPUENS_INLINE Vec weighted(const Bisquare<L>& kernel) const {
        return sum[0] + kernel.weight[0] * sum[1] + kernel.weight[1] * sum[2];
    }

    GPUENS_INLINE Vec excess(const Bisquare<L>& kernel) const {
        return sum[1] + kernel.excess[0] * sum[2] + kernel.excess[1] * sum[3] + kernel.excess[2] * sum[4];
    }
};

// The PowerSums behind every span's moments come in units: two Products, and one term times the response.
// This holds units FIRST to END.
template <class L, int P, int DEGREE, bool VARIANCE, int FIRST, int END>
struct RunningSums {
    using Table = Products<P, DEGREE>;
    PowerSums<L, VARIANCE ? 5 : 3> of_product[2 * (END - FIRST)];
    PowerSums<L, 3> of_response[END - FIRST];

    template <int M = 2 * FIRST>
    GPUENS_INLINE void add(const Neighbour<L, Table::terms>& point) {
        constexpr int i = products<P, DEGREE>.left[M], j = products<P, DEGREE>.right[M];
        of_product[M - 2 * FIRST].add(point.term(i) * point.term(j), point.power);
        if constexpr (has_response(M)) of_response[M / 2 - FIRST].add(point.term(M / 2) * point.y, point.power);
        if constexpr (holds(M + 1)) add<M + 1>(point);
    }

    template <int M = 2 * FIRST>
    GPUENS_INLINE void weigh(SpanMoments<L, P, DEGREE>& moments) const {
        constexpr int root = products<P, DEGREE>.root[M];
        const auto& sums = of_product[M - 2 * FIRST];
        moments.weighted[M] = sums.weighted(moments.kernel);
        if constexpr (VARIANCE) moments.excess[M] = sums.excess(moments.kernel);
        if constexpr (root >= 0) moments.magnitude[root] = sums.sum[0];
        if constexpr (has_response(M)) moments.response[M / 2] = of_response[M / 2 - FIRST].weighted(moments.kernel);
        if constexpr (holds(M + 1)) weigh<M + 1>(moments);
    }

    static GPUENS_CONSTEXPR bool holds(int product) { return product < 2 * END && product < Table::count; }
    static GPUENS_CONSTEXPR bool has_response(int product) { return product % 2 == 0 && product / 2 < Table::terms; }
};

template <class L>
GPUENS_INLINE typename L::Vec kernel_weight(int kernel, typename L::Vec scaled_distance2) {
    const typename L::Vec one = L::splat(1);
    if (kernel == bisquare) return (one - scaled_distance2) * (one - scaled_distance2);
    const typename L::Vec root = one - scaled_distance2 * L::sqrt(scaled_distance2);
    return root * root * root;
}

// The normal equations of one bandwidth, summed directly.
template <class L, int TERMS>
struct WeightedSums : NormalEquations<L, TERMS> {
    using Vec = typename L::Vec;
    Vec response[TERMS], magnitude[TERMS];

    // Adds the neighbours of ranks `first` to `end`. Sums that do not fit in registers take them in runs
    // of B, and so are loaded and stored once a run, not once a neighbour.
    template <class Around, int B = (TERMS * (TERMS + 5) / 2 > L::registers ? L::longest_run : 1)>
    GPUENS_INLINE void add(const Around& around, int first, int end, int kernel, Vec inverse_width2) {
        for (; first + B <= end; first += B) {
            Vec weight[B];
            GPUENS_UNROLL
            for (int b = 0; b < B; ++b) weight[b] = kernel_weight<L>(kernel, around[first + b].distance2() * inverse_width2);
            const Neighbour<L, TERMS>& head = around[first];  // where B > 1, the rest follow it in memory
            add_run(&head, weight);
        }
        if constexpr (B > 1) add<Around, 1>(around, first, end, kernel, inverse_width2);
    }

private:
    template <int B>
    GPUENS_INLINE void add_run(const Neighbour<L, TERMS>* run, const Vec (&weight)[B]) {
        GPUENS_UNROLL
        for (int b = 0; b < B; ++b) this->gram[0] += weight[b], response[0] += weight[b] * run[b].y;
        magnitude[0] += typename L::Real(B);
        GPUENS_UNROLL_IF(fits_registers<TERMS>)
        for (int i = 1; i < TERMS; ++i) {
            Vec weighted[B];
            GPUENS_UNROLL
            for (int b = 0; b < B; ++b) {
                const Vec term = run[b].basis[i - 1];
                weighted[b] = weight[b] * term;
                this->gram[packed(i, 0)] += weighted[b];
                response[i] += weighted[b] * run[b].y;
                magnitude[i] += term * term;
            }
            GPUENS_UNROLL_IF(fits_registers<TERMS>)
            for (int j = 1; j <= i; ++j) {
                Vec sum = this->gram[packed(i, j)];
                GPUENS_UNROLL
                for (int b = 0; b < B; ++b) sum += weighted[b] * run[b].basis[j - 1];
                this->gram[packed(i, j)] = sum;
            }
        }
    }
};

}  // namespace gpuens
