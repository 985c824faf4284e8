import pytest

from gpuens import InputError
from gpuens.data.option_lists import parse_list, parse_numbers, parse_years


def test_lists_are_split_at_commas_and_ranges_include_both_ends():
    assert parse_list(" a, b,") == ["a", "b"]
    assert parse_numbers("--box", "1, 2.5", float, 2) == (1.0, 2.5)
    assert parse_years("2004-2006, 2015,1990:1990") == [2004, 2005, 2006, 2015, 1990]


def test_an_option_that_is_left_out_stays_none():
    assert parse_list(None) is parse_numbers("--box", None, float) is parse_years(None) is None


@pytest.mark.parametrize("text", ["1", "1,2,3", "1,x"])
def test_the_wrong_count_or_a_word_is_not_a_pair_of_numbers(text):
    with pytest.raises(InputError, match=f"--size: '{text}' is not a list of 2 numbers"):
        parse_numbers("--size", text, float, 2)


@pytest.mark.parametrize("text", ["2010-2009", "04", "2004-", "last"])
def test_a_backward_range_or_a_word_is_not_a_year(text):
    with pytest.raises(InputError, match=f"'{text}' is not a year"):
        parse_years(text)
