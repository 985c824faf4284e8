// The training rows as each lane's query point sees them, nearest first.
#pragma once

#include "sorting_network.hpp"

namespace gpuens {

// One case's training rows: P predictor columns, then the response, each `stride` long.
template <class Real>
struct Sample {
    const Real* columns;
    int stride, count;
};

template <class L, int P>
struct Neighbour {
    typename L::Vec offset[P], distance2, y;
};

// Memory private to the lanes, with room for a sample's `stride` rows.
template <class L>
struct Workspace {
    typename L::Key* keys;
    void* neighbours;  // only where L::keeps_neighbours
};

template <class L, int P>
class Neighbourhood {
    using Vec = typename L::Vec;

public:
    // Spans of 1 and over take in every row, so their rows need not be `sorted`.
    GPUENS_INLINE Neighbourhood(Sample<typename L::Real> sample, int first_query, bool sorted,
                                Workspace<L> workspace)
        : sample_(sample), workspace_(workspace), sorted_(sorted) {
        GPUENS_UNROLL
        for (int k = 0; k < P; ++k) query_[k] = L::load(sample.columns + k * sample.stride + first_query);
        if (sorted) {
            for (int row = 0; row < sample.count; ++row) workspace.keys[row] = L::make_key(in_row(row).distance2, row);
            sort_keys<L>(workspace.keys, sample.count);
            if constexpr (L::keeps_neighbours)
                for (int rank = 0; rank < sample.count; ++rank) kept()[rank] = of_rank(rank);
        }
        Vec largest = L::splat(0);
        for (int rank = sorted && sample.count ? sample.count - 1 : 0; rank < sample.count; ++rank) {
            const Vec distance2 = (*this)[rank].distance2;
            largest = distance2 > largest ? distance2 : largest;
        }
        farthest2 = largest;
    }

    GPUENS_INLINE Neighbour<L, P> operator[](int rank) const {
        if (!sorted_) return in_row(rank);
        if constexpr (L::keeps_neighbours) return kept()[rank];
        else return of_rank(rank);
    }

    GPUENS_INLINE int count() const { return sample_.count; }

    Vec farthest2;

private:
    template <class Read>
    GPUENS_INLINE Neighbour<L, P> from_columns(Read read) const {
        Neighbour<L, P> point;
        GPUENS_UNROLL
        for (int k = 0; k < P; ++k) {
            const Vec offset = read(sample_.columns + k * sample_.stride) - query_[k];
            point.offset[k] = offset;
            point.distance2 = k == 0 ? offset * offset : point.distance2 + offset * offset;
        }
        point.y = read(sample_.columns + P * sample_.stride);
        return point;
    }

    GPUENS_INLINE Neighbour<L, P> in_row(int row) const {
        return from_columns([=](const typename L::Real* column) { return L::splat(column[row]); });
    }

    GPUENS_INLINE Neighbour<L, P> of_rank(int rank) const {
        const typename L::Word row = L::row_of(workspace_.keys[rank]);
        const int count = sample_.count;
        return from_columns([=](const typename L::Real* column) { return L::look_up(column, count, row); });
    }

    GPUENS_INLINE Neighbour<L, P>* kept() const { return static_cast<Neighbour<L, P>*>(workspace_.neighbours); }

    Sample<typename L::Real> sample_;
    Workspace<L> workspace_;
    bool sorted_;
    Vec query_[P];
};

}  // namespace gpuens
