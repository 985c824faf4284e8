import pytest

from gpuens.errors import (
    InputError,
    describe_error,
    format_bytes,
    format_count,
    format_list,
    require_extra,
    suggestion,
)


def test_an_error_is_described_on_one_line_with_its_type_unless_it_is_ours():
    assert describe_error(InputError("no such\n  site")) == "no such site"
    assert describe_error(OSError("disk full")) == "OSError: disk full"


def test_a_long_list_is_cut_short_with_a_count():
    assert format_list("abc", 3) == "a, b, c"
    assert format_list(range(1202), 2) == "0, 1 and 1,200 more"


def test_a_suggestion_ignores_case_and_otherwise_lists_the_choices():
    assert suggestion("SWE_APR", ["precip", "Swe_Apr1"]) == "Did you mean 'Swe_Apr1'?"
    assert "precip, swe" in suggestion("zzz", ["precip", "swe"])


def test_counts_and_sizes_read_as_english():
    assert [format_count(n, "site") for n in (0, 1, 1200)] == ["0 sites", "1 site", "1,200 sites"]
    assert [format_bytes(size) for size in (3 * 2**19, 2**30)] == ["1.5 MB", "1.0 GB"]


def test_a_missing_extra_is_named_with_the_command_that_installs_it():
    require_extra("report", "A plot", "numpy")
    with pytest.raises(InputError, match=r'A plot needs .* pip install "gpuens\[report\]"'):
        require_extra("report", "A plot", "numpy", "no_such_module")
