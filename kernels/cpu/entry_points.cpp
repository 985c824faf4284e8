// Loops over cases. Compiled once for each instruction set, named by GPUENS_INSTRUCTION_SET.
#include "entry_points.hpp"

#include "../adjustments.hpp"
#include "../best_days.hpp"
#include "../blend.hpp"
#include "../bootstrap.hpp"
#include "../disaggregation.hpp"
#include "../choices.hpp"
#include "../members.hpp"
#include "../mixtures.hpp"
#include "../ordered_product.hpp"
#include "../pcr.hpp"
#include "../readings.hpp"
#include "../reservoir.hpp"
#include "../quantiles.hpp"
#include "../region.hpp"
#include "../series.hpp"
#include "../station_checks.hpp"
#include "../station_index.hpp"
#include "../target.hpp"
#include "../zscore.hpp"
#include "exp_and_log.hpp"

namespace gpuens::GPUENS_INSTRUCTION_SET {

// In local_fits.cpp, which takes far longer to compile.
void local_fit(const FitArguments&, const Form&, Scratch, double* summary, double* estimates);
void select_models(const FitArguments&, const SelectionArguments&, Scratch);

namespace {

// Its own copy of the struct tells the compiler that no array's element is one of the fields.
template <class Kernel>
void run_items(const void* fields, int items) {
    Kernel kernel;
    __builtin_memcpy(&kernel, fields, sizeof kernel);
    for (int item = 0; item < items; ++item) kernel.template run<LanesWithFunctions>(item, 0);
}

#define GPUENS_KERNEL(name) {#name, sizeof(name), run_items<name>}
const KernelEntry kernels[] = {
    GPUENS_KERNEL(MarkReadings),
    GPUENS_KERNEL(MedianOfNeighbours),
    GPUENS_KERNEL(ReadOnEves),
    GPUENS_KERNEL(BalanceMonths),
    GPUENS_KERNEL(RankedNeighbours),
    GPUENS_KERNEL(SplitTotals),
    GPUENS_KERNEL(TrainingTargets),
    GPUENS_KERNEL(TransformTargets),
    GPUENS_KERNEL(ArrangeReadings),
    GPUENS_KERNEL(StationIndex),
    GPUENS_KERNEL(GatherSeries),
    GPUENS_KERNEL(CombinedIndex),
    GPUENS_KERNEL(ChooseCompleteCases),
    GPUENS_KERNEL(PackRows),
    GPUENS_KERNEL(StandardizePooled),
    GPUENS_KERNEL(SumProducts),
    GPUENS_KERNEL(PrepareSeries),
    GPUENS_KERNEL(AverageRegressions),
    GPUENS_KERNEL(AverageInRegion),
    GPUENS_KERNEL(CorrectByShortSeries),
    GPUENS_KERNEL(RefitCensored),
    GPUENS_KERNEL(SmoothResiduals),
    GPUENS_KERNEL(NearestResiduals),
    GPUENS_KERNEL(AllowedForms),
    GPUENS_KERNEL(PooledNormals),
    GPUENS_KERNEL(FillGaps),
    GPUENS_KERNEL(BestDays),
    GPUENS_KERNEL(IndexOfBestDays),
    GPUENS_KERNEL(IndexOfColumns),
    GPUENS_KERNEL(ChooseVariables),
    GPUENS_KERNEL(RegressOnComponents),
    GPUENS_KERNEL(ChosenFit),
    GPUENS_KERNEL(StudentsMixture),
    GPUENS_KERNEL(HasWeight),
    GPUENS_KERNEL(TrainingAnomalies),
    GPUENS_KERNEL(LeadingModels),
    GPUENS_KERNEL(WeightsBySeries),
    GPUENS_KERNEL(StationShares),
    GPUENS_KERNEL(MemberLimits),
    GPUENS_KERNEL(SmoothQuantiles),
    GPUENS_KERNEL(StepQuantiles),
    GPUENS_KERNEL(OrderMembers),
    {},
};

template <int ROWS>
void multiply_rows(const ProductArguments& product, int batch, int row) {
    for (; row + ROWS <= product.rows; row += ROWS)
        for (int column = 0; column < product.columns; column += Lanes::width)
            multiply_tile<Lanes, ROWS>(product, batch, row, column);
    if constexpr (ROWS > 1) multiply_rows<ROWS / 2>(product, batch, row);
}

void ordered_product(const ProductArguments& product) {
    for (int batch = 0; batch < product.batches; ++batch) multiply_rows<8>(product, batch, 0);
}

// The benchmark's measure of this core's peak. Returns the floating-point operations done.
double multiply_add_loop(long long repeats) {
    constexpr int chains = 10;
    volatile double opaque = 0.5;
    const Lanes::Vec factor = Lanes::splat(opaque);
    Lanes::Vec chain[chains];
    for (int i = 0; i < chains; ++i) chain[i] = Lanes::splat(opaque + i);
    for (long long repeat = 0; repeat < repeats; ++repeat)
        for (int i = 0; i < chains; ++i) chain[i] = Lanes::multiply_add(chain[i], factor, factor);
    for (int i = 0; i < chains; ++i) opaque = Lanes::sum(chain[i]);
    return 2.0 * chains * Lanes::width * repeats;
}

}  // namespace

extern const EntryPoints entry_points;
const EntryPoints entry_points{kernels, local_fit, select_models, ordered_product, multiply_add_loop};

}  // namespace gpuens::GPUENS_INSTRUCTION_SET
