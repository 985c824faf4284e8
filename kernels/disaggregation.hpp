// Splitting totals as a similar year was split. gpuens/simulation/disaggregation.py states it in NumPy.
#pragma once

#include "arrays.hpp"

namespace gpuens {

struct RankedNeighbours {
    In<double, 1> totals, uniforms;  // (trace)
    In<double, 1> rank_limits;       // (limit)
    In<double, 1> ascending;         // (year)
    In<int, 1> order;                // (year)
    Out<int, 1> out;                 // (trace)

    template <class L>
    GPUENS_INLINE void run(int trace, int) const {
        const double total = totals(trace);
        int rank = 1, first = 0;
        for (int limit = 0; limit < rank_limits.shape[0]; ++limit) rank += rank_limits(limit) < uniforms(trace);
        for (int year = 0; year + rank < ascending.shape[0]; ++year) first += ascending(year) + ascending(year + rank) < 2 * total;
        const int last = first + rank - 1;
        out(trace) = order(magnitude(total - ascending(first)) > magnitude(ascending(last) - total) ? first : last);
    }
};

struct SplitTotals {
    In<double, 3> base, shares;  // (donor, place, month)
    In<int, 1> donor;            // (trace)
    In<double, 2> total;         // (point, trace)
    int first_step;
    Out<float, 3> flows;  // (place, step, trace)

    template <class L>
    GPUENS_INLINE void run(int trace, int) const {
        const int year = donor(trace);
        for (int place = 0; place < base.shape[1]; ++place) {
            const double own_total = total(total.shape[0] > 1 ? place : 0, trace);
            for (int month = 0; month < base.shape[2]; ++month)
                flows(place, first_step + month, trace) = float(base(year, place, month) + own_total * shares(year, place, month));
        }
    }
};

}  // namespace gpuens
