// Regression on principal components. Lanes are years, and a GPU gives each case one thread.
// gpuens/models/pcr.py states the same in NumPy.
#pragma once

#include "design.hpp"
#include "eigen.hpp"

namespace gpuens {

// The stations' readings are read where they lie, and only the chosen ones are copied.
struct ChooseVariables {
    In<double, 4> readings;       // (station, issue, element, year)
    In<int, 2> site_station;      // (site, slot)
    In<bool, 2> suited;           // (2, element)
    In<bool, 1> has_months_off;   // (case)
    In<double, 3> direct;         // (case, direct, year)
    In<bool, 2> train;            // (case, year)
    In<double, 2> target;         // (case, year)
    In<int, 1> forecast_year;     // (case)
    int column, candidate;
    Out<double, 3> series;        // (case, column, year)
    Out<int, 1> width;            // (case)
    Out<bool, 2> years;           // (case, year)
    Out<int, 1> count;            // (case)
    Out<double, 2> used;          // (case, element + direct)
    Out<double, 3> station_used;  // (case, element, slot)
    Out<int, 3> listed_fields;    // (worker, candidate, 3)
    Out<double, 2> strength;      // (worker, candidate)
    Out<int, 2> chosen;           // (worker, column)

    // A direct predictor follows the elements, and has no slot.
    struct Variable {
        int predictor, slot, years;
    };

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        const int issues = readings.shape[1], elements = readings.shape[2], length = train.shape[1];
        const int slots = site_station.shape[1];
        const CasePlace at(c, issues, train.shape[0] / site_station.shape[0] / issues);
        const auto values_of = [&](const Variable& variable) {
            if (variable.predictor >= elements) return direct.row(c, variable.predictor - elements);
            return readings.row(site_station(at.site, variable.slot), at.issue, variable.predictor);
        };

        Variable* listed = reinterpret_cast<Variable*>(listed_fields.row(worker));
        int reporting = 0, longest = 0, candidates = 0;
        for (int element = 0; element < elements; ++element) {
            if (!suited(has_months_off(c), element)) continue;
            for (int slot = 0; slot < slots; ++slot) {
                if (site_station(at.site, slot) < 0) continue;
                const double* values = values_of({element, slot, 0});
                if (!is_present(values[forecast_year(c)])) continue;
                const int record = int(count_present<L>(values, train.row(c), length));
                listed[reporting++] = {element, slot, record}, longest = larger(record, longest);
            }
        }
        for (int k = 0; k < reporting; ++k)
            if (listed[k].years >= min_share_of_years * longest) listed[candidates++] = listed[k];
        for (int k = 0; k < direct.shape[1]; ++k) listed[candidates++] = {elements + k, 0, 0};

        width(c) = choose_complete_cases<L>([&](int k) { return values_of(listed[k]); }, candidates, train.row(c),
                                            target.row(c), forecast_year(c), length, strength.row(worker), column,
                                            chosen.row(worker), years.row(c));
        count(c) = int(count_present<L>(target.row(c), years.row(c), length));
        fill_row<L>(0, used.shape[1], used.row(c));
        fill_row<L>(0, elements * slots, station_used.row(c));
        for (int k = width(c); k < column; ++k) fill_row<L>(0, length, series.row(c, k));
        for (int k = 0; k < width(c); ++k) {
            const Variable& variable = listed[chosen(worker, k)];
            copy_row<L>(values_of(variable), length, series.row(c, k));
            used(c, variable.predictor) = 1;
            if (variable.predictor < elements) station_used(c, variable.predictor, variable.slot) = 1;
        }
    }
};

struct RegressOnComponents {
    In<double, 3> series;      // (case, column, year)
    In<int, 1> width;          // (case)
    In<bool, 2> years;         // (case, year)
    In<double, 2> target;      // (case, year)
    In<int, 1> forecast_year;  // (case)
    Out<double, 1> centre;     // (case)
    Out<double, 1> scale;      // (case)
    Out<double, 1> df;         // (case)
    Out<bool, 1> fitted;       // (case)
    Out<double, 3> anomalies;  // (worker, column + 1, year): the columns' z-scores, and then the target's anomalies
    Out<double, 3> matrix;     // (worker, column, column)
    Out<double, 3> vectors;    // (worker, 5, column)

    static constexpr int max_components = 6;
    static constexpr double min_t = 1.2, min_eigenvalue = 1e-8;

    template <class L>
    static GPUENS_INLINE double dot(const double* a, const double* b, int length) {
        typename L::Vec total = L::splat(0);
        for (const auto at : in_lanes<L>(length)) total = L::multiply_add(at.load(a), at.load(b), total);
        return L::sum(total);
    }

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        const int size = width(c), length = years.shape[1];
        centre(c) = scale(c) = df(c) = 0, fitted(c) = size > 0;
        if (size == 0) return;
        double *now = vectors.row(worker, 0), *covariance = vectors.row(worker, 1);
        double *eigenvalues = vectors.row(worker, 2), *coefficients = vectors.row(worker, 3);

        const bool* kept = years.row(c);
        const double n = count_present<L>(target.row(c), kept, length);
        const auto subtract = [&](const double* values, Standardization z, double* out) {
            for (const auto year : in_lanes<L>(length))
                year.store(out, year.load(kept) ? (year.load(values) - z.mean) * z.scale : L::splat(0));
        };
        double* y = anomalies.row(worker, size);
        const double mean = standardization_of<L>(target.row(c), kept, int(n), length).mean;
        subtract(target.row(c), {mean, 1}, y);
        for (int i = 0; i < size; ++i) {
            const Standardization z = standardization_of<L>(series.row(c, i), kept, int(n), length);
            double* x = anomalies.row(worker, i);
            subtract(series.row(c, i), z, x);
            now[i] = (series(c, i, forecast_year(c)) - z.mean) * z.scale;
            covariance[i] = dot<L>(x, y, length), coefficients[i] = 0;
            for (int j = 0; j <= i; ++j)
                matrix(worker, i, j) = matrix(worker, j, i) = dot<L>(x, anomalies.row(worker, j), length);
        }
        symmetric_eigen<L>(matrix.row(worker), size, matrix.shape[2], eigenvalues, vectors.row(worker, 4));

        double rss = dot<L>(y, y, length), leverage = 1 / n;
        for (int k = 0; k < smaller(size, max_components); ++k) {
            const double* loading = matrix.row(worker, k);
            const bool exists = eigenvalues[k] > min_eigenvalue * n;
            const double eigenvalue = exists ? eigenvalues[k] : L::infinity(), freedom = n - k - 2;
            const double score_covariance = dot<L>(loading, covariance, size), score = dot<L>(loading, now, size);
            const double slope = score_covariance / eigenvalue, explained = slope * score_covariance;
            rss = larger(rss - explained, 0.0), leverage += score * score / eigenvalue;
            if (k > 0 && !(exists && freedom >= 3 && explained * freedom > min_t * min_t * rss)) break;
            bool signs_agree = true;
            for (int i = 0; i < size; ++i) {
                coefficients[i] += slope * loading[i];
                signs_agree &= coefficients[i] * covariance[i] >= 0;
            }
            if (k > 0 && !signs_agree) continue;
            centre(c) = mean + dot<L>(coefficients, now, size);
            scale(c) = L::sqrt(rss / freedom * (1 + leverage)), df(c) = freedom;
        }
    }
};

}  // namespace gpuens
