"""A kernel's struct against its NumPy function. The cpu back end fills it by position."""

import re

import pytest

from gpuens.backends.cuda_kernels import C_TYPES, kernel_folder
from tests.backends.declared import DECLARATIONS, KERNELS

FOLDER = kernel_folder().parent


def fields_of(struct, source):
    """List the (type, name) of a C++ struct's data members, with no spaces in the types."""
    source = re.sub(r"//.*", "", source)
    depth, outermost = 0, ""
    for character in source[source.index(f"struct {struct} {{") :]:
        depth += (character == "{") - (character == "}")
        if character == "}" and not depth:
            break
        if depth == 1 and character != "{":
            outermost += character.replace("}", ";")  # a function's body ends its statement
    fields = []
    for statement in map(str.strip, re.sub(r"\b(public|private):", "", outermost).split(";")):
        if statement and not re.match(r"(static|using|enum|struct|template)\b|[^(]*\(", statement):
            kind, names = re.fullmatch(r"(\w+<.*>|\w+)\s+(.*)", statement, re.S).groups()
            fields += [(kind.replace(" ", ""), name.strip()) for name in names.split(",")]
    return fields


def type_of(field):
    element = C_TYPES[field.dtype.name].replace(" ", "")
    if not field.dimensions:
        return element
    return f"{'Out' if field.is_written else 'In'}<{element},{len(field.dimensions)}>"


def test_the_fields_of_a_struct_are_read():
    source = """struct Other { int no; };
    struct Wanted {
        static constexpr int limit = 3;
        In<unsigned short, 2> a, b;  // (case; year)
        template <class L> void run(int c, int) const { if (c) { int local; } }
        bool late;
    };"""
    array = "In<unsignedshort,2>"
    assert fields_of("Wanted", source) == [(array, "a"), (array, "b"), ("bool", "late")]


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_a_struct_has_its_functions_fields_in_order(kernel):
    found = fields_of(kernel.struct, (FOLDER / kernel.header).read_text("utf-8"))
    assert found == [(type_of(field), field.name) for field in kernel.fields]


def test_no_two_kernels_share_a_name():
    assert len(KERNELS) == sum(DECLARATIONS.values())


@pytest.mark.skipif(not (FOLDER / "cpu").is_dir(), reason="a wheel lacks the CPU's source")
def test_the_cpu_lists_every_kernel_once():
    source = "".join(file.read_text("utf-8") for file in (FOLDER / "cpu").glob("*.cpp"))
    listed = re.findall(r"GPUENS_KERNEL\(([A-Z]\w*)\)", source)
    assert sorted(listed) == sorted(kernel.struct for kernel in KERNELS.values())
