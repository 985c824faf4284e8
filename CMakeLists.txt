cmake_minimum_required(VERSION 3.20...3.31)
project(gpuens LANGUAGES NONE)

# CuPy compiles these at run time.
install(DIRECTORY kernels/ DESTINATION gpuens/kernels PATTERN cpu EXCLUDE)

# Without a compiler the install must still succeed: the package then runs on NumPy.
include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  find_package(Python COMPONENTS Interpreter Development.Module)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC OR NOT Python_Development.Module_FOUND)
  message(WARNING "No GCC or Clang with Python headers: installing gpuens with its NumPy back end only.")
  return()
endif()

find_package(nanobind CONFIG REQUIRED)
nanobind_add_module(_gpuens_cpu NB_STATIC kernels/cpu/module.cpp)
install(TARGETS _gpuens_cpu LIBRARY DESTINATION .)

# Never -march=native: the machine that builds is seldom the machine that runs.
function(add_instruction_set name)
  add_library(${name} OBJECT kernels/cpu/entry_points.cpp kernels/cpu/local_fits.cpp)
  set_target_properties(${name} PROPERTIES
    CXX_STANDARD 17 POSITION_INDEPENDENT_CODE ON CXX_VISIBILITY_PRESET hidden)
  target_compile_definitions(${name} PRIVATE GPUENS_INSTRUCTION_SET=${name})
  target_compile_options(${name} PRIVATE -O3 -fno-math-errno -ffp-contract=fast -Wall -Wextra ${ARGN})
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # Unroll the loops over bases of up to 10 terms completely, so that their sums live in registers.
    # Fuse a multiply and an add alike inside a loop and after it, or padding could change a sum's bits.
    # GCC 12's own AVX-512 headers trip its warnings about uninitialized values.
    target_compile_options(${name} PRIVATE
      --param=max-completely-peel-times=10 --param=max-completely-peeled-insns=2000
      --param=sra-max-scalarization-size-Ospeed=8192 --param=avoid-fma-max-bits=0
      -Wno-uninitialized -Wno-maybe-uninitialized)
  else()
    # Masks are combined by & and |, which serve vectors and scalars alike.
    target_compile_options(${name} PRIVATE
      -Wno-bitwise-conditional-parentheses -Wno-bitwise-instead-of-logical)
  endif()
  target_link_libraries(_gpuens_cpu PRIVATE ${name})
endfunction()

add_instruction_set(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_instruction_set(avx2 -mavx2 -mfma)
  add_instruction_set(avx512 -mavx512f -mavx512dq -mavx512vl -mfma)
  target_compile_definitions(_gpuens_cpu PRIVATE GPUENS_X86_BUILDS)
endif()
