"""Every public function, class and method explains itself in help(), with an example that runs."""

import dataclasses
import doctest
import inspect
import re

import griffe
import pytest

import gpuens

STARTS_A_SERVER = {"serve", "submit"}
# A module's path, an object's address, or the inside of a type alias.
ILLEGIBLE = re.compile(r"[a-z_]+\.[a-z_]+\.\w+|typing\.|<\w|Annotated\[|ForwardRef")


def public_objects():
    for name in gpuens.__all__:
        yield name, (value := getattr(gpuens, name))
        if inspect.isclass(value):
            for key, member in vars(value).items():
                if inspect.isfunction(member) and not key.startswith("_"):
                    yield f"{name}.{key}", member


PUBLIC = dict(public_objects())
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
DATACLASSES = [name for name, value in PUBLIC.items() if dataclasses.is_dataclass(value)]


def sections(name):
    """Parse a docstring as the manual does, and map each kind of section to its content."""
    docstring = griffe.Docstring(PUBLIC[name].__doc__ or "")
    return {part.kind.value: part.value for part in docstring.parse("numpy", warnings=False)}


def described(name, section):
    entries = sections(name).get(section, ())
    return {entry.name.lstrip("*") for entry in entries if entry.description.strip()}


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_a_summary_and_the_sections_that_apply(name):
    value, expected = PUBLIC[name], {"text", "examples"}
    if name in FUNCTIONS:
        if inspect.signature(value).return_annotation not in (None, "None"):
            expected.add("returns")
        if "." not in name:
            expected.add("raises")
    assert expected - sections(name).keys() == set()
    assert inspect.getdoc(value).partition("\n\n")[0].endswith(".")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_its_parameters_are_described_and_no_others(name):
    parameters = inspect.signature(PUBLIC[name]).parameters.keys() - {"self"}
    assert described(name, "parameters") == parameters


@pytest.mark.parametrize("name", DATACLASSES)
def test_its_attributes_are_described(name):
    attributes = {field.name for field in dataclasses.fields(PUBLIC[name])}
    for key, member in vars(PUBLIC[name]).items():
        if isinstance(member, property) and not (member.__doc__ or key.startswith("_")):
            attributes.add(key)
    assert attributes - described(name, "attributes") == set()


@pytest.mark.parametrize("name", FUNCTIONS + DATACLASSES)
def test_its_signature_prints_legibly(name):
    assert ILLEGIBLE.findall(str(inspect.signature(PUBLIC[name]))) == []


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.slow) if n in STARTS_A_SERVER else n for n in PUBLIC],
)
def test_its_example_runs_in_an_empty_folder(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    failed, attempted = runner.run(example, out=report.append)
    assert not failed, "".join(report)
    assert attempted, "It has no example."
