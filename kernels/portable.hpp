// What lets one header compile as CPU SIMD code and as CUDA device code.
//
// The headers in this folder use no standard library, because NVRTC has none. Each function is a
// template on a lane type `L` (cpu/lanes.hpp, cuda/lanes.cuh): `L::width` lanes run in step, and
// `L::Vec` holds a value for each. That is a SIMD vector on the CPU, and one thread's scalar on a GPU.
#pragma once

#define GPUENS_PRAGMA(text) _Pragma(#text)

#ifdef __CUDACC__
#define GPUENS_INLINE __device__ __forceinline__
#define GPUENS_OUTLINE __device__ __noinline__
#define GPUENS_CONSTEXPR __device__ constexpr
#define GPUENS_UNROLL GPUENS_PRAGMA(unroll)
#define GPUENS_UNROLL_LONG GPUENS_UNROLL
#define GPUENS_UNROLL_IF(condition) GPUENS_PRAGMA(unroll((condition) ? 64 : 1))
#define GPUENS_ROLLED GPUENS_PRAGMA(unroll 1)  // a loop whose unrolling would spill a GPU's registers
#else
#define GPUENS_INLINE inline __attribute__((always_inline))
#define GPUENS_OUTLINE __attribute__((noinline))
#define GPUENS_CONSTEXPR constexpr
#define GPUENS_UNROLL GPUENS_PRAGMA(GCC unroll 64)
#define GPUENS_UNROLL_LONG GPUENS_PRAGMA(GCC unroll 512)
// GCC's pragma takes no template argument; CMakeLists.txt sets its unrolling limits instead.
#define GPUENS_UNROLL_IF(condition)
#define GPUENS_ROLLED
#endif

// The tests' sanitizer builds define this, to check every index of an Array.
#ifndef GPUENS_CHECK
#define GPUENS_CHECK(condition)
#endif

#define GPUENS_INLINE_LAMBDA __attribute__((always_inline))
