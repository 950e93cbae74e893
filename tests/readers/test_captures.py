import csv

import numpy as np
import pandas as pd
import pytest

from torchcr.data.export import write_csv
from torchcr.data.marray import m_array
from torchcr.data.season import Kind
from torchcr.data.store import load_captures
from torchcr.errors import InputError
from torchcr.readers.build import with_animals
from torchcr.readers.read import read_captures, read_occasions


@pytest.fixture
def data(write):
    return read_captures(
        write("id,ch,lost,<b>mass\na,1201,1,3\nb,0011,0,4\nc,1000,1,5\n"),
        occasions=write("time,kind,unmarked\n1,capture,\n2,resight,7\n4,capture,\n5,capture,9\n"),
        scans=write("time,marked,checked\n2,1,5\n5,2,6\n"),
    )


def test_m_array(data):
    releases, recaptures = m_array(data.seasons[0])
    assert releases.tolist() == [1, 1, 1, 1]
    assert recaptures.tolist() == [[0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 0]]


def test_until(data, histories):
    early = data.until([2])
    season = early.seasons[0]
    assert histories(early) == {"a": "1100", "c": "1000"}
    assert season.lost.tolist() == [False, True]
    assert season.kinds.tolist() == [Kind.CAPTURE, Kind.RESIGHT, Kind.NONE, Kind.NONE]
    assert season.planned.tolist() == early.until([1]).seasons[0].planned.tolist() == data.seasons[0].kinds.tolist()
    assert season.scans.tolist() == [[1, 1, 5]]
    np.testing.assert_array_equal(season.unmarked, [np.nan, 7, np.nan, np.nan])
    assert early.animal_column("<b>mass").values[0].tolist() == [3, 3, 5]
    assert data.until([4]).fingerprint == data.fingerprint != early.fingerprint
    assert data.until([0]).to_frame().empty
    with pytest.raises(InputError, match="each season"):
        data.until([5])


def test_displays(data):
    assert "animals 3, occasions 4, captures 6, losses 2" in repr(data)
    assert "&lt;b&gt;mass" in data._repr_html_() and "<b>" not in data._repr_html_()


def test_to_inp(data, tmp_path):
    data.to_inp(tmp_path / "out.inp", columns=["<b>mass"])
    records = (tmp_path / "out.inp").read_text().splitlines()[-3:]
    assert records == ["/* a */ 1201 -1 3;", "/* b */ 0011 1 4;", "/* c */ 1000 -1 5;"]


def test_to_inp_refuses_a_covariate_that_changes(write):
    with pytest.raises(InputError, match="'mass' changes for animal 'a'"):
        read_captures(write("id,time,mass\na,1,3\na,2,4\n")).to_inp(columns=["mass"])


def test_with_animals_sorts_and_renumbers(histories):
    covariates = {"mass": np.array([1.5, np.nan, 3.0]), "sex": np.array(["M", "F", "M"])}
    data = with_animals(read_occasions(3), [(np.array([11, 4, 11]), np.array([2, 1, 0]), covariates)])
    assert histories(data) == {"5": "010", "12": "101"}
    np.testing.assert_array_equal(data.animal_column("mass").values[0], [np.nan, 3.0, 1.5])
    assert data.animal_column("sex").levels == ("F", "M")


def test_with_no_animals():
    nothing = np.zeros(0, dtype=int)
    data = with_animals(read_occasions(3), [(nothing, nothing, {"mass": np.zeros(0)})])
    assert data.totals()["animals"] == len(data.animal_column("mass").values[0]) == 0
    assert data.to_frame().empty


def test_written_text_is_never_a_formula_and_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame({"=name": ["=1+1", "+a", "-b", "@c", " =d", "-2.5", "e"], "value": -1.5})
    write_csv(frame, tmp_path / "out.csv")
    names, values = zip(*csv.reader((tmp_path / "out.csv").read_text().splitlines()), strict=True)
    assert names == ("'=name", "'=1+1", "'+a", "'-b", "'@c", "' =d", "-2.5", "e")
    assert set(values[1:]) == {"-1.5"}


def test_a_damaged_store_is_refused(tmp_path):
    with pytest.raises(InputError, match="no readable captures"):
        load_captures(tmp_path)
    (tmp_path / "captures.json").write_text('{"format": 99}')
    with pytest.raises(InputError, match="format 99"):
        load_captures(tmp_path)
