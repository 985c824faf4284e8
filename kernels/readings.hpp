// What a station read on the eve of each issue date.
#pragma once

#include "arrays.hpp"

namespace gpuens {

struct ReadOnEves {
    In<double, 3> swe;        // (day, station, year), or no days
    In<double, 3> precip;     // the same
    In<int, 1> stations;      // (chosen)
    In<int, 1> elements;      // (element)
    In<int, 2> days_over;     // (issue, year), ascending
    In<int, 2> month_starts;  // (issue, year)
    In<int, 1> to_april;      // (year)
    Out<double, 4> out;       // (chosen, issue, element, year)

    static constexpr int MAX_AGE_DAYS = 8;
    enum Element { SWE, PRECIP, PEAK, FROM_APRIL, FROM_MONTH, ELEMENTS };

    // The latest recent reading before the day `end`. A negative one was rejected by quality control.
    template <class L>
    GPUENS_INLINE static double latest(const In<double, 3>& daily, int end, int station, int year) {
        if (daily.shape[0])
            for (int day = end - 1; day >= larger(end - MAX_AGE_DAYS, 0); --day)
                if (const double reading = daily(day, station, year); is_present(reading))
                    return reading < 0 ? L::nan() : reading;
        return L::nan();
    }

    template <class L>
    GPUENS_INLINE void run(int item, int) const {
        const int chosen = item / out.shape[3], year = item % out.shape[3], station = stations(chosen);
        const int april = to_april(year);
        const double april_swe = latest<L>(swe, april, station, year);
        const double april_precip = latest<L>(precip, april, station, year);
        double peak = L::nan(), month_swe = 0, month_precip = 0;
        bool is_rejected = false;
        int days_searched = 0, month_start = -1;
        for (int issue = 0; issue < out.shape[1]; ++issue) {
            const int end = days_over(issue, year);
            double value[ELEMENTS] = {latest<L>(swe, end, station, year), latest<L>(precip, end, station, year),
                                      L::nan(), L::nan(), L::nan()};
            if (end > april && swe.shape[0])
                for (; days_searched < end; ++days_searched)
                    if (const double reading = swe(days_searched, station, year); is_present(reading))
                        peak = larger(peak, reading), is_rejected = reading < 0;
            if (end > april && !is_rejected) {
                if (is_present(april_swe)) value[PEAK] = peak;
                if (month_start != month_starts(issue, year)) {
                    month_start = month_starts(issue, year);
                    month_swe = latest<L>(swe, month_start, station, year);
                    month_precip = latest<L>(precip, month_start, station, year);
                }
                value[FROM_APRIL] = april_swe + (value[PRECIP] - april_precip);
                value[FROM_MONTH] = month_swe + (value[PRECIP] - month_precip);
            }
            for (int element = 0; element < out.shape[2]; ++element)
                out(chosen, issue, element, year) = value[elements(element)];
        }
    }
};

}  // namespace gpuens
