// Runs launches of one kernel, ENTRY in SOURCE, as they arrive on standard input.
//
// A launch is its grid, block and shared sizes and its number of arguments; then for each argument a
// type code, a size and its bytes. The reply is the bytes of every array. Each array has an allocation
// of exactly its size, so AddressSanitizer sees any index that is out of range.
#include <tuple>
#include <type_traits>
#include <vector>

#include "cuda_on_cpu.hpp"

#include SOURCE

namespace {

struct Buffer { void* data; size_t bytes; };
std::vector<Buffer> arrays;

long long read_number() {
    long long number;
    if (fread(&number, sizeof number, 1, stdin) != 1) _Exit(0);
    return number;
}

template <class Parameter>
Parameter read_argument() {
    using Element = std::remove_cv_t<std::remove_pointer_t<Parameter>>;
    const char kind = std::is_floating_point_v<Element> ? 'f' : std::is_same_v<Element, bool> ? 'b'
                      : std::is_signed_v<Element> ? 'i' : 'u';
    if (read_number() != (std::is_pointer_v<Parameter> << 16 | kind << 8 | (int)sizeof(Element)))
        shim::fail("an argument's type is not its parameter's");
    const size_t bytes = read_number();
    Parameter argument;
    void* target = &argument;
    if constexpr (std::is_pointer_v<Parameter>) {
        argument = static_cast<Parameter>(target = malloc(bytes));
        arrays.push_back({target, bytes});
    }
    if (fread(target, 1, bytes, stdin) != bytes) shim::fail("a launch was cut short");
    return argument;
}

template <class... Parameters>
void serve(void (*)(Parameters...)) {
    static std::tuple<Parameters...> arguments;
    for (;;) {
        const long long blocks = read_number(), threads = read_number(), shared_bytes = read_number();
        if (read_number() != sizeof...(Parameters)) shim::fail("the number of arguments is wrong");
        arguments = std::tuple<Parameters...>{read_argument<Parameters>()...};
        shim::run_grid(blocks, threads, shared_bytes, [] { std::apply(ENTRY, arguments); });
        fputc('.', stdout);
        for (const Buffer& array : arrays) {
            fwrite(array.data, 1, array.bytes, stdout);
            free(array.data);
        }
        arrays.clear();
        fflush(stdout);
    }
}

}  // namespace

int main() { serve(ENTRY); }
