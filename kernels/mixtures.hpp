// From fitted models to the mixtures that members are drawn from. A GPU gives each case one thread.
// gpuens/models/multimodel.py, ols.py, climatology.py and batch.py state the same in NumPy.
#pragma once

#include "arguments.hpp"
#include "arrays.hpp"

namespace gpuens {

struct AllowedForms {
    In<double, 3> x;         // (case, column, row)
    In<int, 1> count;        // (case)
    In<int, 1> width;        // (case)
    In<int, 1> column_bits;  // (form)
    Out<bool, 2> out;        // (case, form)
    Out<int, 2> collinear;   // (worker, column): a bit for each earlier column

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        const double n = larger(count(c), 4), growth = L::pow(2.718281828459045, 2 * 1.959964 / L::sqrt(n - 3));
        const double critical = (growth - 1) / (growth + 1) * (n - 1);
        for (int i = 0; i < width(c); ++i) {
            collinear(worker, i) = 0;
            for (int j = 0; j < i; ++j) {
                typename L::Vec total = L::splat(0);
                for (const auto row : in_lanes<L>(count(c))) total += row.load(x.row(c, i)) * row.load(x.row(c, j));
                collinear(worker, i) |= int(magnitude(L::sum(total)) > critical) << j;
            }
        }
        for (int form = 0; form < column_bits.shape[0]; ++form) {
            const int bits = column_bits(form);
            bool allowed = bits >> width(c) == 0;
            for (int i = 0; allowed && bits >> i; ++i) allowed = !(bits >> i & 1 && bits & collinear(worker, i));
            out(c, form) = allowed;
        }
    }
};

struct PooledNormals {
    In<double, 2> weight;   // (case, candidate)
    In<double, 3> summary;  // (case, candidate, field)
    Out<double, 2> centre;  // (case, candidate)
    Out<double, 2> spread;  // (case, candidate)
    Out<double, 1> mean;    // (case)

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        double total = 0;
        for (int m = 0; m < weight.shape[1]; ++m) {
            const bool is_pooled = weight(c, m) > 0;
            centre(c, m) = is_pooled ? summary(c, m, prediction) : 0.0;
            spread(c, m) = is_pooled ? L::sqrt(summary(c, m, sigma2)) : 0.0;
            if (is_pooled) total += weight(c, m) * centre(c, m);
        }
        mean(c) = total;
    }
};

struct ChosenFit {
    In<double, 2> weight;   // (case, candidate), of which at most one is not 0
    In<double, 3> summary;  // (case, candidate, field)
    In<int, 1> count;       // (case)
    Out<double, 1> centre;  // (case)
    Out<double, 1> scale;   // (case)
    Out<double, 1> df;      // (case)
    Out<bool, 1> fitted;    // (case)

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        centre(c) = scale(c) = 0, df(c) = count(c), fitted(c) = false;
        for (int m = 0; m < weight.shape[1]; ++m) {
            if (!(weight(c, m) > 0)) continue;
            centre(c) = summary(c, m, prediction), fitted(c) = true;
            scale(c) = L::sqrt(summary(c, m, sigma2) * (1 + summary(c, m, leverage)));
            df(c) = count(c) - L::round(summary(c, m, df1));
        }
    }
};

struct StudentsMixture {
    In<double, 1> location;  // (case)
    In<double, 1> scale;     // (case)
    In<double, 1> df;        // (case)
    In<bool, 1> fitted;      // (case)
    In<double, 1> grid;      // (component)
    Out<double, 2> weight;   // (case, component)
    Out<double, 2> centre;   // (case, component)
    Out<double, 2> spread;   // (case, component)

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        const double freedom = larger(df(c), 1.0), step = L::sqrt(2 / freedom);
        for (const auto at : in_lanes<L>(grid.shape[0])) {
            const typename L::Vec log_ratio = at.load(grid.data) * step, root = L::exp(0.5 * log_ratio);
            at.store(weight.row(c), fitted(c) ? L::exp(freedom / 2 * (1.0 + log_ratio - root * root)) : L::splat(0));
            at.store(centre.row(c), L::splat(location(c)));
            at.store(spread.row(c), scale(c) / root);
        }
    }
};

struct HasWeight {
    In<double, 2> weight;  // (case, component)
    Out<bool, 1> out;      // (case)

    template <class L>
    GPUENS_INLINE void run(int c, int) const { out(c) = has_positive(weight.row(c), weight.shape[1]); }
};

struct TrainingAnomalies {
    In<bool, 2> train;       // (case, year)
    In<double, 2> target;    // (case, year)
    Out<double, 2> weight;   // (case, year)
    Out<double, 2> anomaly;  // (case, year)
    Out<double, 1> mean;     // (case)

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        const int years = train.shape[1];
        const double total = sum_over<L>(train.row(c), years, [&](auto year) { return year.load(target.row(c)); });
        mean(c) = total / larger(count_flagged<L>(train.row(c), years), 1.0);
        for (const auto year : in_lanes<L>(years)) {
            year.store(weight.row(c), year.load(train.row(c)) ? L::splat(1) : L::splat(0));
            year.store(anomaly.row(c), year.load(train.row(c)) ? year.load(target.row(c)) - mean(c) : L::splat(0));
        }
    }
};

}  // namespace gpuens
