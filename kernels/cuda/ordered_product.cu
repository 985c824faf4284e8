// One thread computes BUILD_ROWS rows of one column, so neighbouring threads read and write side by side.
#include "../ordered_product.hpp"
#include "lanes.cuh"

extern "C" __global__ void ordered_product(const double* left, const double* right, double* out, int batches, int rows,
                                           int inner, int columns) {
    using L = gpuens::Team<double, 1>;
    const int tiles = (rows + BUILD_ROWS - 1) / BUILD_ROWS;
    const long long thread = L::index_in_grid(), batch = thread / columns / tiles;
    if (batch >= batches) return;
    const int column = thread % columns, first = thread / columns % tiles * BUILD_ROWS;
    const gpuens::ProductArguments product{left, right, out, batches, rows, inner, columns};
    if (first + BUILD_ROWS <= rows) gpuens::multiply_tile<L, BUILD_ROWS>(product, batch, first, column);
    else for (int row = first; row < rows; ++row) gpuens::multiply_tile<L, 1>(product, batch, row, column);
}
