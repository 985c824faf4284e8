// The record of what each fold chose. A GPU gives each case one thread.
// gpuens/models/choices.py states the same in NumPy.
#pragma once

#include "arrays.hpp"

namespace gpuens {

struct LeadingModels {
    In<double, 2> weight;    // (case, candidate)
    In<int, 1> column_bits;  // (form)
    In<int, 1> degrees;      // (form)
    In<double, 1> spans;     // (span_count)
    int column;
    Out<double, 2> column_weight;  // (case, column)
    Out<double, 1> span;     // (case)
    Out<int, 1> degree;      // (case)

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        fill_row<L>(0, column, column_weight.row(c));
        int leader = 0;
        double most = 0;
        for (int m = 0; m < weight.shape[1]; ++m) {
            if (!(weight(c, m) > 0)) continue;
            if (const double rounded = L::round(weight(c, m) * 1e9); rounded > most) leader = m, most = rounded;
            for (int k = 0; k < column; ++k)
                if (column_bits(m / spans.shape[0]) >> k & 1) column_weight(c, k) += weight(c, m);
        }
        span(c) = spans(leader % spans.shape[0]), degree(c) = degrees(leader / spans.shape[0]);
    }
};

struct WeightsBySeries {
    In<int, 2> predictor;         // (case, column)
    In<double, 2> column_weight;  // (case, column), or with no columns
    In<bool, 2> parts;            // (case, series), or with no series
    int series;
    Out<double, 2> out;           // (case, series)

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        fill_row<L>(0, series, out.row(c));
        double of_index = 0;
        for (int k = 0; k < predictor.shape[1] && predictor(c, k) >= 0; ++k)
            (predictor(c, k) < series ? out(c, predictor(c, k)) : of_index) = column_weight.shape[1] ? column_weight(c, k) : 1.0;
        for (int k = 0; k < parts.shape[1]; ++k)
            if (parts(c, k)) out(c, k) = larger(out(c, k), of_index);
    }
};

// One item is one element of one case. Lanes are slots.
struct StationShares {
    In<double, 3> weight;            // (case, element, padded_slot)
    In<double, 2> predictor_weight;  // (case, predictor)
    In<int, 1> stations;             // (case)
    In<int, 1> row;                  // (case)
    Out<float, 3> shares;            // (rows, element, slot)

    template <class L>
    GPUENS_INLINE void run(int item, int) const {
        const int c = item / weight.shape[1], element = item % weight.shape[1], own = stations(c);
        if (row(c) < 0) return;
        float* const out = shares.row(row(c), element);
        for (const auto at : in_lanes<L>(shares.shape[2])) at.store(out, L::splat(L::nan()));
        typename L::Vec sums = L::splat(0);
        for (const auto at : in_lanes<L>(own)) sums += at.load(weight.row(c, element));
        const double total = L::sum(sums), share = total > 0 && predictor_weight(c, element) > 0 ? 1 / total : 0.0;
        for (const auto at : in_lanes<L>(own)) at.store(out, share * at.load(weight.row(c, element)));
    }
};

}  // namespace gpuens
