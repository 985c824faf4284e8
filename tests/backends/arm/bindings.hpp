// Stands in for nanobind, so that kernels/cpu/module.cpp compiles into a program with no Python.
//
// The program maps the file that its argument names, and prints the address and the name of its first
// build. Each line of input is then a call: a function's name and its arguments, in which an array is
// an address in that file, a type and a shape. The reply is a line with the error, or an empty one.
#pragma once

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <functional>
#include <iostream>
#include <map>
#include <optional>
#include <sstream>
#include <string>
#include <tuple>
#include <vector>

namespace nanobind {

template <int>
struct ndim {};
struct c_contig {};
namespace device { struct cpu {}; }
struct gil_scoped_release { ~gil_scoped_release() {} };
inline void set_leak_warnings(bool) {}

template <class T, class... Options>
struct ndarray {
    T* start;
    std::vector<size_t> lengths;

    T* data() const { return start; }
    T& operator()(size_t index) const { return start[index]; }
    size_t shape(size_t axis) const { return lengths.at(axis); }
    size_t size() const {
        size_t product = 1;
        for (const size_t length : lengths) product *= length;
        return product;
    }
};

struct bytes : ndarray<const char, ndim<1>> {
    const char* c_str() const { return start; }
};

template <class T>
void read(std::istream& words, T& value) { words >> value; }

template <class T, int DIMENSIONS, class... Options>
void read(std::istream& words, ndarray<T, ndim<DIMENSIONS>, Options...>& array) {
    size_t address, element_bytes;
    words >> address >> element_bytes;
    if (element_bytes != sizeof(T)) words.setstate(words.failbit);
    array = {reinterpret_cast<T*>(address), std::vector<size_t>(DIMENSIONS)};
    for (size_t& length : array.lengths) words >> length;
}

inline void read(std::istream& words, bytes& value) { read<const char, 1>(words, value); }

inline void read(std::istream& words, double& value) {  // >> would refuse "inf"
    std::string word;
    words >> word;
    value = std::stod(word);
}

template <class T>
void read(std::istream& words, std::optional<T>& value) {
    if ((words >> std::ws).peek() == 'N') words.ignore(4);  // None
    else read(words, value.emplace());
}

struct Module {
    std::map<std::string, std::function<void(std::istream&)>> functions;
    const void* build;
    std::string build_name;

    template <class Build>
    void def(const char*, std::vector<Build> (*runnable_builds)()) {
        static const Build first = runnable_builds().at(0);
        build = &first, build_name = first.name;
    }
};

template <class Build>
struct class_ {
    Module& module;
    class_(Module& module, const char*) : module(module) {}

    template <class... Parameters>
    class_& def(const char* name, void (*function)(const Build&, Parameters...)) {
        module.functions[name] = [function, &module = module](std::istream& words) {
            std::tuple<std::decay_t<Parameters>...> arguments;
            std::apply([&](auto&... argument) {
                (read(words, argument), ...);
                if (std::string rest; !words || words >> rest) throw std::invalid_argument("the arguments do not fit");
                function(*static_cast<const Build*>(module.build), argument...);
            }, arguments);
        };
        return *this;
    }

    // Only the benchmarks use the rest.
    template <class Other>
    class_& def(const char*, Other) { return *this; }
    template <class Field>
    class_& def_ro(const char*, Field) { return *this; }
};

inline void serve(const Module& module, const char* path) {
    const int file = open(path, O_RDWR);
    void* memory = mmap(nullptr, lseek(file, 0, SEEK_END), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    std::cout << reinterpret_cast<size_t>(memory) << ' ' << module.build_name << std::endl;
    for (std::string line, name; std::getline(std::cin, line); std::cout << std::endl) {
        std::istringstream words(line);
        words >> name;
        try {
            module.functions.at(name)(words);
        } catch (const std::exception& error) {
            std::cout << error.what();
        }
    }
}

}  // namespace nanobind

#define NB_MODULE(name, variable)              \
    static void define(nanobind::Module&);     \
    int main(int, char** arguments) {          \
        nanobind::Module module;               \
        define(module);                        \
        nanobind::serve(module, arguments[1]); \
    }                                          \
    static void define(nanobind::Module& variable)
