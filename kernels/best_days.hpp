// The NRCS's daily predictors: short gaps are filled, and each fold picks each station's best day.
// gpuens/predictors/best_days.py states the same in NumPy.
#pragma once

#include "correlation.hpp"

namespace gpuens {

constexpr int days_in_year = 365, days_to_march = 151;  // of a water year with no leap day
constexpr int own_reading = 0, peak_to_date = 1;        // the kinds of reading
constexpr double max_missing_days = 8, censored_share_of_peak = 0.1, margin_for_rounding = 1 + 1e-9;

// Lanes are years.
struct FillGaps {
    In<double, 3> reported;         // (station, 366, year)
    In<bool, 1> is_leap;            // (year)
    int kind;                       // 2 to give the peak to date as well
    Out<double, 4> readings;        // (station, kind, 365, year)
    Out<double, 2> trainable_days;  // (station, year)
    Out<double, 2> total_bound;     // (station, 365)
    Out<double, 2> days_missed;     // (worker, year)

    template <class L>
    GPUENS_INLINE void run(int station, int worker) const {
        using Vec = typename L::Vec;
        const Vec zero = L::splat(0), one = L::splat(1), none = L::splat(L::nan());
        const int years = is_leap.shape[0];
        double *missed_so_far = days_missed.row(worker), *trainable = trainable_days.row(station);
        fill_row<L>(0, years, missed_so_far), fill_row<L>(0, years, trainable);
        for (int day = 0; day < days_in_year; ++day) {
            const double* usual = reported.row(station, day);
            const double* in_leap_year = reported.row(station, day + (day >= days_to_march));
            double *filled = readings.row(station, own_reading, day), *peak = readings.row(station, kind - 1, day);
            Vec total = zero;
            for (const auto year : in_lanes<L>(years)) {
                const Vec reading = year.load(is_leap.data) ? year.load(in_leap_year) : year.load(usual);
                const auto is_report = reading > -1e300;  // neither blank nor rejected
                const Vec missed = year.load(missed_so_far) + (is_report ? zero : one);
                const Vec latest = is_report ? reading : day ? year.load(filled - years) : zero;
                const auto is_known = missed <= max_missing_days;
                year.store(missed_so_far, missed);
                year.store(filled, is_known ? latest : none);
                if (kind > 1)
                    year.store(peak, is_known ? larger(day ? year.load(peak - years) : latest, latest) : none);
                total += is_known ? larger(latest, zero) : zero;

                // A year's days count from its first report, and a report after too many gaps cancels them.
                const Vec days = is_report | (year.load(trainable) > 0) ? L::splat(day + 1) : zero;
                year.store(trainable, is_known ? days : is_report ? zero : year.load(trainable));
            }
            const double of_all_years = L::sum(total);
            if (L::is_first()) total_bound(station, day) = margin_for_rounding * of_all_years;
        }
    }
};

// One station's days, as some of a site's folds see them. Lanes are folds, so a reading is loaded once for
// several of them. Every sum adds the years in order, and a held-out year adds zero.
//
// A year has readings up to some day, and none after. So the days fall into a few stretches, in each of
// which the same years have readings, and the sums that involve no reading are the same.
template <class L>
struct StationDays {
    using Vec = typename L::Vec;
    const double* readings;                  // (kind, day, year)
    bool has_peaks;                          // only snow has that second kind
    const double *trainable_days;            // (year)
    const double *total_bound;               // (day)
    const double *in_fold, *train, *target;  // (year, fold)
    int years, folds;
    Positions<L> fold;

    struct Stretch {
        int end;
        bool lacks_target;                // in a year that counts towards the normals
        Vec normal_years;                 // infinite if they are too few, so that the normals are 0
        Vec per_year, mean_y, squares_y;  // `squares_y` is about the mean, and 0 where r cannot be used
    };

    // A core sums several days of a stretch at once, to keep busy. A GPU has other threads for that, and
    // no registers to spare.
    static constexpr int days_at_once = sizeof(Vec) > sizeof(double) ? 4 : 1, normals_at_once = 2 * days_at_once;

    template <int DAYS>
    struct Block {
        int first;
        const double* day[DAYS];

        // If the stretch ends too soon, its last day is repeated.
        GPUENS_INLINE Block(const StationDays& days, int kind, int from, int end) : first(from) {
            GPUENS_UNROLL
            for (int d = 0; d < DAYS; ++d)
                day[d] = days.readings + (kind * days_in_year + smaller(first + d, end - 1)) * days.years;
        }
    };

    GPUENS_INLINE bool has(int year, int day) const { return trainable_days[year] > day; }
    GPUENS_INLINE Vec of(const double* by_year, int year) const { return fold.load(by_year + (long long)year * folds); }

    GPUENS_INLINE Stretch stretch_from(int day) const {
        const Vec zero = L::splat(0);
        double end = days_in_year;
        Vec normal_years = zero, n = zero, y = zero, yy = zero;
        GPUENS_UNROLL_IF(false)
        for (int year = 0; year < years; ++year) {
            if (!has(year, day)) continue;
            const Vec outcome = of(target, year);
            end = smaller(trainable_days[year], end);
            normal_years += of(in_fold, year), n += of(train, year), y += outcome;
            yy = L::multiply_add(outcome, outcome, yy);
        }
        const Vec per_year = 1 / larger(n, L::splat(1)), mean_y = y * per_year, squares_y = yy - y * mean_y;
        const auto is_usable = (n >= double(min_regression_years)) & (squares_y > negligible_variance * yy);
        normal_years = normal_years >= double(min_regression_years) ? normal_years : L::splat(L::infinity());
        return {int(end), L::any(is_usable & (n != normal_years)), normal_years, per_year, mean_y, is_usable ? squares_y : zero};
    }

    template <int DAYS>
    GPUENS_INLINE void add_up(const Block<DAYS>& days, Vec (&total)[DAYS]) const {
        GPUENS_UNROLL
        for (int d = 0; d < DAYS; ++d) total[d] = L::splat(0);
        GPUENS_UNROLL_IF(false)
        for (int year = 0; year < years; ++year) {
            if (!has(year, days.first)) continue;
            const Vec counts = of(in_fold, year);
            GPUENS_UNROLL
            for (int d = 0; d < DAYS; ++d) total[d] = L::multiply_add(counts, L::splat(days.day[d][year]), total[d]);
        }
    }

    template <int DAYS>
    GPUENS_INLINE Vec highest_normal(int kind, int day, const Stretch& stretch) const {
        Vec total[DAYS], highest = L::splat(0);
        add_up(Block<DAYS>(*this, kind, day, stretch.end), total);
        GPUENS_UNROLL
        for (int d = 0; d < DAYS; ++d) highest = larger(total[d], highest);
        return highest / stretch.normal_years;
    }

    // The first day from `day` on whose normal may reach `level` in some fold. This only saves work: the
    // days that it skips would change nothing.
    GPUENS_INLINE int first_to_reach(Vec level, int day, int end, const Stretch& stretch) const {
        const Vec needed = level * stretch.normal_years;
        while (day < end && !L::any(total_bound[day] >= needed)) ++day;
        return day;
    }

    // The normals below which a day's own reading, and its peak to date, are censored.
    GPUENS_INLINE void find_censoring_levels(Vec& of_day, Vec& of_peak) const {
        int likely = 0;  // starting near the highest normal lets most days be skipped
        GPUENS_UNROLL_IF(false)
        for (int day = 4; day < days_in_year; day += 4) likely = total_bound[day] > total_bound[likely] ? day : likely;
        of_day = highest_normal<1>(own_reading, likely, stretch_from(likely)), of_peak = L::splat(0);
        for (int first = 0; first < days_in_year;) {
            const Stretch stretch = stretch_from(first);
            for (int day = first; day < stretch.end; day += normals_at_once) {
                day = first_to_reach(of_day, day, stretch.end, stretch);
                if (day < stretch.end) of_day = larger(highest_normal<normals_at_once>(own_reading, day, stretch), of_day);
            }
            // A peak to date never falls, so its normal is highest at the end of a stretch.
            if (has_peaks) of_peak = larger(highest_normal<1>(peak_to_date, stretch.end - 1, stretch), of_peak);
            first = stretch.end;
        }
        of_day *= censored_share_of_peak, of_peak *= censored_share_of_peak;
    }

    // Each day's 1e9 r, rounded so that days with the same readings tie on every back end; 0 if censored.
    template <int DAYS>
    GPUENS_INLINE void score(const Block<DAYS>& days, const Stretch& stretch, Vec level, Vec (&scores)[DAYS]) const {
        const Vec zero = L::splat(0);
        Vec x[DAYS], xx[DAYS], xy[DAYS], total[DAYS];
        GPUENS_UNROLL
        for (int d = 0; d < DAYS; ++d) x[d] = xx[d] = xy[d] = zero;
        GPUENS_UNROLL_IF(false)
        for (int year = 0; year < years; ++year) {
            if (!has(year, days.first)) continue;
            const Vec counts = of(train, year), outcome = of(target, year);
            GPUENS_UNROLL
            for (int d = 0; d < DAYS; ++d) {
                const Vec reading = L::splat(days.day[d][year]) * counts;
                x[d] += reading;
                xx[d] = L::multiply_add(reading, reading, xx[d]);
                xy[d] = L::multiply_add(reading, outcome, xy[d]);
            }
        }
        GPUENS_UNROLL
        for (int d = 0; d < DAYS; ++d) total[d] = x[d];
        if (stretch.lacks_target) add_up(days, total);

        GPUENS_UNROLL
        for (int d = 0; d < DAYS; ++d) {
            const Vec squares_x = xx[d] - x[d] * (x[d] * stretch.per_year), both = squares_x * stretch.squares_y;
            const auto is_uncensored = total[d] / stretch.normal_years >= level;
            const auto is_defined = is_uncensored & (squares_x > negligible_variance * xx[d]) & (both > 0);
            const Vec r = (xy[d] - x[d] * stretch.mean_y) / L::sqrt(is_defined ? both : L::splat(1));
            scores[d] = is_defined ? (r * 1e9 + 0x1.8p52) - 0x1.8p52 : zero;  // a double that large is a whole number
        }
    }
};

struct BestDays {
    In<double, 4> readings;        // (station, kind, 365, year)
    In<double, 2> trainable_days;  // (station, year)
    In<double, 2> total_bound;     // (station, 365)
    In<int, 2> site_station;       // (site, slot)
    In<int, 1> days_over;          // (issue)
    In<bool, 2> has_new_target;    // (site, issue)
    In<double, 3> in_fold;         // (site, year, fold)
    In<double, 4> train;           // (site, issue, year, fold)
    In<double, 4> target;          // (site, issue, year, fold)
    int fold_group;
    Out<float, 4> out;             // (site, slot, issue, fold)

    static constexpr int folds_in_group = 8;

    template <class L>
    GPUENS_INLINE void run(int item, int) const {
        const int slots = site_station.shape[1], first = item % fold_group * folds_in_group;
        const int site = item / fold_group / slots, slot = item / fold_group % slots;
        for (int lane = 0; lane < folds_in_group && first + lane < in_fold.shape[2]; lane += L::width) {
            const Positions<L> fold{first + lane, in_fold.shape[2]};
            if (site_station(site, slot) >= 0) search<L>(site, slot, fold);
            else
                for (int issue = 0; issue < days_over.shape[0]; ++issue)
                    fold.store(out.row(site, slot, issue), L::splat(-1));
        }
    }

    template <class L>
    GPUENS_INLINE void search(int site, int slot, Positions<L> fold) const {
        using Vec = typename L::Vec;
        constexpr int at_once = StationDays<L>::days_at_once;
        const int station = site_station(site, slot);
        StationDays<L> days{readings.row(station), readings.shape[1] > 1,
                            trainable_days.row(station), total_bound.row(station),
                            in_fold.row(site), train.row(site, 0), target.row(site, 0),
                            in_fold.shape[1], in_fold.shape[2], fold};
        Vec level, peak_level, best_score{}, best_day{};
        days.find_censoring_levels(level, peak_level);

        typename StationDays<L>::Stretch stretch{};
        for (int issue = 0, day = 0; issue < days_over.shape[0]; ++issue) {
            if (has_new_target(site, issue)) {  // otherwise only the days since the issue before are searched
                days.train = train.row(site, issue), days.target = target.row(site, issue);
                day = stretch.end = 0, best_score = L::splat(0), best_day = L::splat(-1);
            }
            while (day < days_over(issue)) {
                if (day == stretch.end) stretch = days.stretch_from(day);
                const int end = smaller(stretch.end, days_over(issue));
                day = days.first_to_reach(level, day, end, stretch);
                if (day == end) continue;
                Vec scores[at_once];
                days.score({days, own_reading, day, end}, stretch, level, scores);
                GPUENS_UNROLL
                for (int d = 0; d < at_once; ++d) {  // the earlier day wins a tie, so a repeated one never does
                    best_day = scores[d] > best_score ? L::splat(day + d) : best_day;
                    best_score = larger(scores[d], best_score);
                }
                day = smaller(day + at_once, end);
            }
            Vec of_peak[1] = {L::splat(0)};
            if (days.has_peaks && day > 0) days.score({days, peak_to_date, day - 1, day}, stretch, peak_level, of_peak);
            const Vec row = of_peak[0] > best_score ? L::splat(days_in_year + day - 1) : best_day;
            fold.store(out.row(site, slot, issue), row);
        }
    }
};

}  // namespace gpuens
