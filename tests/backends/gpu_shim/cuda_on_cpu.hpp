// Just enough of CUDA to run a .cu file on the CPU, under the sanitizers.
//
// Each thread of a block is a fiber, and blocks run one after another. A fiber runs until it meets a
// barrier or a shuffle. Only barriers order memory, so ThreadSanitizer sees a race within a block
// wherever one is missing. Races between blocks are not seen.
#pragma once

#include <math.h>
#include <sanitizer/asan_interface.h>
#include <sanitizer/tsan_interface.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define __global__
#define __launch_bounds__(...)
#define __shared__ thread_local
#define GPUENS_CHECK(condition) ((condition) ? void() : shim::fail("an index is out of range"))
#define UNWATCHED __attribute__((no_sanitize("thread"), noinline))

#ifdef __SANITIZE_THREAD__
#define WITH_TSAN(statement) statement
#else
#define WITH_TSAN(statement)
#endif
#ifdef __SANITIZE_ADDRESS__
#define WITH_ASAN(statement) statement
#else
#define WITH_ASAN(statement)
#endif

constexpr size_t shared_memory_bytes = 48 << 10;
thread_local double shared_memory[shared_memory_bytes / 8];

namespace shim {

struct Barrier {
    int arrived;
    unsigned round;
    char order[2];  // addresses for ThreadSanitizer: a fast thread may be one round ahead
};

struct Fiber {
    ucontext_t context;
    char* stack;
    void* tsan;
    const Barrier* waits_on;
    unsigned waits_in_round;
    double offered[2];
};

constexpr int max_threads = 1024;
constexpr size_t stack_bytes = 256 << 10;
Fiber fibers[max_threads], scheduler;
Barrier team_barriers[max_threads], block_end;
const void* scheduler_stack;
size_t scheduler_stack_bytes;
unsigned running, block_index, block_size, grid_size;
void (*kernel_call)();

struct Index { unsigned x; };
UNWATCHED Index index_of(const unsigned& value) { return {value}; }

[[noreturn]] void fail(const char* why) {
    fprintf(stderr, "shim: %s\n", why);
    _Exit(3);
}

UNWATCHED void sleep_until_passed(const Barrier& barrier, unsigned round) {
    Fiber& self = fibers[running];
    self.waits_on = &barrier;
    self.waits_in_round = round;
    WITH_ASAN(void* fake_stack; __sanitizer_start_switch_fiber(&fake_stack, scheduler_stack, scheduler_stack_bytes));
    WITH_TSAN(__tsan_switch_to_fiber(scheduler.tsan, __tsan_switch_to_fiber_no_sync));
    swapcontext(&self.context, &scheduler.context);
    WITH_ASAN(__sanitizer_finish_switch_fiber(fake_stack, nullptr, nullptr));
}

UNWATCHED void wait(Barrier& barrier, int threads, [[maybe_unused]] bool orders_memory) {
    const unsigned round = barrier.round;
    WITH_TSAN(if (orders_memory) __tsan_release(&barrier.order[round % 2]));
    if (++barrier.arrived < threads) {
        sleep_until_passed(barrier, round);
    } else {
        barrier.arrived = 0;
        ++barrier.round;
    }
    WITH_TSAN(if (orders_memory) __tsan_acquire(&barrier.order[round % 2]));
}

UNWATCHED Barrier& team_barrier(unsigned mask) {
    if (!(mask >> running % 32 & 1)) fail("a thread is not in its own mask");
    return team_barriers[running / 32 * 32 + __builtin_ctz(mask)];
}

UNWATCHED double shuffle(unsigned mask, double value, int lane_xor) {
    Barrier& barrier = team_barrier(mask);
    const unsigned self = running, other = self ^ lane_xor, turn = barrier.round % 2;
    if (!(mask >> other % 32 & 1)) fail("a shuffle reads a thread outside its mask");
    fibers[self].offered[turn] = value;
    wait(barrier, __builtin_popcount(mask), false);
    return fibers[other].offered[turn];
}

UNWATCHED void run_thread() {
    WITH_ASAN(__sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_stack_bytes));
    for (;;) {
        WITH_TSAN(__tsan_acquire(&block_end.order[0]));
        kernel_call();
        WITH_TSAN(__tsan_release(&block_end.order[1]));
        sleep_until_passed(block_end, block_end.round);
    }
}

UNWATCHED void resume(unsigned thread) {
    Fiber& fiber = fibers[running = thread];
    if (!fiber.stack) {
        getcontext(&fiber.context);
        fiber.context.uc_stack = {fiber.stack = (char*)malloc(stack_bytes), 0, stack_bytes};
        makecontext(&fiber.context, run_thread, 0);
        WITH_TSAN(fiber.tsan = __tsan_create_fiber(0));
    }
    WITH_ASAN(void* fake_stack; __sanitizer_start_switch_fiber(&fake_stack, fiber.stack, stack_bytes));
    WITH_TSAN(__tsan_switch_to_fiber(fiber.tsan, __tsan_switch_to_fiber_no_sync));
    swapcontext(&scheduler.context, &fiber.context);
    WITH_ASAN(__sanitizer_finish_switch_fiber(fake_stack, nullptr, nullptr));
}

UNWATCHED void run_grid(unsigned blocks, unsigned threads, size_t shared_bytes, void (*call)()) {
    if (!blocks || !threads || threads > max_threads || shared_bytes > shared_memory_bytes)
        fail("a GPU would refuse this launch configuration");
    WITH_TSAN(scheduler.tsan = __tsan_get_current_fiber());
    grid_size = blocks, block_size = threads, kernel_call = call;
    ASAN_UNPOISON_MEMORY_REGION(shared_memory, shared_memory_bytes);
    ASAN_POISON_MEMORY_REGION((char*)shared_memory + shared_bytes, shared_memory_bytes - shared_bytes);
    for (block_index = 0; block_index < blocks; ++block_index) {
        memset(shared_memory, 0xFF, shared_bytes);  // NaN, so that reading it unwritten shows
        WITH_TSAN(__tsan_release(&block_end.order[0]));
        for (unsigned thread = 0; thread < threads; ++thread) fibers[thread].waits_on = nullptr;
        for (bool moved = true; moved;) {
            moved = false;
            for (unsigned thread = 0; thread < threads; ++thread) {
                const Fiber& fiber = fibers[thread];
                if (fiber.waits_on && fiber.waits_on->round == fiber.waits_in_round) continue;
                resume(thread);
                moved = true;
            }
        }
        for (unsigned thread = 0; thread < threads; ++thread)
            if (fibers[thread].waits_on != &block_end) fail("some threads never reach a barrier that others wait at");
        WITH_TSAN(__tsan_acquire(&block_end.order[1]));
    }
}

}  // namespace shim

#define threadIdx shim::index_of(shim::running)
#define blockIdx shim::index_of(shim::block_index)
#define blockDim shim::index_of(shim::block_size)
#define gridDim shim::index_of(shim::grid_size)

inline void __syncwarp(unsigned mask) { shim::wait(shim::team_barrier(mask), __builtin_popcount(mask), true); }

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int lane_xor) { return T(shim::shuffle(mask, value, lane_xor)); }

template <class T>
T __shfl_sync(unsigned mask, T value, int lane, int width = 32) {
    return __shfl_xor_sync(mask, value, (threadIdx.x ^ lane) % width);
}

inline long long __double_as_longlong(double value) { return __builtin_bit_cast(long long, value); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline unsigned __float_as_uint(float value) { return __builtin_bit_cast(unsigned, value); }
