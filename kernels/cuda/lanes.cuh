// A GPU's lanes: a team of WIDTH neighbouring threads of one warp, each holding a scalar.
//
// A team does what one SIMD vector does on the CPU. Teams of 8 keep a warp full on records of about
// 40 years, where a whole warp for each fit would idle a third of its threads.
#pragma once

#include "../arguments.hpp"
#include "../portable.hpp"

namespace gpuens {

template <class REAL, int WIDTH>
struct Team {
    static_assert(WIDTH < 32 && 32 % WIDTH == 0, "teams must tile a warp");
    static constexpr int width = WIDTH;
    static constexpr bool has_cache = false;     // computing again is quicker than a copy in local memory
    static constexpr int running_sum_terms = 4;  // the most whose sums fit 255 registers
    static constexpr int registers = 127, longest_run = 1;

    using Real = REAL;
    using Vec = REAL;
    using Mask = bool;
    using Word = unsigned long long;
    using Key = unsigned long long;

    static GPUENS_INLINE int lane() { return threadIdx.x % WIDTH; }
    static GPUENS_INLINE int index_in_block() { return threadIdx.x / WIDTH; }
    static GPUENS_INLINE long long index_in_grid() { return (long long)blockIdx.x * (blockDim.x / WIDTH) + index_in_block(); }
    static GPUENS_INLINE unsigned int members() { return ((1u << WIDTH) - 1) << (threadIdx.x % 32 - lane()); }
    static GPUENS_INLINE bool is_first() { return lane() == 0; }

    static GPUENS_INLINE void synchronize() {
        if constexpr (WIDTH > 1) __syncwarp(members());
    }

    // Every thread gets the same bits, since each pairwise addition commutes.
    static GPUENS_INLINE Real sum(Real value) {
        GPUENS_UNROLL
        for (int step = WIDTH / 2; step > 0; step /= 2) value += __shfl_xor_sync(members(), value, step);
        return value;
    }

    static GPUENS_INLINE Real maximum(Real value) {
        GPUENS_UNROLL
        for (int step = WIDTH / 2; step > 0; step /= 2) {
            const Real other = __shfl_xor_sync(members(), value, step);
            value = other > value ? other : value;
        }
        return value;
    }

    // Threads may branch apart, so none needs to ask the others.
    static GPUENS_INLINE bool any(bool condition) { return condition; }

    static GPUENS_INLINE Real splat(Real value) { return value; }
    static GPUENS_INLINE Real keep(bool where, Real value) { return where ? value : Real(0); }
    static GPUENS_INLINE Real position() { return Real(lane()); }

    static GPUENS_INLINE Real load(const Real* from) { return from[lane()]; }
    static GPUENS_INLINE void store(Real* to, Real value) { to[lane()] = value; }
    static GPUENS_INLINE Real load_first(const double* from, int count) { return lane() < count ? Real(from[lane()]) : Real(0); }

    static GPUENS_INLINE void store_first(double* to, Real value, int count) {
        if (lane() < count) to[lane()] = value;
    }

    static GPUENS_INLINE void store_floats(float* to, Real value, int count) {
        if (lane() < count) to[lane()] = float(value);
    }

    static GPUENS_INLINE bool load_flags(const bool* from, int count) { return lane() < count && from[lane()]; }

    static GPUENS_INLINE void store_flags(bool* to, bool flag, int count) {
        if (lane() < count) to[lane()] = flag;
    }

    static GPUENS_INLINE void store_floats_ahead(float* to, Real value, int count) { store_floats(to, value, count); }

    static constexpr int threads = WIDTH, short_width = WIDTH;

    // The sum of the earlier threads' values.
    static GPUENS_INLINE int sum_before(int value) {
        int total = 0;
        GPUENS_UNROLL
        for (int step = 1; step < WIDTH; ++step) {
            const int other = __shfl_xor_sync(members(), value, step);
            if ((lane() ^ step) < lane()) total += other;
        }
        return total;
    }

    // counts[key]++, as if the active threads did it one after another.
    static GPUENS_INLINE int take_turn(int* counts, int key, bool active) {
        int before = 0, alike = 1;
        GPUENS_UNROLL
        for (int step = 1; step < WIDTH; ++step) {
            const bool same = __shfl_xor_sync(members(), active ? key : -1, step) == key;
            alike += same, before += same && (lane() ^ step) < lane();
        }
        const int turn = active ? counts[key] : 0;
        synchronize();
        if (active && before == 0) counts[key] = turn + alike;
        synchronize();
        return turn + before;
    }

    using Shorts = int;
    static GPUENS_INLINE int splat_short(int value) { return value; }
    static GPUENS_INLINE void store_shorts(unsigned short* to, int value) { to[lane()] = (unsigned short)value; }

    static GPUENS_INLINE int add_byte_products(int total, const unsigned short* from, int factors) {
        const int pair = from[lane()];
        return short(total + (pair & 255) * (signed char)factors + (pair >> 8) * (signed char)(factors >> 8));
    }

    static GPUENS_INLINE void store_lane(double* to, Real value, int chosen) {
        if (lane() == chosen) *to = value;
    }

    static constexpr Key index_mask = (1ull << index_bits) - 1;

    // Non-negative floats order as their bits do, and integers compare at full rate on every GPU.
    static GPUENS_INLINE Key make_key(double distance2, int row) { return (Key(__double_as_longlong(distance2)) & ~index_mask) | row; }
    static GPUENS_INLINE Key make_key(float distance2, int row) { return Key(__float_as_uint(distance2)) << 32 | row; }
    static GPUENS_INLINE Key last_key() { return ~Key(0); }
    static GPUENS_INLINE Real look_up(const Real* table, int, const Key* key) { return table[*key & index_mask]; }

    static GPUENS_INLINE void order(Key& low, Key& high) {
        const Key a = low, b = high;
        low = a < b ? a : b, high = a < b ? b : a;
    }

    static GPUENS_INLINE Real infinity() { return Real(__longlong_as_double(0x7FF0000000000000ll)); }
    static GPUENS_INLINE double nan() { return __longlong_as_double(0x7FF8000000000000ll); }
    static GPUENS_INLINE double round(double value) { return ::rint(value); }
    static GPUENS_INLINE double floor(double value) { return ::floor(value); }
    static GPUENS_INLINE double pow(double base, double power) { return ::exp(power * ::log(base)); }
    static GPUENS_INLINE double sqrt(double value) { return ::sqrt(value); }
    static GPUENS_INLINE float sqrt(float value) { return ::sqrtf(value); }
    static GPUENS_INLINE double log(double value) { return ::log(value); }
    static GPUENS_INLINE double exp(double value) { return ::exp(value < -700 ? -700 : value > 700 ? 700 : value); }
    static GPUENS_INLINE double multiply_add(double a, double b, double c) { return ::fma(a, b, c); }
};

}  // namespace gpuens
