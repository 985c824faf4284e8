// The CPU's lanes: a SIMD vector of doubles, as wide as this translation unit's instruction set.
#pragma once

#if defined(__x86_64__)
#include <immintrin.h>
#endif

#include "../arguments.hpp"
#include "../portable.hpp"

// A namespace for each instruction set keeps the linker from merging wide code into the baseline.
namespace gpuens::GPUENS_INSTRUCTION_SET {

struct Lanes {
#if defined(__AVX512F__)
    static constexpr int width = 8;
#elif defined(__AVX2__)
    static constexpr int width = 4;
#else
    static constexpr int width = 2;
#endif
    static constexpr bool has_cache = true;  // a store and a load cost less than computing again
    static constexpr int running_sum_terms = 15;
    static constexpr int registers = width == 8 ? 32 : 16, longest_run = 3;

    using Real = double;
    typedef double Vec __attribute__((vector_size(8 * width)));
    typedef float Floats __attribute__((vector_size(4 * width)));
    typedef unsigned long long Word __attribute__((vector_size(8 * width)));
    using Mask = decltype(Vec{} < Vec{});
#if defined(__AVX512F__)
    using Key = Mask;  // integers order as non-negative doubles do, and compare faster here
#else
    using Key = Vec;
#endif

    static GPUENS_INLINE Vec splat(double value) { return value - Vec{}; }
    static GPUENS_INLINE Vec keep(Mask where, Vec value) { return (Vec)((Mask)value & where); }  // zero elsewhere
    static GPUENS_INLINE bool is_first() { return true; }
    static GPUENS_INLINE void synchronize() {}
    static GPUENS_INLINE double infinity() { return __builtin_inf(); }
    static GPUENS_INLINE double nan() { return __builtin_nan(""); }
    static GPUENS_INLINE double round(double value) { return __builtin_rint(value); }  // a half goes to the even
    static GPUENS_INLINE double sqrt(double value) { return __builtin_sqrt(value); }
    static GPUENS_INLINE double floor(double value) { return __builtin_floor(value); }
    static GPUENS_INLINE double pow(double base, double power) { return __builtin_pow(base, power); }

    static GPUENS_INLINE Word word_position() {
        Word result{};
        for (int lane = 0; lane < width; ++lane) result[lane] = lane;
        return result;
    }

    static GPUENS_INLINE Vec position() { return low_half_as_real(word_position()); }

    static GPUENS_INLINE Vec load(const double* from) {
        Vec result;
        __builtin_memcpy(&result, from, sizeof result);
        return result;
    }

    static GPUENS_INLINE void store(double* to, Vec value) { __builtin_memcpy(to, &value, sizeof value); }
    static GPUENS_INLINE void store_lane(double* to, Vec value, int lane) { *to = value[lane]; }

    // The first `count` lanes only; the others read as zero. `count` may be below 0 or above the width.
    static GPUENS_INLINE Vec load_first(const double* from, int count) {
        if (count >= width) return load(from);
#if defined(__AVX512F__)
        return _mm512_maskz_loadu_pd(count > 0 ? (1u << count) - 1 : 0, from);
#elif defined(__AVX2__)
        return _mm256_maskload_pd(from, (__m256i)(position() < double(count)));
#else
        return Vec{count > 0 ? *from : 0.0, 0.0};
#endif
    }

    static GPUENS_INLINE void store_first(double* to, Vec value, int count) {
        if (count >= width) return store(to, value);
#if defined(__AVX512F__)
        _mm512_mask_storeu_pd(to, count > 0 ? (1u << count) - 1 : 0, value);
#else
        for (int lane = 0; lane < width - 1; ++lane)
            if (lane < count) to[lane] = value[lane];
#endif
    }

    static GPUENS_INLINE void store_floats(float* to, Vec value, int count) {
        const Floats rounded = __builtin_convertvector(value, Floats);
        if (count >= width) return void(__builtin_memcpy(to, &rounded, sizeof rounded));
        for (int lane = 0; lane < width - 1; ++lane)
            if (lane < count) to[lane] = rounded[lane];
    }

    // Every lane takes all of the flags' bytes, and keeps its own.
    static GPUENS_INLINE Mask load_flags(const bool* from, int count) {
        unsigned long long bytes = 0;
        if (count >= width) __builtin_memcpy(&bytes, from, width);
        else for (int lane = 0; lane < width - 1; ++lane) bytes |= (unsigned long long)(lane < count && from[lane]) << 8 * lane;
        const Word own = (Word{} + 1) << 8 * word_position();
        return (bytes & own) == own;
    }

    static GPUENS_INLINE void store_flags(bool* to, Mask flags, int count) {
        for (int lane = 0; lane < width; ++lane)
            if (lane < count) to[lane] = flags[lane];
    }

    // It may also write to the rest of a vector's width, which must be there, and be written later.
    static GPUENS_INLINE void store_floats_ahead(float* to, Vec value, int) { store_floats(to, value, width); }

    // Work that has no use for vectors is shared among a GPU team's threads. Here there is one.
    static constexpr int threads = 1;
    static GPUENS_INLINE int lane() { return 0; }
    static GPUENS_INLINE int sum_before(int) { return 0; }
    static GPUENS_INLINE int take_turn(int* counts, int key, bool) { return counts[key]++; }

    static constexpr int short_width = width == 2 ? 8 : 16;
    typedef short Shorts __attribute__((vector_size(2 * short_width)));
    typedef unsigned short Pairs __attribute__((vector_size(2 * short_width)));

    static GPUENS_INLINE Shorts splat_short(int value) { return short(value) - Shorts{}; }
    static GPUENS_INLINE void store_shorts(unsigned short* to, Shorts value) { __builtin_memcpy(to, &value, sizeof value); }

    // Adds each pair's two unsigned bytes times the two signed bytes of `factors`, modulo 2^16.
    static GPUENS_INLINE Shorts add_byte_products(Shorts total, const unsigned short* from, int factors) {
        Pairs pairs;
        __builtin_memcpy(&pairs, from, sizeof pairs);
#if defined(__AVX2__)
        return (Shorts)((Pairs)total + (Pairs)_mm256_maddubs_epi16((__m256i)pairs, _mm256_set1_epi16(short(factors))));
#else
        const unsigned short low = (signed char)factors, high = (signed char)(factors >> 8);
        return (Shorts)((Pairs)total + (pairs & 255) * low + (pairs >> 8) * high);
#endif
    }

    // Halves are added, then quarters, and so on, so that rotating the lanes changes no bit.
    static GPUENS_INLINE double sum(Vec value) {
        if constexpr (width == 2) return value[0] + value[1];
        const auto pair = [=](int lane) { return value[lane] + value[lane + width / 2]; };
        if constexpr (width == 4) return pair(0) + pair(1);
        else return (pair(0) + pair(2)) + (pair(1) + pair(3));
    }

    static GPUENS_INLINE double maximum(Vec value) {
        double result = value[0];
        for (int lane = 1; lane < width; ++lane) result = value[lane] > result ? value[lane] : result;
        return result;
    }

    template <class Comparison>
    static GPUENS_INLINE bool any(Comparison mask) {
#if defined(__AVX512F__)
        return _mm512_movepi64_mask((__m512i)mask);
#elif defined(__AVX2__)
        return _mm256_movemask_pd((__m256d)mask);
#else
        return mask[0] | mask[1];
#endif
    }

    // Spelt out, since a compiler may fuse one loop's multiply and add but not another's.
    static GPUENS_INLINE Vec multiply_add(Vec a, Vec b, Vec c) {
#if defined(__AVX512F__)
        return _mm512_fmadd_pd(a, b, c);
#elif defined(__AVX2__)
        return _mm256_fmadd_pd(a, b, c);
#elif defined(__FP_FAST_FMA) || defined(__aarch64__)
        return Vec{__builtin_fma(a[0], b[0], c[0]), __builtin_fma(a[1], b[1], c[1])};
#else
        return a * b + c;
#endif
    }

    static GPUENS_INLINE Vec sqrt(Vec value) {
#if defined(__AVX512F__)
        return _mm512_sqrt_pd(value);
#elif defined(__AVX2__)
        return _mm256_sqrt_pd(value);
#else
        return Vec{__builtin_sqrt(value[0]), __builtin_sqrt(value[1])};
#endif
    }

    static constexpr unsigned long long index_mask = (1ull << index_bits) - 1;

    // The tiny addend keeps a key of distance zero from being subnormal.
    static GPUENS_INLINE Key make_key(Vec distance2, int row) {
        return (Key)(((Word)(distance2 + 1e-300) & ~index_mask) | (unsigned long long)row);
    }

    static GPUENS_INLINE Key last_key() { return (Key)splat(infinity()); }

    // GCC takes seconds to find these instructions in a sorting network's hundreds of comparisons.
    static GPUENS_INLINE void order(Key& low, Key& high) {
        const Key a = low, b = high;
#if defined(__AVX512F__)
        low = (Key)_mm512_min_epi64((__m512i)a, (__m512i)b), high = (Key)_mm512_max_epi64((__m512i)a, (__m512i)b);
#elif defined(__AVX2__)
        low = _mm256_min_pd(a, b), high = _mm256_max_pd(a, b);
#elif defined(__x86_64__)
        low = _mm_min_pd(a, b), high = _mm_max_pd(a, b);
#else
        low = a < b ? a : b, high = a < b ? b : a;
#endif
    }

    // The entry that each lane's key names, of a table that is padded to a multiple of 16.
    static GPUENS_INLINE Vec look_up(const double* table, [[maybe_unused]] int count, const Key* key) {
#if defined(__AVX512F__)
        const Word row = (Word)*key & index_mask;
        if (count > 64) return _mm512_i64gather_pd((__m512i)row, table, 8);
        // A few permutes cost a fraction of one gather.
        Vec result = _mm512_permutex2var_pd(load(table), (__m512i)row, load(table + 8));
        for (int first = 16; first < 64; first += 16) {
            if (first >= count) break;
            const Vec part = _mm512_permutex2var_pd(load(table + first), (__m512i)row, load(table + first + 8));
            result = row >= (unsigned long long)first ? part : result;
        }
        return result;
#else
        Vec result{};
        for (int lane = 0; lane < width; ++lane) {
            unsigned long long bits;  // read from memory, which is cheaper than taking a register apart
            __builtin_memcpy(&bits, reinterpret_cast<const double*>(key) + lane, sizeof bits);
            result[lane] = table[bits & index_mask];
        }
        return result;
#endif
    }

    // An integer placed in the mantissa of 2^52 reads as 2^52 plus itself.
    static GPUENS_INLINE Vec low_half_as_real(Word word) {
        return (Vec)((word & 0xFFFFFFFFull) | 0x4330000000000000ull) - 0x1p52;
    }
};

}  // namespace gpuens::GPUENS_INSTRUCTION_SET
