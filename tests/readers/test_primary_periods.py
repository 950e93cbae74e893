import pandas as pd
import pytest

import torchcr as cr


def test_zeros_divide_histories_into_seasons_named_by_their_times(tmp_path):
    path = tmp_path / "study.inp"
    path.write_text("10011 2;\n01100 -1;\n")
    data = cr.read_captures(path, intervals="0,1,2.5,0")
    assert [(season.label, season.occasions) for season in data.seasons] == [
        ("1", ("1", "2")),
        ("2", ("1",)),
        ("4.5", ("1", "2")),
    ]
    assert [len(season.ids) for season in data.seasons] == [3, 1, 2]
    assert [int(season.lost.sum()) for season in data.seasons] == [0, 1, 0]
    assert set(data.seasons[2].ids) < set(data.seasons[0].ids)


def test_each_season_keeps_its_own_rows_of_the_occasions():
    captures = pd.DataFrame({"id": list("aabb"), "occasion": [1, 3, 2, 4], "mass": [1.0, 2.0, 3.0, 4.0]})
    occasions = pd.DataFrame({"occasion": [1, 2, 3, 4], "rain": [5, 6, 7, 8]})
    data = cr.read_captures(captures, occasions=occasions, intervals=[0, 1, 0])
    assert [list(values) for values in data.occasion_column("rain").values] == [[5, 6], [7, 8]]
    assert [list(values) for values in data.animal_column("mass").values] == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"intervals": "0,0"}, "Every one"), ({"intervals": "0,1", "season": "year"}, "Leave one out")],
)
def test_refused(options, message):
    with pytest.raises(cr.InputError, match=message):
        cr.read_captures(pd.DataFrame({"ch": ["101", "011"], "year": [1, 2]}), **options)
