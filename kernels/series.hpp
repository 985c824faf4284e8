// Each case's candidate predictors. Lanes are years.
// gpuens/predictors/candidates.py states the same in NumPy.
#pragma once

#include "correlation.hpp"

namespace gpuens {

struct GatherSeries {
    In<double, 3> index;          // (case, element, year)
    In<double, 4> direct;         // (site, issue, direct, year)
    In<double, 3> learned;        // (case, learned, year)
    In<int, 1> source;            // (direct): a position in `learned`, or -1
    In<bool, 3> withheld;         // (case, direct, year), or no cases
    Out<double, 3> out;           // (case, element + direct, year)

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        const CasePlace at(c, direct.shape[1], index.shape[0] / (direct.shape[0] * direct.shape[1]));
        const int elements = index.shape[1], years = index.shape[2];
        for (int k = 0; k < elements; ++k) copy_row<L>(index.row(c, k), years, out.row(c, k));
        for (int k = 0; k < direct.shape[2]; ++k) {
            double* column = out.row(c, elements + k);
            copy_row<L>(source(k) < 0 ? direct.row(at.site, at.issue, k) : learned.row(c, source(k)), years, column);
            if (source(k) >= 0 || !withheld.shape[0]) continue;
            for (int year = 0; year < years; ++year)
                if (withheld(c, k, year)) column[year] = L::nan();
        }
    }
};

struct CombinedIndex {
    In<double, 3> series;      // (case, predictor, year)
    In<bool, 2> train;         // (case, year)
    In<double, 2> target;      // (case, year)
    In<int, 1> forecast_year;  // (case)
    In<bool, 1> is_water;      // (predictor)
    bool merges;
    Out<double, 3> candidates;  // (case, predictor + 1, year)
    Out<bool, 2> parts;        // (case, predictor)
    Out<double, 3> term_fields;  // (worker, predictor, 3)

    static constexpr int min_parts = 3;
    static constexpr double min_correlation_with_index = 0.7;

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        const int predictors = series.shape[1], years = series.shape[2];
        const auto column = [&](int k) { return series.row(c, k); };
        IndexTerm* terms = reinterpret_cast<IndexTerm*>(term_fields.row(worker));
        double* index = candidates.row(c, predictors);
        for (int k = 0; k < predictors; ++k) {
            const Correlation fit = correlate<L>(column(k), train.row(c), target.row(c), years);
            const double weight = merges ? fit.r * fit.r * fit.r : fit.r > 0 && is_water(k) ? fit.r * fit.r : 0.0;
            terms[k] = {is_usable(fit, series(c, k, forecast_year(c))) ? weight : 0.0, fit.mean, fit.std};
        }
        if (merges) {
            mean_z_score<L>(column, terms, predictors, years, index);
            for (int year = 0; year < years; ++year)
                if (!(train(c, year) && is_present(index[year]))) index[year] = 0;
            for (int k = 0; k < predictors; ++k) {
                const double r = correlate<L>(column(k), train.row(c), index, years).r;
                if (!((terms[k].weight < 0 ? -r : r) > min_correlation_with_index)) terms[k].weight = 0;
            }
        }
        int count = 0;
        for (int k = 0; k < predictors; ++k) count += terms[k].weight != 0;
        for (int k = 0; k < predictors; ++k) {
            if (count < min_parts) terms[k].weight = 0;
            parts(c, k) = terms[k].weight != 0;
            if (merges && parts(c, k)) fill_row<L>(L::nan(), years, candidates.row(c, k));
            else copy_row<L>(column(k), years, candidates.row(c, k));
        }
        mean_z_score<L>(column, terms, predictors, years, index);
    }
};

}  // namespace gpuens
