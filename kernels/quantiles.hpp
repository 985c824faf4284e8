// Invert a mixture's distribution function. gpuens/models/quantiles.py states the same in NumPy.
#pragma once

#include "elementary.hpp"

namespace gpuens {

// The lowest rank whose probability, (rank + 1/2) / members, is at least `below`.
template <class L>
GPUENS_INLINE int first_rank(double below, int members) { return -int(L::floor(0.5000005 - below * members)); }

struct SmoothQuantiles {
    In<double, 2> weight;      // (case, component)
    In<double, 2> centre;      // (case, component)
    In<double, 2> spread;      // (case, component)
    In<bool, 1> wanted;        // (case)
    int members;
    int segment;               // one fewer than the knots, which fill whole vectors
    Out<int, 2> first;         // (case, segment + 1)
    Out<double, 2> intercept;  // (case, segment)
    Out<double, 2> slope;      // (case, segment)
    Out<double, 3> rows;       // (worker, 3, segment + 1)

    static constexpr double reach = 5.5;

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        using Vec = typename L::Vec;
        if (!wanted(c)) return;
        const Vec zero = L::splat(0);
        const int components = weight.shape[1], knots = segment + 1;
        const double *weights = weight.row(c), *centres = centre.row(c), *spreads = spread.row(c);
        double *knot = rows.row(worker, 0), *below = rows.row(worker, 1), *logit = rows.row(worker, 2);

        Vec total = zero, moment = zero;
        for (const auto at : in_lanes<L>(components)) {
            const Vec own = at.load(weights);
            total += own, moment += own > 0 ? own * at.load(centres) : zero;
        }
        const double share = 1 / L::sum(total), mean = L::sum(moment) * share, narrowest = 1e-12 * magnitude(mean) + 1e-30;
        Vec size = zero, left = L::splat(reach * narrowest), right = left;
        for (const auto at : in_lanes<L>(components)) {
            const Vec own = at.load(weights), offset = own > 0 ? at.load(centres) - mean : zero;
            const Vec width = larger(own > 0 ? at.load(spreads) : zero, L::splat(narrowest));
            size += own * (magnitude(offset) + width);
            left = larger(reach * width - offset, left), right = larger(reach * width + offset, right);
        }
        const double scale = L::sum(size) * share;
        const auto asinh = [](double x) GPUENS_INLINE_LAMBDA { return L::log(x + L::sqrt(x * x + 1)); };
        const double low = -asinh(L::maximum(left) / scale), step = (asinh(L::maximum(right) / scale) - low) / segment;
        for (int k = 0; k < knots; k += L::width) {
            const Vec growth = L::exp(low + step * (L::position() + double(k)));
            L::store(knot + k, 0.5 * scale * (growth - 1.0 / growth));
            L::store(below + k, zero);
        }

        for (int m = 0; m < components; ++m) {
            if (!(weights[m] > 0)) continue;
            const double own = weights[m] * share, offset = centres[m] - mean, per_width = 1 / larger(spreads[m], narrowest);
            for (int k = 0; k < knots; k += L::width)
                L::store(below + k, L::load(below + k) + own * normal_cdf<L>((L::load(knot + k) - offset) * per_width));
        }
        for (int k = 0; k < knots; k += L::width) {
            const Vec p = smaller(larger(L::load(below + k), L::splat(1e-10)), L::splat(1 - 1e-10));
            L::store(logit + k, L::log(p / (1.0 - p)));
        }
        L::synchronize();

        for (const auto at : in_lanes<L>(segment)) {
            const Vec rise = (at.load(knot + 1) - at.load(knot)) / larger(at.load(logit + 1) - at.load(logit), L::splat(1e-6));
            at.store(slope.row(c), rise);
            at.store(intercept.row(c), mean + at.load(knot) - rise * at.load(logit));
        }
        for (int k = L::lane(); k < knots; k += L::threads)
            first(c, k) = k == 0 ? 0 : k == segment ? members : first_rank<L>(below[k], members);
    }
};

// A GPU gives each case one thread.
struct StepQuantiles {
    In<double, 2> weight;      // (case, segment)
    In<double, 2> centre;      // (case, segment)
    In<bool, 1> wanted;        // (case)
    int members;
    Out<int, 2> first;         // (case, segment + 1)
    Out<double, 2> intercept;  // (case, segment)
    Out<double, 2> slope;      // (case, segment)

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        if (!wanted(c)) return;
        const int segments = weight.shape[1];
        double *value = intercept.row(c), *mass = slope.row(c), total = 0;  // until the slopes are cleared
        int count = 0;
        for (int m = 0; m < segments; ++m) {  // an insertion sort: the values are few, or already in order
            if (!(weight(c, m) > 0)) continue;
            int k = count++;
            for (; k > 0 && value[k - 1] > centre(c, m); --k) value[k] = value[k - 1], mass[k] = mass[k - 1];
            value[k] = centre(c, m), mass[k] = weight(c, m), total += weight(c, m);
        }
        double below = 0;
        for (int k = 0; k < segments; ++k) {
            first(c, k) = k < count ? first_rank<L>(below / total, members) : members;
            if (k < count) below += mass[k];
            else value[k] = 0;
            mass[k] = 0;
        }
        first(c, segments) = members;
    }
};

}  // namespace gpuens
