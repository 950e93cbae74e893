import numpy as np
import pandas as pd
import pytest

from torchcr.errors import InputError
from torchcr.readers.read import read_captures


def study(values, ids="abcdefgh", **options):
    frame = pd.DataFrame({"id": list(ids[: len(values)]), "time": range(len(values)), "mass": values})
    return read_captures(frame, **options)


@pytest.mark.parametrize(
    ("texts", "options", "expected"),
    [
        (["1,5", "2.5", "ND", "unknown"], {}, [1.5, 2.5, np.nan, np.nan]),
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1,234", "987.5"], {}, [1234, 987.5]),
        (["1.234,5", "1.300"], {}, [1234.5, 1300]),
        (["1,234", "987"], {"decimal": "."}, [1234, 987]),
        (["1,234", "987"], {"decimal": ","}, [1.234, 987]),
        (["1.234", "987"], {"decimal": ","}, [1234, 987]),
        (["−1e2", "１２", "1 200"], {}, [-100, 12, 1200]),
        (["3", "x", "-999"], {"missing": ["X", "-999"]}, [3, np.nan, np.nan]),
    ],
)
def test_numbers(texts, options, expected):
    np.testing.assert_array_equal(study(texts, **options).animal_column("mass").values[0], expected)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["12g", "13 g", "12.5"], "row 1.*'12g'"),
        (["3", "4", "x"], "row 3.*'x' is not a number"),
        (["3", "inf"], "row 2"),
        (["1,234", "987"], "--decimal"),
    ],
)
def test_only_a_column_that_is_used_can_stop_anything(texts, message):
    data = study(texts)
    assert data.to_frame()["mass"].tolist() == texts
    with pytest.raises(InputError, match=message):
        data.animal_column("mass")


def test_a_fault_in_a_row_that_is_left_out_stops_nothing():
    assert study(["3", "4", "x"], where={"id": ["a", "b"]}).animal_column("mass").values[0].tolist() == [3, 4]


def test_changes_means_within_an_animal():
    assert study([1.0, np.nan, 2.0], ids="aaa").animal_column("mass").changes
    assert not study([1.0, np.nan, 1.0, 2.0], ids="aaab").animal_column("mass").changes
    assert not study(["M", "F"], ids="aa").animal_column("mass").changes


def test_equal_repeats_do_not_make_a_change():
    frame = pd.DataFrame({"id": "a", "time": [1, 1, 1, 2], "mass": 0.1})
    assert not read_captures(frame).animal_column("mass").changes


def test_numbers_as_categories():
    column = study(["10", "2", "2.0", ""]).animal_column("mass", categorical=True)
    assert column.levels == ("2", "10")
    np.testing.assert_array_equal(column.values[0], [1, 0, 0, np.nan])


@pytest.mark.parametrize(
    ("texts", "ids", "phrases"),
    [
        (["F", "F", "f", "M"], "abcd", ("row 3", "taken as 'F'")),
        (["F", "M", "Male"], "abc", ("row 2", "'Male'", "two categories")),
        (["F", "M", "M"], "aba", ("row 3", "animal 'a'", "row 1")),
        (["3.1", "3.4", "3.3", "35", "3.0", "3.6"], "abcdef", ("row 4", "far from the usual")),
        (["1", "0", "-999", "2", "0"], "abcde", ("row 3", "far from the usual")),
    ],
)
def test_near_misses(texts, ids, phrases):
    (note,) = study(texts, ids).animal_column("mass").notes
    assert all(phrase in note for phrase in phrases)


def test_skewed_counts_are_not_near_misses():
    assert study([1, 1, 1, 2, 1, 8, 2]).animal_column("mass").notes == ()


def test_names_are_matched_loosely_and_misspellings_get_a_suggestion():
    data = study([1, 2])
    assert data.animal_column("Mass").name == "mass"
    with pytest.raises(InputError, match="Did you mean 'mass'"):
        data.animal_column("maas")


def test_a_measurement_that_is_seldom_taken_is_still_a_number():
    with pytest.raises(InputError, match="'x' is not a number"):
        study([*"xxxxxx", 1, 2, 3, 4, 5], ids="abcdefghijk").animal_column("mass")
