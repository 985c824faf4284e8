// Each case's target: the outcome, less what has passed of it. Lanes are years.
// gpuens/predictors/target.py states the same in NumPy.
#pragma once

#include "correlation.hpp"
#include "elementary.hpp"

namespace gpuens {

struct TrainingTargets {
    In<double, 2> outcome;       // (site, year)
    In<bool, 3> fold_train;      // (site, fold, year)
    In<int, 2> fold_year;        // (site, fold)
    In<bool, 2> season_open;     // (site, issue)
    In<bool, 2> month_over;      // (site, issue)
    In<bool, 3> months_due;      // (site, issue, month)
    In<double, 3> monthly;       // (site, month, year)
    In<double, 3> gauged_total;  // (gauge, cutoff, year); a gauge for each site, or none at all
    In<int, 3> cutoff;           // (gauge, issue, year)
    In<double, 3> at_least;      // (gauge, issue, year)
    In<double, 2> agrees;        // (gauge, year)
    int cases;
    Out<bool, 2> train;          // (case, year)
    Out<double, 2> target;       // (case, year)
    Out<int, 1> training_size;   // (case)
    Out<double, 1> so_far;       // (case)
    Out<double, 1> passed;       // (case)
    Out<bool, 1> has_months_off;  // (case)
    Out<bool, 1> has_fallen;     // (case)

    static constexpr double min_years = 15, min_share_in_agreement = 0.8, min_years_compared = 3;
    static constexpr double rounding = 1e-9, agreement = 0.02;

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        const CasePlace at(c, season_open.shape[1], fold_year.shape[1]);
        take_off_months<L>(c, at);
        if (agrees.shape[0]) take_off_days<L>(c, at);
        const bool* may_train = fold_train.row(at.site, at.fold);
        int size = 0;
        for (int year = 0; year < outcome.shape[1]; ++year) {
            const bool is_trained = season_open(at.site, at.issue) & may_train[year] & is_present(target(c, year));
            train(c, year) = is_trained, size += is_trained;
            if (!is_trained) target(c, year) = 0;
        }
        training_size(c) = size;
    }

    template <class L>
    GPUENS_INLINE void take_off_months(int c, CasePlace at) const {
        using Vec = typename L::Vec;
        const Vec zero = L::splat(0);
        const int months = monthly.shape[1], years = outcome.shape[1], now = fold_year(at.site, at.fold);
        const bool* may_train = fold_train.row(at.site, at.fold);
        int taken = 0;  // a bit for each month
        so_far(c) = passed(c) = 0;
        for (int month = 0; month < months; ++month) {
            const double* volume = monthly.row(at.site, month);
            if (!months_due(at.site, at.issue, month) || !is_present(volume[now])) continue;
            passed(c) += volume[now];
            if (count_present<L>(volume, may_train, years) >= min_years) taken |= 1 << month, so_far(c) += volume[now];
        }
        bool fell = false;
        for (const auto year : in_lanes<L>(years)) {
            const Vec whole = year.load(outcome.row(at.site));
            Vec taken_off = zero, known = zero, lowest = whole;
            for (int month = 0; month < months; ++month) {
                const Vec volume = year.load(monthly.row(at.site, month));
                lowest = smaller(volume, lowest);
                if (months_due(at.site, at.issue, month)) known += is_present(volume) ? volume : zero;
                if (taken >> month & 1) taken_off += volume;
            }
            fell |= L::any(year.load(may_train) & (lowest < 0) & (whole < known));
            const Vec to_come = whole - taken_off;
            year.store(target.row(c), magnitude(to_come) < rounding * magnitude(whole) ? zero : to_come);
        }
        has_months_off(c) = taken, has_fallen(c) = fell;
    }

    template <class L>
    GPUENS_INLINE void take_off_days(int c, CasePlace at) const {
        using Vec = typename L::Vec;
        const Vec zero = L::splat(0), one = L::splat(1);
        const int years = outcome.shape[1], now = fold_year(at.site, at.fold);
        const bool* may_train = fold_train.row(at.site, at.fold);
        const double *agreed = agrees.row(at.site), *total = gauged_total.row(at.site, cutoff(at.site, at.issue, now));
        Vec trained = zero, agreeing = zero;
        for (const auto year : in_lanes<L>(years)) {
            trained += year.load(may_train) ? one : zero;
            agreeing += year.load(may_train) & (year.load(agreed) == 1) ? one : zero;
        }
        const double compared = count_present<L>(agreed, may_train, years);
        if (compared < min_years_compared || L::sum(agreeing) < min_share_in_agreement * compared) return;
        passed(c) = larger(passed(c), at_least(at.site, at.issue, now));
        const double needed = smaller(min_years, min_share_in_agreement * L::sum(trained));
        if (count_present<L>(total, may_train, years) < needed || !is_present(total[now])) return;

        bool fell = false;
        for (const auto year : in_lanes<L>(years)) {
            const Vec whole = year.load(outcome.row(at.site)), size = magnitude(whole), rest = whole - year.load(total);
            const Vec to_come = (rest < rounding * size) & (rest > -agreement * size) ? zero : rest;
            fell |= L::any(year.load(may_train) & (to_come < 0) & (year.load(agreed) == 1));
            year.store(target.row(c), to_come);
        }
        so_far(c) = total[now], has_months_off(c) = month_over(at.site, at.issue), has_fallen(c) = fell;
    }
};

struct TransformTargets {
    In<double, 2> target;  // (case, year)
    In<bool, 2> train;     // (case, year)
    In<int, 1> training_size;  // (case)
    int transform;
    Out<double, 2> out;    // (case, year)

    static constexpr double log_floor = 0.01;

    template <class L>
    GPUENS_INLINE void run(int c, int) const {
        const int years = target.shape[1];
        if (transform == square_root) {
            for (const auto year : in_lanes<L>(years)) year.store(out.row(c), signed_root<L>(year.load(target.row(c))));
            return;
        }
        typename L::Vec total = L::splat(0);
        for (const auto year : in_lanes<L>(years)) total += magnitude(year.load(target.row(c)));
        const double floor = log_floor * L::sum(total) / larger(training_size(c), 1) + 1e-300;
        for (const auto year : in_lanes<L>(years)) {
            const typename L::Vec logged = L::log(larger(year.load(target.row(c)), L::splat(floor)));
            year.store(out.row(c), year.load(train.row(c)) ? logged : L::splat(0));
        }
    }
};

}  // namespace gpuens
