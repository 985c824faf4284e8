// One team builds one element's index for one case.
#include "../station_index.hpp"
#include "lanes.cuh"

extern "C" __global__ void station_index(const double* by_station, const double* by_year, const double* prior,
                                         const bool* train, const double* target, const int* year, double* out,
                                         double* weight, double* terms, int groups, int folds, int elements,
                                         int stations, int years, int power) {
    using L = gpuens::Team<double, 8>;
    const long long team = L::index_in_grid();
    if (team >= (long long)groups * folds * elements) return;
    gpuens::build_index<L>({by_station, by_year, prior, train, target, year, out, weight, groups, folds, elements, stations, years, power},
                           team / elements, team % elements, terms + team * 2 * stations);
}
