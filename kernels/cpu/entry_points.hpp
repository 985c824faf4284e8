// What each instruction set's build offers the Python module.
#pragma once

#include "../arguments.hpp"

namespace gpuens {

struct SelectionArguments {
    const Form* forms;
    const bool* allowed;  // (cases, form_count)
    int form_count;
    double tolerance;
    double* summary;  // (cases, candidates, summary_fields)
    double* weight;   // (cases, candidates)
    double* average;  // (cases, rows), or null
};

// The caller owns all memory, so no standard-library code is ever built with wide instructions.
// Each buffer is 64-byte aligned, and sized for `rows` rounded up to a multiple of 16.
struct Scratch {
    static constexpr int neighbour_bytes = 64 * 49, span_bytes = 64 * 176;  // for the largest basis, in the widest lanes
    double* staged;     // max_predictors + 1 columns
    void* keys;         // 64 bytes a row
    void* neighbours;   // neighbour_bytes a row
    void* moments;      // span_bytes a span
    double* estimates;  // (candidates, rows), when averaging
};

// A kernel of arrays.hpp. Python packs its struct.
struct KernelEntry {
    const char* name;
    unsigned long bytes;
    void (*run)(const void* fields, int items);
};

struct EntryPoints {
    const KernelEntry* kernels;  // the last has no name
    void (*local_fit)(const FitArguments&, const Form&, Scratch, double* summary, double* estimates);
    void (*select_models)(const FitArguments&, const SelectionArguments&, Scratch);
    void (*ordered_product)(const ProductArguments&);
    double (*multiply_add_loop)(long long repeats);
};

}  // namespace gpuens
