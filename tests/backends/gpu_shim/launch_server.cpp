// Runs launches of the kernels in SOURCE, which ENTRIES lists, as they arrive on standard input.
//
// A launch is its kernel's place in that list and its number of arguments; for each argument a type
// code, a size and its bytes; and its grid, block and shared sizes. The reply is, for each array,
// whether the kernel may write to it and if so its bytes. Each array has an allocation of exactly its
// size, so AddressSanitizer sees any index that is out of range.
#include <type_traits>

#include "cuda_on_cpu.hpp"

#include SOURCE

namespace {

struct Argument {
    void* data;
    size_t bytes;
    bool is_array, is_written;
};

constexpr int max_arguments = 128;
Argument arguments[max_arguments];
int argument_count;

long long read_number() {
    long long number;
    if (fread(&number, sizeof number, 1, stdin) != 1) _Exit(0);
    return number;
}

void read_argument(int type_code, bool is_array, bool is_written) {
    if (read_number() != (is_array << 16 | type_code)) shim::fail("an argument's type is not its parameter's");
    const size_t bytes = read_number();
    void* data = malloc(bytes);
    if (fread(data, 1, bytes, stdin) != bytes) shim::fail("a launch was cut short");
    arguments[argument_count++] = {data, bytes, is_array, is_written};
}

template <class Parameter>
Parameter parameter() {
    using Element = std::remove_pointer_t<Parameter>;
    constexpr bool is_array = std::is_pointer_v<Parameter>;
    const char kind = std::is_floating_point_v<Element> ? 'f' : std::is_same_v<const Element, const bool> ? 'b'
                      : std::is_signed_v<Element> ? 'i' : 'u';
    read_argument(kind << 8 | sizeof(Element), is_array, !std::is_const_v<Element>);
    void* data = arguments[argument_count - 1].data;
    if constexpr (is_array) return static_cast<Parameter>(data);
    else return *static_cast<Parameter*>(data);
}

// Braces read the parameters in order, as a function's call would not.
template <class... Parameters>
struct Launch {
    Launch(void (*kernel)(Parameters...), Parameters... values) {
        const long long blocks = read_number(), threads = read_number(), shared_bytes = read_number();
        const auto call = [&] { kernel(values...); };
        static decltype(&call) current;
        current = &call;
        shim::run_grid(blocks, threads, shared_bytes, [] { (*current)(); });
    }
};

template <class... Parameters>
void launch(void (*kernel)(Parameters...)) {
    static_assert(sizeof...(Parameters) <= max_arguments);
    if (read_number() != sizeof...(Parameters)) shim::fail("the number of arguments is wrong");
    Launch<Parameters...>{kernel, parameter<Parameters>()...};
}

template <class... Kernels>
void serve(Kernels... kernels) {
    for (;;) {
        long long place = read_number();
        argument_count = 0;
        ((place-- ? void() : launch(kernels)), ...);
        for (int k = 0; k < argument_count; ++k) {
            const Argument& argument = arguments[k];
            if (argument.is_array) fputc(argument.is_written, stdout);
            if (argument.is_array && argument.is_written) fwrite(argument.data, 1, argument.bytes, stdout);
            free(argument.data);
        }
        fflush(stdout);
    }
}

}  // namespace

int main() { serve(ENTRIES); }
