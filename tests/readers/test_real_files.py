import numpy as np
import pytest

from torchcr.data.description import describe
from torchcr.data.description_text import description_text
from torchcr.data.marray import m_array
from torchcr.data.season import Kind
from torchcr.errors import InputError
from torchcr.readers.read import read_captures

TURTLES = "formats/BDD-CMR-Cistudes-Vigueirat.csv"
DIPPERS = ["dipper/dipper.inp", "dipper/dipper.txt", "dipper/dipper_wide.csv", "dipper/dipper_noheader.csv"]


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        *((name, {}, (294, 7, 519)) for name in DIPPERS),
        ("hummingbirds/captures.csv", {"where": {"year": 2009}}, (536, 77, 1163)),
        ("voles/microtus.csv", {}, (56, 5, 178)),
        ("golf-tees/groups.csv", {}, (162, 2, 266)),
        ("cottontail/edwardsandeberhardt.inp", {}, (76, 18, 142)),
        ("red-knots/SC_eh_cleaned.csv", {}, (217, 13, 354)),
        ("salmon/chase.inp", {}, (387, 8, 516, 72)),
        ("terns/ch_ROST.csv", {}, (1630, 10, 4444)),
        ("terns/ch_ROST.csv", {"season": "year"}, (1630, 20, 4444, 0, 2)),
        ("metalmark/resight.csv", {"where": {"year": 2017}}, (81, 26)),
        ("formats/Neches1.INP", {}, (134, 3, 244)),
        ("formats/huggins.inp", {}, (394, 7, 1110)),
        ("formats/indcov1.inp", {}, (3499, 8, 6133)),
        ("formats/multi_group.inp", {"groups": "a,b,c,d"}, (5600, 5, 10980)),
        ("formats/wolf.inp", {}, (160, 35, 441)),
        ("formats/CutthroatALf.csv", {}, (1684, 9, 2159)),
        ("formats/duck.csv", {}, (896, 6, 1605)),
        ("formats/leisleri.txt", {}, (181, 19, 460)),
        ("formats/p610.txt", {"counts": True}, (31, 5, 56)),
        ("formats/sal_data.csv", {}, (225, 4, 262)),
        ("formats/banding_data.csv", {}, (284, 83)),
        (TURTLES, {"time": "Annee"}, (488, 27)),
        (TURTLES, {"pool": "year"}, (488, 27)),
    ],
)
def test_counts(shared, name, options, expected):
    data = read_captures(shared / "data" / name, **options)
    assert tuple(data.totals().values())[: len(expected)] == expected
    assert f"Animals {expected[0]:,}," in description_text(describe(data))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("MSJS.inp", "multistate"),
        ("brownadt.inp", "recovery matrix"),
        ("plover_mark.inp", "brood counts"),
        ("multi_group.inp", "--groups"),
        ("p610.txt", "--counts"),
    ],
)
def test_refusals(shared, name, cause):
    with pytest.raises(InputError, match=cause):
        read_captures(shared / "data/formats" / name)


def test_the_four_dipper_layouts_have_one_m_array(shared):
    first, *others = (m_array(read_captures(shared / "data" / name).seasons[0])[1] for name in DIPPERS)
    assert all(np.array_equal(first, other) for other in others)


def test_metalmark_seasons_and_unmarked_sightings(shared):
    data = read_captures(shared / "data/metalmark/resight.csv", season="year")
    assert [(len(season.ids), len(season.occasions)) for season in data.seasons] == [(81, 26), (87, 23), (117, 20)]
    assert any("260 such rows" in note for note in data.notes)


def test_turtles_keep_their_accents_and_their_gap(shared):
    data = read_captures(shared / "data" / TURTLES, pool="year")
    assert "Rizières" in data.animal_column("site capture").levels
    assert np.diff(data.seasons[0].times).max() == 3


def test_red_knot_scans(shared):
    folder = shared / "data/red-knots"
    data = read_captures(folder / "SC_eh_cleaned.csv", scans=folder / "SC_scans.csv")
    assert data.seasons[0].scans.shape == (146, 3)
    assert any("2 scans with a missing count" in note for note in data.notes)


def test_sandpiper_kinds(shared):
    folder = shared / "simulated/sandpipers"
    data = read_captures(folder / "captures.csv", occasions=folder / "occasions.csv")
    data.require_fittable()
    kinds = np.bincount(data.seasons[0].kinds)
    assert (kinds[Kind.CAPTURE], kinds[Kind.RESIGHT], kinds[Kind.NONE]) == (11, 18, 9)
