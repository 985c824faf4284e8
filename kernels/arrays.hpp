// The arrays in a kernel's struct, and loops that take a row of one a vector at a time.
//
// A kernel is a struct with the fields that its NumPy twin declares, in the same order (see
// gpuens/backends/kernels.py), and a function that does one item of the work:
//
//     struct SubtractMeans {
//         In<double, 2> values;  // (case, year)
//         Out<double, 2> out;    // (case, year)
//
//         template <class L>
//         GPUENS_INLINE void run(int c, int /* worker */) const {
//             const int years = values.shape[1];
//             typename L::Vec total = L::splat(0);
//             for (const auto year : in_lanes<L>(years)) total += year.load(values.row(c));
//             const double mean = L::sum(total) / years;
//             for (const auto year : in_lanes<L>(years)) year.store(out.row(c), year.load(values.row(c)) - mean);
//         }
//     };
//
// Such a sum keeps its bits when zeros are put before or after the row, as another site's longer
// record would do: each lane adds in order, and L::sum is the same for any rotation of the lanes.
//
// On a GPU, a kernel whose team is one thread needs no barrier. In a larger team, a value that one
// lane wrote is read by another only after L::synchronize().
#pragma once

#include "portable.hpp"

namespace gpuens {

// A C-contiguous array.
template <class T, int DIMENSIONS>
struct Array {
    T* data;
    int shape[DIMENSIONS];

    // The start of what lies under the leading indices.
    template <class... Index>
    GPUENS_INLINE T* row(Index... indices) const {
        const int index[DIMENSIONS] = {int(indices)...};
        long long offset = 0;
        GPUENS_UNROLL
        for (int axis = 0; axis < DIMENSIONS; ++axis) {
            GPUENS_CHECK(axis >= int(sizeof...(Index)) || (index[axis] >= 0 && index[axis] < shape[axis]));
            offset = offset * shape[axis] + index[axis];
        }
        return data + offset;
    }

    template <class... Index>
    GPUENS_INLINE T& operator()(Index... indices) const {
        static_assert(sizeof...(Index) == DIMENSIONS, "an element needs every index");
        return *row(indices...);
    }
};

template <class T, int DIMENSIONS>
using In = Array<const T, DIMENSIONS>;
template <class T, int DIMENSIONS>
using Out = Array<T, DIMENSIONS>;

// L::width positions of a row, from `first` on. Those past its end read as zero, and are not written.
template <class L>
struct Positions {
    using Vec = typename L::Vec;
    using Mask = typename L::Mask;
    int first, length;

    GPUENS_INLINE Vec load(const double* row) const { return L::load_first(row + first, length - first); }
    GPUENS_INLINE Mask load(const bool* row) const { return L::load_flags(row + first, length - first); }
    GPUENS_INLINE void store(double* row, Vec value) const { L::store_first(row + first, value, length - first); }
    GPUENS_INLINE void store(float* row, Vec value) const { L::store_floats(row + first, value, length - first); }
    GPUENS_INLINE void store(bool* row, Mask flags) const { L::store_flags(row + first, flags, length - first); }
    GPUENS_INLINE Vec position() const { return L::position() + double(first); }
    GPUENS_INLINE Mask inside() const { return position() < double(length); }

    // It is its own range and iterator.
    GPUENS_INLINE Positions begin() const { return *this; }
    GPUENS_INLINE int end() const { return length; }
    GPUENS_INLINE bool operator!=(int last) const { return first < last; }
    GPUENS_INLINE void operator++() { first += L::width; }
    GPUENS_INLINE Positions operator*() const { return *this; }
};

template <class L>
GPUENS_INLINE Positions<L> in_lanes(int length) { return {0, length}; }

template <class L>
GPUENS_INLINE void copy_row(const double* from, int length, double* to) {
    for (const auto at : in_lanes<L>(length)) at.store(to, at.load(from));
}

template <class L>
GPUENS_INLINE void fill_row(double value, int length, double* to) {
    for (const auto at : in_lanes<L>(length)) at.store(to, L::splat(value));
}

// The sum over the flagged years of term(year), which is given the lanes' positions.
template <class L, class Term>
GPUENS_INLINE double sum_over(const bool* flags, int years, Term term) {
    typename L::Vec total = L::splat(0);
    GPUENS_ROLLED
    for (const auto year : in_lanes<L>(years)) total += year.load(flags) ? term(year) : L::splat(0);
    return L::sum(total);
}

template <class L>
GPUENS_INLINE double count_flagged(const bool* flags, int years) {
    return sum_over<L>(flags, years, [](auto) { return L::splat(1); });
}

GPUENS_INLINE bool has_positive(const double* row, int length) {
    for (int k = 0; k < length; ++k)
        if (row[k] > 0) return true;
    return false;
}

// A batch's cases are its sites, issue dates and folds, flattened in that order.
struct CasePlace {
    int site, issue, fold;
    GPUENS_INLINE CasePlace(int c, int issues, int folds) : site(c / folds / issues), issue(c / folds % issues), fold(c % folds) {}
};

// These serve vectors and scalars alike. If `a` is NaN, the result is `b`.
template <class T>
GPUENS_INLINE T larger(T a, T b) { return a > b ? a : b; }
template <class T>
GPUENS_INLINE T smaller(T a, T b) { return a < b ? a : b; }
template <class T>
GPUENS_INLINE T magnitude(T a) { return larger(-a, a); }
template <class T>
GPUENS_INLINE T squared(T value) { return value * value; }
template <class T>
GPUENS_INLINE auto is_present(T a) { return a == a; }

}  // namespace gpuens
