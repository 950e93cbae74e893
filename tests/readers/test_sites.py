"""Occasions tables by site, and histories with dots."""

import numpy as np
import pytest

from torchcr.data.store import load_captures, save_captures
from torchcr.errors import InputError
from torchcr.readers.read import read_captures

CAPTURES = "id,t,station\na,1,north\na,3,north\nb,1,south\nb,2,South\nc,2,north\nc,3,\n"
BOTH = "1,north{0}\n1,south{0}\n2,south{0}\n2,north{0}\n3,north{0}\n"
SAMPLED = [[True, True, True], [True, True, False]]


def sampled(data, season=0):
    return data.site_visits.sampled(data.animal_column(data.site_column).levels)[season].tolist()


@pytest.mark.parametrize(
    "table",
    [
        "t,station\n" + BOTH.format(""),
        "t,Station,effort\n" + BOTH.format(",2.5") + "3,south,0\n",
        "t,station,kind\n3,south,none\n" + BOTH.format(",capture"),
        "t,station,sampled\n" + BOTH.format(",yes") + "3,south,no\n1,east,yes\n",
    ],
)
def test_effort_by_site(table, write, tmp_path):
    data = read_captures(write(CAPTURES), occasions=write(table))
    assert (data.site_column, sampled(data)) == ("station", SAMPLED)
    assert "/* b */ 11. 1;" in data.to_inp()
    save_captures(data, tmp_path / "store")
    exported = read_captures(data.to_frame(), occasions=data.occasions_frame())
    for again in (load_captures(tmp_path / "store"), exported):
        assert (again.fingerprint, sampled(again)) == (data.fingerprint, SAMPLED)


def test_the_effort_is_part_of_the_fingerprint(write):
    tables = ("t,station\n" + BOTH.format("") + more for more in ("", "3,south\n"))
    assert len({read_captures(write(CAPTURES), occasions=write(table)).fingerprint for table in tables}) == 2


def test_sites_that_take_turns_unless_animals_move(write):
    occasions, captures = write("t,site\n1,1\n2,2\n3,1\n4,2\n"), "id,t,site\na,1,1\na,3,1\nb,2,2\n{},4,2\n"
    assert sampled(read_captures(write(captures.format("b")), occasions=occasions))[1] == [False, True, False, True]
    assert read_captures(write(captures.format("a")), occasions=occasions).site_column is None


def test_counts_are_summed_over_sites(write):
    table = "t,station,unmarked\n1,north,\n1,south,\n2,north,4\n2,south,{}\n3,north,1\n"
    data = read_captures(write(CAPTURES), occasions=write(table.format(5)))
    np.testing.assert_array_equal(data.seasons[0].unmarked, [np.nan, 9, 1])
    with pytest.raises(InputError, match="line 5 has no count"):
        read_captures(write(CAPTURES), occasions=write(table.format("")))


@pytest.mark.parametrize(
    ("captures", "message"),
    [
        (CAPTURES + "b,3,south\n", "line 8: animal 'b'.*no effort there"),
        (CAPTURES + "d,1,west\n", "line 8: animal 'd'.*'west'"),
        ("id,t\na,1\na,2\n", "no column 'station' for the sites"),
        ("ch,station\n1.1,north\n110,south\n", "has a dot on occasion 2"),
    ],
)
def test_captures_that_contradict_the_effort(captures, message, write):
    with pytest.raises(InputError, match=message):
        read_captures(write(captures), occasions=write("t,station\n" + BOTH.format("")))


@pytest.mark.parametrize(("sites", "column"), [("nnss", "site"), ("nsns", "sampling_group")])
def test_dots_give_the_same_effort(sites, column, write):
    rows = "".join(f"{ch},{site}\n" for ch, site in zip(("101", "011", "11.", "10."), sites, strict=True))
    data = read_captures(write("ch,site\n" + rows), occasions=write("t,wind\n1,3\n2,5\n4,4\n"))
    assert (data.site_column, sampled(data)) == (column, SAMPLED)
    assert data.occasion_column("wind").values[0].tolist() == [3, 5, 4]


def test_too_many_sets_of_dots_cannot_be_fitted(write):
    rows = "".join(f"1{n:08b}\n".replace("0", ".") for n in range(256))
    with pytest.raises(InputError, match="too many different sets"):
        read_captures(write("ch\n" + rows)).require_fittable()
