// The k-NN residual bootstrap: years count by their rank in distance. A GPU gives each case one thread.
// gpuens/models/bootstrap.py states the same in NumPy.
#pragma once

#include "arrays.hpp"

namespace gpuens {

// weight (rows) = 1 / (rank + offset) for the `nearest` of the first `count` rows, else 0.
// Ranks start at 1, and the earlier row wins a tie.
template <class L>
GPUENS_INLINE void weigh_neighbours(const double* distance, int rows, int count, int nearest, double offset,
                                    double* weight) {
    using Vec = typename L::Vec;
    const Vec zero = L::splat(0), one = L::splat(1);
    for (const auto row : in_lanes<L>(rows)) {
        const Vec own = row.load(distance), position = row.position();
        Vec rank = one;
        const int before = smaller(row.first, count), after = smaller(row.first + L::width, count);
        for (int other = 0; other < before; ++other) rank += own >= distance[other] ? one : zero;
        for (int other = before; other < after; ++other)
            rank += (own > distance[other]) | ((own == distance[other]) & (position > double(other))) ? one : zero;
        for (int other = after; other < count; ++other) rank += own > distance[other] ? one : zero;
        row.store(weight, (rank <= double(nearest)) & (position < double(count)) ? one / (rank + offset) : zero);
    }
}

// `blend`'s mixture, with a normal component for each training year's residual.
struct SmoothResiduals {
    In<bool, 2> years;          // (case, year)
    In<double, 2> observed;     // (case, year)
    In<double, 2> estimate;     // (case, year)
    In<double, 1> prediction;   // (case)
    In<double, 1> leverage;     // (case)
    In<bool, 1> before_season;  // (case)
    Out<double, 2> weight;      // (case, year)
    Out<double, 2> centre;      // (case, year)
    Out<double, 2> spread;      // (case, year)
    Out<double, 2> errors;      // (case, year)

    static constexpr double widening = 0.98, widening_over_years = 3, widening_before_season = 1.06;
    static constexpr double typical_leverage_over_years = 4, smoothing = 1;

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        const int length = years.shape[1];
        const double count = count_flagged<L>(years.row(c), length), n = larger(count, 1.0);
        double* distance = centre.row(c);  // until the centres are known
        for (const auto year : in_lanes<L>(length)) {
            const typename L::Vec own = year.load(estimate.row(c));
            year.store(distance, year.load(years.row(c)) ? magnitude(own - prediction(c)) : L::splat(L::infinity()));
            year.store(errors.row(c), year.load(observed.row(c)) - own);
        }
        weigh_neighbours<L>(distance, length, length, int(count), n, weight.row(c));

        const auto weighted = [&](auto term) GPUENS_INLINE_LAMBDA {
            return sum_over<L>(years.row(c), length, [&](auto year) { return year.load(weight.row(c)) * term(year); });
        };
        const double total = larger(weighted([](auto) { return 1.0; }), 1e-300);
        const double bias = weighted([&](auto year) { return year.load(errors.row(c)); }) / total;
        const auto residual = [&](auto year) { return year.load(errors.row(c)) - bias; };
        const double std = L::sqrt(weighted([&](auto year) { return squared(residual(year)); }) / total);
        const double excess_leverage = larger(leverage(c) - typical_leverage_over_years / n, 0.0);
        const double scale = (widening + widening_over_years / n) * (before_season(c) ? widening_before_season : 1.0) *
                             L::sqrt((1 + excess_leverage) / (1 + smoothing * smoothing));
        for (const auto year : in_lanes<L>(length)) year.store(centre.row(c), prediction(c) + bias + scale * residual(year));
        fill_row<L>(smoothing * scale * std, length, spread.row(c));
    }
};

// `knn`'s possible values: the prediction plus each of the nearest rows' residuals.
struct NearestResiduals {
    In<double, 3> x;             // (case, column, row)
    In<double, 2> y;             // (case, row)
    In<int, 1> count;            // (case)
    In<double, 2> fitted;        // (case, row)
    In<double, 2> model_weight;  // (case, candidate)
    int neighbours;
    Out<double, 2> weight;       // (case, row)
    Out<double, 2> centre;       // (case, row)
    Out<double, 1> prediction;   // (case)

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        const int rows = y.shape[1], query = count(c);
        double* distance = centre.row(c);  // until the centres are known
        for (const auto row : in_lanes<L>(rows)) {
            typename L::Vec total = L::splat(0);
            for (int k = 0; k < x.shape[1]; ++k) total += squared(row.load(x.row(c, k)) - x(c, k, query));
            row.store(distance, total);
        }
        for (int row = 0; row < query; ++row) distance[row] = L::round(distance[row] * 1e9);
        const int nearest = neighbours ? neighbours : int(L::round(L::sqrt(double(query))));
        const bool has_fit = has_positive(model_weight.row(c), model_weight.shape[1]);
        weigh_neighbours<L>(distance, rows, query, has_fit ? nearest : 0, 0.0, weight.row(c));
        prediction(c) = fitted(c, query);
        for (const auto row : in_lanes<L>(rows))
            row.store(centre.row(c), prediction(c) + row.load(y.row(c)) - row.load(fitted.row(c)));
    }
};

}  // namespace gpuens
