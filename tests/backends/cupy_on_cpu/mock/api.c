// The CUDA driver and runtime calls that CuPy makes, for a device shaped like an A100.
// Device memory is host memory, and every call has finished when it returns.
#define _GNU_SOURCE
#include "device.h"
#include <cuda_runtime_api.h>
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define CUDA_VERSION 12090
#define MAX_DEVICES 16
#define MULTIPROCESSORS 108
#define DEFAULT_SHARED (48 << 10)
#define OPT_IN_SHARED (163 << 10)
#define ALIGNMENT 512
#define MESSAGE_BYTES 1024

// The driver's numbers for its errors and for a kernel's attributes.
enum {
  INVALID_VALUE = 1,
  NO_DEVICE = 100,
  INVALID_PTX = 218,
  NOT_FOUND = 500,
  NOT_SUPPORTED = 801
};
enum { MAX_THREADS = 0, STATIC_SHARED = 1, MAX_DYNAMIC_SHARED = 8, SHARED_CARVEOUT = 9 };

// ---- Settings, the trace, and exclusive use ----

int sim_dry;
u64 sim_capacity;
static int device_count, trace_file = -1;
static const char *lock_folder;
static __thread int device;

// In Python. Returns the dlopen handle of the translated PTX, or else writes why not.
typedef void *LoadPtx(const char *ptx, char *error, size_t error_bytes);
static LoadPtx *load_ptx;

void sim_configure(const char *trace, int dry, u64 memory, int devices, const char *locks,
                   LoadPtx *loader) {
  if (trace)
    trace_file = open(trace, O_WRONLY | O_APPEND | O_CLOEXEC);
  sim_dry = dry;
  load_ptx = loader;
  sim_capacity = memory;
  device_count = devices;
  lock_folder = locks ? strdup(locks) : 0;
}

// One JSON object a line, in one write, so that several processes can share the file.
static void trace(const char *event, const char *format, ...) {
  if (trace_file < 0)
    return;
  char fields[4096], line[4200];
  va_list values;
  va_start(values, format);
  vsnprintf(fields, sizeof fields, format, values);
  va_end(values);
  int length = snprintf(line, sizeof line, "{\"pid\":%d,\"device\":%d,\"event\":\"%s\"%s%s}\n",
                        getpid(), device, event, *fields ? "," : "", fields);
  if (write(trace_file, line, length) != length)
    perror("cupy_on_cpu: cannot write the trace");
}

void sim_trace_library_call(const char *name) { trace("library", "\"name\":\"%s\"", name); }

__attribute__((destructor)) static void trace_exit(void) { trace("exit", ""); }

// In exclusive mode, a process holds a device's lock from its first use until it ends.
static int claim_device(void) {
  static int lock_files[MAX_DEVICES];
  static pthread_mutex_t claiming = PTHREAD_MUTEX_INITIALIZER;
  if (!lock_folder)
    return 1;
  pthread_mutex_lock(&claiming);
  if (!lock_files[device]) {
    char path[4096];
    snprintf(path, sizeof path, "%s/device-%d.lock", lock_folder, device);
    lock_files[device] = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0666);
  }
  pthread_mutex_unlock(&claiming);
  return lockf(lock_files[device], F_TLOCK, 0) == 0;
}

// Begins each call that needs a context. The driver's number for this error is the same.
#define USE_DEVICE()                                                                               \
  if (!claim_device())                                                                             \
  return cudaErrorDevicesUnavailable

// ---- Errors ----

static __thread char translation_error[MESSAGE_BYTES];

typedef struct {
  int code;
  const char *runtime_name, *driver_name, *text;
} Error;

static Error describe(int code) {
  const Error known[] = {
      {0, "cudaSuccess", "CUDA_SUCCESS", "no error"},
      {1, "cudaErrorInvalidValue", "CUDA_ERROR_INVALID_VALUE", "invalid argument"},
      {2, "cudaErrorMemoryAllocation", "CUDA_ERROR_OUT_OF_MEMORY", "out of memory"},
      {46, "cudaErrorDevicesUnavailable", "CUDA_ERROR_DEVICE_UNAVAILABLE",
       "CUDA-capable device(s) is/are busy or unavailable"},
      {101, "cudaErrorInvalidDevice", "CUDA_ERROR_INVALID_DEVICE", "invalid device ordinal"},
      {218, "cudaErrorInvalidPtx", "CUDA_ERROR_INVALID_PTX", translation_error},
      {400, "cudaErrorInvalidResourceHandle", "CUDA_ERROR_INVALID_HANDLE",
       "invalid resource handle"},
      {500, "cudaErrorSymbolNotFound", "CUDA_ERROR_NOT_FOUND", "named symbol not found"},
  };
  for (size_t i = 0; i < sizeof known / sizeof *known; i++)
    if (known[i].code == code)
      return known[i];
  return (Error){code, "cudaErrorNotSupported", "CUDA_ERROR_NOT_SUPPORTED",
                 "cupy_on_cpu does not provide this call"};
}

const char *cudaGetErrorName(cudaError_t code) { return describe(code).runtime_name; }
const char *cudaGetErrorString(cudaError_t code) { return describe(code).text; }
cudaError_t cudaGetLastError(void) { return cudaSuccess; }

int cuGetErrorName(int code, const char **name) {
  *name = describe(code).driver_name;
  return 0;
}

int cuGetErrorString(int code, const char **text) {
  *text = describe(code).text;
  return 0;
}

// A runtime call that this file lacks reaches NVIDIA's own runtime. These two make it give up.
int cuInit(unsigned flags) { return NO_DEVICE; }
int cuGetExportTable(const void **table, const void *id) { return NOT_SUPPORTED; }

// ---- Devices ----

#define ANSWER(out, value) (*(out) = (value), 0)

int cuDriverGetVersion(int *version) { return ANSWER(version, CUDA_VERSION); }
int cuCtxGetCurrent(void **context) { return ANSWER(context, (void *)(device + 1L)); }
int cuCtxGetDevice(int *number) { return ANSWER(number, device); }
cudaError_t cudaDriverGetVersion(int *version) { return ANSWER(version, CUDA_VERSION); }
cudaError_t cudaRuntimeGetVersion(int *version) { return ANSWER(version, CUDA_VERSION); }
cudaError_t cudaGetDevice(int *number) { return ANSWER(number, device); }
cudaError_t cudaGetDeviceCount(int *count) { return ANSWER(count, device_count); }
cudaError_t cudaDeviceCanAccessPeer(int *can, int from, int to) { return ANSWER(can, 0); }

cudaError_t cudaSetDevice(int number) {
  if (number < 0 || number >= device_count)
    return cudaErrorInvalidDevice;
  device = number;
  USE_DEVICE();
  return cudaSuccess;
}

cudaError_t cudaDeviceGetAttribute(int *value, enum cudaDeviceAttr attribute, int number) {
  static const int values[] = {
      [cudaDevAttrComputeCapabilityMajor] = 8,
      [cudaDevAttrMultiProcessorCount] = MULTIPROCESSORS,
      [cudaDevAttrWarpSize] = 32,
      [cudaDevAttrMaxThreadsPerBlock] = 1024,
      [cudaDevAttrMaxBlockDimX] = 1024,
      [cudaDevAttrMaxBlockDimY] = 1024,
      [cudaDevAttrMaxBlockDimZ] = 64,
      [cudaDevAttrMaxGridDimX] = INT32_MAX,
      [cudaDevAttrMaxGridDimY] = 65535,
      [cudaDevAttrMaxGridDimZ] = 65535,
      [cudaDevAttrMaxSharedMemoryPerBlock] = DEFAULT_SHARED,
      [cudaDevAttrMaxSharedMemoryPerBlockOptin] = OPT_IN_SHARED,
      [cudaDevAttrUnifiedAddressing] = 1,
  };
  return ANSWER(value, attribute < sizeof values / sizeof *values ? values[attribute] : 0);
}

#undef cudaGetDeviceProperties // the header renames it to the _v2 form; both are called
cudaError_t cudaGetDeviceProperties(struct cudaDeviceProp *properties, int number) {
  if (number < 0 || number >= device_count)
    return cudaErrorInvalidDevice;
  *properties = (struct cudaDeviceProp){
      .name = "PTX on a CPU",
      .major = 8,
      .totalGlobalMem = sim_capacity,
      .warpSize = 32,
      .multiProcessorCount = MULTIPROCESSORS,
      .maxThreadsPerBlock = 1024,
      .sharedMemPerBlock = DEFAULT_SHARED,
      .sharedMemPerBlockOptin = OPT_IN_SHARED,
      .computeMode = lock_folder ? cudaComputeModeExclusiveProcess : cudaComputeModeDefault,
  };
  return cudaSuccess;
}

cudaError_t cudaGetDeviceProperties_v2(struct cudaDeviceProp *properties, int number) {
  return cudaGetDeviceProperties(properties, number);
}

// ---- Modules and launches ----

int cuModuleLoadData(void **module, const char *ptx) {
  USE_DEVICE();
  *module = load_ptx(ptx, translation_error, MESSAGE_BYTES);
  return *module ? 0 : INVALID_PTX;
}

int cuModuleUnload(void *module) { return 0; }

int cuModuleGetFunction(void **kernel, void *module, const char *name) {
  char symbol[4096];
  snprintf(symbol, sizeof symbol, "kernel_%s", name);
  *kernel = dlsym(module, symbol);
  return *kernel ? 0 : NOT_FOUND;
}

int cuFuncGetAttribute(int *value, int attribute, Kernel *kernel) {
  return ANSWER(value, attribute == MAX_THREADS          ? kernel->max_threads
                       : attribute == STATIC_SHARED      ? kernel->static_shared
                       : attribute == MAX_DYNAMIC_SHARED ? kernel->max_dynamic_shared
                                                         : 0);
}

int cuFuncSetAttribute(Kernel *kernel, int attribute, int value) {
  if (attribute == SHARED_CARVEOUT)
    return 0;
  if (attribute != MAX_DYNAMIC_SHARED || value < 0 || value > OPT_IN_SHARED - kernel->static_shared)
    return INVALID_VALUE;
  kernel->max_dynamic_shared = value;
  return 0;
}

int cuLaunchKernel(Kernel *kernel, u32 grid_x, u32 grid_y, u32 grid_z, u32 block_x, u32 block_y,
                   u32 block_z, u32 dynamic_shared, void *stream, void **arguments, void **extra) {
  static pthread_mutex_t one_at_a_time = PTHREAD_MUTEX_INITIALIZER;
  USE_DEVICE();
  u64 blocks = (u64)grid_x * grid_y * grid_z, threads = (u64)block_x * block_y * block_z;
  if (!blocks || grid_x > INT32_MAX || grid_y > 65535 || grid_z > 65535 || !threads ||
      threads > kernel->max_threads || block_z > 64 ||
      (int64_t)dynamic_shared > kernel->max_dynamic_shared)
    return INVALID_VALUE;
  pthread_mutex_lock(&one_at_a_time);
  sim_counts = (Counts){0};
  if (!sim_dry)
    sim_launch(kernel, (Dim3){grid_x, grid_y, grid_z}, (Dim3){block_x, block_y, block_z},
               dynamic_shared, arguments);
  Counts counts = sim_counts;
  pthread_mutex_unlock(&one_at_a_time);
  trace("launch",
        "\"name\":\"%.2000s\",\"blocks\":%lu,\"threads\":%lu,\"dynamic_shared\":%u,\"stream\":%lu,"
        "\"instructions\":%lu,\"fp64\":%lu,\"global_bytes\":%lu,\"local_bytes\":%lu,"
        "\"shared_bytes\":%lu,\"generic_bytes\":%lu",
        kernel->name, blocks, threads, dynamic_shared, (u64)stream, counts.instructions,
        counts.fp64, counts.global_bytes, counts.local_bytes, counts.shared_bytes,
        counts.generic_bytes);
  return 0;
}

// ---- Memory ----

// Stands ALIGNMENT bytes before the memory that it describes.
typedef struct Allocation {
  struct Allocation *next;
  u64 bytes;
  int device;
} Allocation;

static Allocation *allocations;
static u64 used[MAX_DEVICES];
static pthread_mutex_t allocating = PTHREAD_MUTEX_INITIALIZER;

cudaError_t cudaMemGetInfo(size_t *free_bytes, size_t *total_bytes) {
  USE_DEVICE();
  *free_bytes = sim_capacity - used[device];
  return ANSWER(total_bytes, sim_capacity);
}

cudaError_t cudaMalloc(void **pointer, size_t bytes) {
  USE_DEVICE();
  pthread_mutex_lock(&allocating);
  int fits = bytes <= sim_capacity - used[device];
  Allocation *allocation = fits ? aligned_alloc(ALIGNMENT, ALIGNMENT + bytes) : 0;
  if (allocation) {
    *allocation = (Allocation){allocations, bytes, device};
    allocations = allocation;
    used[device] += bytes;
    trace("malloc", "\"bytes\":%lu", bytes);
  }
  pthread_mutex_unlock(&allocating);
  if (!allocation)
    return cudaErrorMemoryAllocation;
  *pointer = (char *)allocation + ALIGNMENT;
  if (!sim_dry)
    memset(*pointer, 0xff, bytes); // NaN until written
  return cudaSuccess;
}

cudaError_t cudaFree(void *pointer) {
  USE_DEVICE();
  pthread_mutex_lock(&allocating);
  Allocation **link = &allocations;
  while (*link && (char *)*link + ALIGNMENT != pointer)
    link = &(*link)->next;
  Allocation *allocation = *link;
  if (allocation) {
    *link = allocation->next;
    used[allocation->device] -= allocation->bytes;
    trace("free", "\"bytes\":%lu", allocation->bytes);
    free(allocation);
  }
  pthread_mutex_unlock(&allocating);
  return allocation || !pointer ? cudaSuccess : cudaErrorInvalidValue;
}

static int is_on_device(const void *pointer) {
  pthread_mutex_lock(&allocating);
  Allocation *allocation = allocations;
  while (allocation && (u64)pointer - ((u64)allocation + ALIGNMENT) >= allocation->bytes)
    allocation = allocation->next;
  pthread_mutex_unlock(&allocating);
  return allocation != 0;
}

cudaError_t cudaHostAlloc(void **pointer, size_t bytes, unsigned flags) {
  USE_DEVICE();
  trace("host_alloc", "\"bytes\":%lu", bytes);
  *pointer = aligned_alloc(ALIGNMENT, bytes);
  return *pointer ? cudaSuccess : cudaErrorMemoryAllocation;
}

cudaError_t cudaFreeHost(void *pointer) {
  free(pointer);
  return cudaSuccess;
}

cudaError_t cudaPointerGetAttributes(struct cudaPointerAttributes *out, const void *pointer) {
  return ANSWER(out, (struct cudaPointerAttributes){0});
}

static cudaError_t synchronize(const char *how) {
  USE_DEVICE();
  trace("sync", "\"how\":\"%s\"", how);
  return cudaSuccess;
}

cudaError_t cudaMemcpyAsync(void *to, const void *from, size_t bytes, enum cudaMemcpyKind kind,
                            cudaStream_t stream) {
  static const char *directions[] = {"host", "up", "down", "device"}; // by cudaMemcpyKind
  if (kind >= cudaMemcpyDefault)
    kind = is_on_device(to) + 2 * is_on_device(from);
  if (!sim_dry)
    memmove(to, from, bytes);
  else if (kind == cudaMemcpyDeviceToHost)
    memset(to, 0, bytes); // so that a dry run is repeatable
  trace("copy", "\"direction\":\"%s\",\"bytes\":%lu,\"stream\":%lu", directions[kind], bytes,
        (u64)stream);
  return cudaSuccess;
}

cudaError_t cudaMemcpy(void *to, const void *from, size_t bytes, enum cudaMemcpyKind kind) {
  cudaMemcpyAsync(to, from, bytes, kind, 0);
  return kind == cudaMemcpyDeviceToDevice ? cudaSuccess : synchronize("memcpy");
}

cudaError_t cudaMemsetAsync(void *to, int value, size_t bytes, cudaStream_t stream) {
  if (!sim_dry)
    memset(to, value, bytes);
  trace("memset", "\"bytes\":%lu,\"stream\":%lu", bytes, (u64)stream);
  return cudaSuccess;
}

cudaError_t cudaMemset(void *to, int value, size_t bytes) {
  return cudaMemsetAsync(to, value, bytes, 0);
}

// ---- Streams and events: distinct handles, with never any work pending ----

struct CUstream_st {
  unsigned flags;
  int priority;
};

struct CUevent_st {
  unsigned flags;
  int is_recorded;
};

static int is_built_in(cudaStream_t stream) { return stream <= cudaStreamPerThread; }

cudaError_t cudaStreamCreateWithPriority(cudaStream_t *stream, unsigned flags, int priority) {
  USE_DEVICE();
  *stream = malloc(sizeof **stream);
  **stream = (struct CUstream_st){flags, priority};
  trace("stream_create", "\"stream\":%lu", (u64)*stream);
  return cudaSuccess;
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t *stream, unsigned flags) {
  return cudaStreamCreateWithPriority(stream, flags, 0);
}

cudaError_t cudaStreamCreate(cudaStream_t *stream) { return cudaStreamCreateWithFlags(stream, 0); }

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  if (is_built_in(stream))
    return cudaErrorInvalidResourceHandle;
  free(stream);
  return cudaSuccess;
}

cudaError_t cudaStreamGetFlags(cudaStream_t stream, unsigned *flags) {
  return ANSWER(flags, is_built_in(stream) ? 0 : stream->flags);
}

cudaError_t cudaStreamGetPriority(cudaStream_t stream, int *priority) {
  return ANSWER(priority, is_built_in(stream) ? 0 : stream->priority);
}

cudaError_t cudaStreamIsCapturing(cudaStream_t stream, enum cudaStreamCaptureStatus *status) {
  return ANSWER(status, cudaStreamCaptureStatusNone);
}

cudaError_t cudaLaunchHostFunc(cudaStream_t stream, cudaHostFn_t function, void *argument) {
  function(argument);
  return cudaSuccess;
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t *event, unsigned flags) {
  USE_DEVICE();
  *event = malloc(sizeof **event);
  **event = (struct CUevent_st){flags, 0};
  return cudaSuccess;
}

cudaError_t cudaEventCreate(cudaEvent_t *event) { return cudaEventCreateWithFlags(event, 0); }

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  free(event);
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  event->is_recorded = 1;
  return cudaSuccess;
}

// Always zero: the time that a kernel takes here says nothing about a GPU.
cudaError_t cudaEventElapsedTime(float *milliseconds, cudaEvent_t start, cudaEvent_t end) {
  if (!start->is_recorded || !end->is_recorded ||
      (start->flags | end->flags) & cudaEventDisableTiming)
    return cudaErrorInvalidResourceHandle;
  return ANSWER(milliseconds, 0);
}

cudaError_t cudaEventQuery(cudaEvent_t event) { return cudaSuccess; }
cudaError_t cudaStreamQuery(cudaStream_t stream) { return cudaSuccess; }
cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned flags) {
  return cudaSuccess;
}
cudaError_t cudaEventSynchronize(cudaEvent_t event) { return synchronize("event"); }
cudaError_t cudaStreamSynchronize(cudaStream_t stream) { return synchronize("stream"); }
cudaError_t cudaDeviceSynchronize(void) { return synchronize("device"); }
