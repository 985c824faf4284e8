// From a quantile function to members. gpuens/models/members.py states the same in NumPy.
#pragma once

#include "arguments.hpp"
#include "arrays.hpp"

namespace gpuens {

// A GPU gives each case one thread.
struct MemberLimits {
    In<double, 2> outcome;   // (site, year)
    In<bool, 3> fold_train;  // (site, fold, year)
    In<bool, 2> train;       // (case, year)
    In<double, 2> target;    // (case, year)
    In<double, 1> so_far;    // (case)
    In<double, 1> passed;    // (case)
    In<bool, 1> has_fallen;  // (case)
    Out<double, 2> out;      // (case, limit_fields)

    static constexpr double max_times_the_record = 3, soft_share_of_lowest = 0.5, float32_margin = 2e-7;

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        using Vec = typename L::Vec;
        const int folds = fold_train.shape[1];
        const CasePlace at(c, train.shape[0] / folds / outcome.shape[0], folds);
        Vec largest = L::splat(0), driest = L::splat(L::infinity());
        for (const auto year : in_lanes<L>(outcome.shape[1])) {
            const Vec volume = magnitude(year.load(outcome.row(at.site)));
            largest = year.load(fold_train.row(at.site, at.fold)) ? larger(volume, largest) : largest;
            driest = year.load(train.row(c)) ? smaller(year.load(target.row(c)), driest) : driest;
        }
        const double ceiling = max_times_the_record * L::maximum(largest), least = smaller(-L::maximum(-driest), ceiling);
        const double floor = passed(c) + float32_margin * magnitude(passed(c)) - so_far(c);
        out(c, lowest) = has_fallen(c) ? -ceiling : floor;
        out(c, soft_zone) = has_fallen(c) ? 0.0 : larger(soft_share_of_lowest * (least - floor), 0.0);
        out(c, highest) = has_fallen(c) ? ceiling : larger(ceiling, floor);
        out(c, offset) = so_far(c);
    }
};

// Members are ranked by a counting sort of their levels, in which the lower number wins a tie.
struct OrderMembers {
    In<int, 2> first;          // (case, segment + 1)
    In<double, 2> intercept;   // (case, segment)
    In<double, 2> slope;       // (case, segment)
    In<double, 1> logit;       // (member + 8)
    int transform;
    In<double, 2> limits;      // (case, limit_fields)
    In<double, 2> errors;      // (case, year)
    In<double, 2> signs;       // (draw, year)
    In<int, 1> draw;           // (case)
    In<unsigned short, 3> year_weights;  // (tile, pair, member_tile): two years' bytes in each
    In<int, 1> slot;           // (case)
    Out<float, 2> members;     // (slots, member)
    Out<int, 2> scores;        // (worker, pair): two years' signed bytes in each
    Out<unsigned short, 3> levels;  // (worker, tile, member_tile)
    Out<int, 2> counts;        // (worker, level_count)
    Out<int, 2> turns;         // (worker, member)
    Out<float, 2> ascending;   // (worker, member + 8)

    static constexpr int member_tile = 64, level_count = 1024, level_shift = 5;
    static constexpr double error_norm = 60;

    template <class L>
    GPUENS_INLINE void run(int c, int worker) const {
        if (slot(c) < 0) return;
        const int size = members.shape[1];
        int *count = counts.row(worker), *turn = turns.row(worker);
        const unsigned short* level = levels.row(worker);
        for (int k = L::lane(); k < level_count; k += L::threads) count[k] = 0;
        score_errors<L>(c, scores.row(worker));
        evaluate_quantiles<L>(c, ascending.row(worker));
        L::synchronize();
        sum_scores<L>(worker);

        for (int start = 0; start < size; start += L::threads) {
            const int member = start + L::lane(), own = L::take_turn(count, level[member], member < size);
            if (member < size) turn[member] = own;
        }
        // Each level's count becomes the number of members in the levels below it.
        constexpr int share = level_count / L::threads;
        int* own = count + L::lane() * share;
        int total = 0;
        for (int k = 0; k < share; ++k) total += own[k];
        total = L::sum_before(total);
        for (int k = 0; k < share; ++k) total += own[k], own[k] = total - own[k];
        L::synchronize();

        const float* value = ascending.row(worker);
        float* out = members.row(slot(c));
        for (int member = L::lane(); member < size; member += L::threads) out[member] = value[count[level[member]] + turn[member]];
    }

    template <class L>
    GPUENS_INLINE void score_errors(int c, int* pairs) const {
        const int years = errors.shape[1];
        typename L::Vec squares = L::splat(0);
        for (const auto year : in_lanes<L>(years)) squares += squared(year.load(errors.row(c)));
        const double scale = error_norm / larger(L::sqrt(L::sum(squares)), 1e-150);
        const auto byte = [&](int year) GPUENS_INLINE_LAMBDA {
            const double score = year < years ? L::round(errors(c, year) * scale) * signs(draw(c), year) : 0.0;
            return magnitude(score) <= error_norm ? int(score) & 255 : 0;  // which a NaN is not
        };
        for (int pair = L::lane(); pair < scores.shape[1]; pair += L::threads) pairs[pair] = byte(2 * pair) | byte(2 * pair + 1) << 8;
    }

    // Lanes are members. A weight is a byte less 127.5.
    template <class L>
    GPUENS_INLINE void sum_scores(int worker) const {
        using Shorts = typename L::Shorts;
        constexpr int vectors = member_tile / L::short_width;
        const int pairs = scores.shape[1], *score = scores.row(worker);
        int total = 0;
        for (int pair = 0; pair < pairs; ++pair) total += (signed char)score[pair] + (signed char)(score[pair] >> 8);
        for (int tile = 0; tile < year_weights.shape[0]; ++tile) {
            const unsigned short* weights = year_weights.row(tile);
            Shorts sums[vectors];
            GPUENS_UNROLL
            for (int k = 0; k < vectors; ++k) sums[k] = L::splat_short(-(255 * total >> 1));
            for (int pair = 0; pair < pairs; ++pair) {
                GPUENS_UNROLL
                for (int k = 0; k < vectors; ++k)
                    sums[k] = L::add_byte_products(sums[k], weights + pair * member_tile + k * L::short_width, score[pair]);
            }
            GPUENS_UNROLL
            for (int k = 0; k < vectors; ++k) {
                const Shorts level = (sums[k] >> level_shift) + L::splat_short(level_count / 2);
                L::store_shorts(levels.row(worker, tile) + k * L::short_width,
                                smaller(larger(level, L::splat_short(0)), L::splat_short(level_count - 1)));
            }
        }
    }

    // Lanes are the ranks in one segment.
    template <class L>
    GPUENS_INLINE void evaluate_quantiles(int c, float* out) const {
        using Vec = typename L::Vec;
        const double floor = limits(c, lowest), zone = limits(c, soft_zone), ceiling = limits(c, highest), so_far = limits(c, offset);
        for (int segment = 0, start = 0, end = 0; segment < slope.shape[1]; ++segment, start = end) {
            end = larger(first(c, segment + 1), start);
            const double at_median = intercept(c, segment), rise = slope(c, segment);
            for (int rank = start; rank < end; rank += L::width) {
                Vec value = at_median + rise * L::load(logit.data + rank);
                if (transform == square_root) value *= magnitude(value);
                if (transform == logarithm) value = L::exp(value);
                const Vec shortfall = floor + zone - value;
                if (L::any(shortfall > 0))
                    value = shortfall > 0 ? floor + zone * zone / (shortfall > 0 ? zone + shortfall : L::splat(1)) : value;
                L::store_floats_ahead(out + rank, smaller(L::splat(ceiling), value) + so_far, end - rank);
            }
        }
    }
};

}  // namespace gpuens
