// The training rows as each lane's query point sees them, nearest first.
#pragma once

#include "least_squares.hpp"
#include "sorting_network.hpp"

namespace gpuens {

// One case's training rows: P predictor columns, then the response, each `stride` long.
template <class Real>
struct Sample {
    const Real* columns;
    int stride, count;
};

template <class L, int TERMS>
struct Neighbour {
    using Vec = typename L::Vec;
    Vec power[4];          // of the squared distance, from the first
    Vec basis[TERMS - 1];  // without its first term, which is 1
    Vec y;

    GPUENS_INLINE Vec distance2() const { return power[0]; }
    GPUENS_INLINE Vec term(int i) const { return i == 0 ? L::splat(1) : basis[i - 1]; }
};

// Memory private to the lanes.
template <class L>
struct Workspace {
    typename L::Key* keys;  // one for each of a sample's `stride` rows
    void* neighbours;       // a Neighbour for each row, where L::has_cache
    void* moments;          // a SpanMoments for each span, where L::has_cache
};

template <class L, int P, int DEGREE>
class Neighbourhood {
    using Vec = typename L::Vec;
    using Point = Neighbour<L, basis_terms<P, DEGREE>>;

public:
    // Spans of 1 and over take in every row, so their rows need not be `sorted`.
    GPUENS_INLINE Neighbourhood(Sample<typename L::Real> sample, int first_query, bool sorted,
                                Workspace<L> workspace)
        : sample_(sample), workspace_(workspace), sorted_(sorted) {
        GPUENS_UNROLL
        for (int k = 0; k < P; ++k) query_[k] = L::load(sample.columns + k * sample.stride + first_query);
        if (sorted) {
            for (int row = 0; row < sample.count; ++row) workspace.keys[row] = L::make_key(in_row(row).distance2(), row);
            sort_keys<L>(workspace.keys, sample.count);
        }
        if constexpr (L::has_cache)
            for (int rank = 0; rank < sample.count; ++rank) kept()[rank] = of_rank(rank);
        Vec largest = L::splat(0);
        for (int rank = sorted && sample.count ? sample.count - 1 : 0; rank < sample.count; ++rank) {
            const Vec distance2 = (*this)[rank].distance2();
            largest = distance2 > largest ? distance2 : largest;
        }
        farthest2 = largest;
    }

    GPUENS_INLINE decltype(auto) operator[](int rank) const {
        if constexpr (L::has_cache) return static_cast<const Point&>(kept()[rank]);
        else return of_rank(rank);
    }

    GPUENS_INLINE int count() const { return sample_.count; }

    Vec farthest2;

private:
    template <class Read>
    GPUENS_INLINE Point from_columns(Read read) const {
        Point point;
        Vec* const power = point.power;
        GPUENS_UNROLL
        for (int i = 0; i < P; ++i) {
            const Vec offset = read(sample_.columns + i * sample_.stride) - query_[i];
            point.basis[i] = offset;
            power[0] = i == 0 ? offset * offset : power[0] + offset * offset;
            if constexpr (DEGREE == 2) {
                GPUENS_UNROLL
                for (int j = 0; j <= i; ++j) point.basis[P + packed(i, j)] = offset * point.basis[j];
            }
        }
        power[1] = power[0] * power[0], power[2] = power[1] * power[0], power[3] = power[1] * power[1];
        point.y = read(sample_.columns + P * sample_.stride);
        return point;
    }

    GPUENS_INLINE Point in_row(int row) const {
        return from_columns([=](const typename L::Real* column) { return L::splat(column[row]); });
    }

    GPUENS_INLINE Point of_rank(int rank) const {
        if (!sorted_) return in_row(rank);
        const typename L::Key* key = workspace_.keys + rank;
        const int count = sample_.count;
        return from_columns([=](const typename L::Real* column) { return L::look_up(column, count, key); });
    }

    GPUENS_INLINE Point* kept() const { return static_cast<Point*>(workspace_.neighbours); }

    Sample<typename L::Real> sample_;
    Workspace<L> workspace_;
    bool sorted_;
    Vec query_[P];
};

}  // namespace gpuens
