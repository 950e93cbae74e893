import contextlib
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.program_files import EURING, HEADED, SECR
from torchcr.data.description import describe
from torchcr.data.description_text import description_text
from torchcr.data.export import write_csv
from torchcr.data.store import load_captures, save_captures
from torchcr.errors import InputError
from torchcr.readers.build import with_animals
from torchcr.readers.read import read_captures, read_occasions

SCALE = int(os.environ.get("TORCHCR_EXAMPLES_SCALE", "1"))


def seeded(examples):
    return settings(
        max_examples=examples * SCALE,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
    )


HISTORIES = st.integers(2, 20).flatmap(
    lambda size: st.lists(st.integers(1, 2**size - 1).map(f"{{:0{size}b}}".format), min_size=1, max_size=12)
)
LAYOUTS = {
    "ch": lambda rows: "\n".join(["ch", *rows]),
    "wide": lambda rows: "\n".join([",".join(f"y{t + 1}" for t in range(len(rows[0]))), *map(",".join, rows)]),
    "bare": lambda rows: "\n".join(map(" ".join, rows)),
    "inp": lambda rows: "".join(f"{row} 1;\n" for row in rows),
    "long": lambda rows: (
        "id,occasion\n"
        + "".join(f"{i + 1},{t + 1}\n" for i, row in enumerate(rows) for t, code in enumerate(row) if code == "1")
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@seeded(30)
@given(rows=HISTORIES)
def test_every_layout_gives_back_its_histories(layout, rows, write, histories):
    occasions = pd.DataFrame({"occasion": np.arange(len(rows[0])) + 1})
    data = read_captures(write(LAYOUTS[layout](rows)), occasions=occasions)
    assert list(histories(data).values()) == rows
    assert histories(read_captures(write(data.to_inp(), ".inp"), occasions=occasions)) == histories(data)


def random_study(seed, clock, n_seasons):
    rng = np.random.default_rng(seed)
    frames, seasons, unmarked, scans = [], [], [], []
    for season in range(n_seasons):
        size = rng.integers(2, 7)
        steps = np.cumsum(rng.integers(1, 4, size))
        when = {"date": np.datetime64(f"{2000 + season}-03-01") + steps, "time": steps / 10, "year": 1990 + steps}
        kinds = np.array(["capture", *rng.choice(["capture", "resight", "none"], size - 1)])
        columns = {name: when.get(name, np.arange(size) + 1) for name in clock}
        frames.append(pd.DataFrame({"season": f"s{season}", **columns, "kind": kinds, "wind": rng.normal(size=size)}))
        caught = (rng.random((12, size)) < 0.5) & (kinds != "none")
        caught[:, 0] = True
        animal, occasion = np.nonzero(caught)
        mass = np.where(
            rng.random(len(animal)) < 0.2, np.nan, rng.normal(size=len(animal)) * 10.0 ** rng.integers(-9, 9)
        )
        site = rng.choice(["=A1", "-b", "c, d", 'e"f', "'@g", "ü"], 12)[animal]
        seasons.append((animal, occasion, {"mass": mass, "site": site}))
        unmarked.append(np.where(kinds == "resight", rng.integers(0, 50, size), np.nan))
        scans.append(np.array([[size - 1, 2, 9], [0, 0, 4]]))
    return with_animals(read_occasions(pd.concat(frames), "season"), seasons, unmarked, scans)


STUDIES = st.builds(
    random_study,
    st.integers(0, 10_000),
    st.sampled_from([("date",), ("time",), ("occasion",), ("year",), ("occasion", "time")]),
    st.integers(1, 3),
)


@seeded(40)
@given(data=STUDIES)
def test_exported_tables_read_back(data, tmp_path):
    paths = {name: tmp_path / f"{name}.csv" for name in ("captures", "occasions", "scans")}
    for path, frame in zip(paths.values(), (data.to_frame(), data.occasions_frame(), data.scans_frame()), strict=True):
        write_csv(frame, path)
    again = read_captures(**paths, season="season")
    assert again.fingerprint == data.fingerprint
    for season, same in zip(data.seasons, again.seasons, strict=True):
        assert season.occasions == same.occasions
        for name, values in season.arrays().items():
            np.testing.assert_array_equal(same.arrays()[name], values)


@seeded(15)
@given(data=STUDIES)
def test_the_store_is_exact(data, tmp_path):
    save_captures(data, tmp_path / "store")
    again = load_captures(tmp_path / "store")
    assert (again.fingerprint, again.notes) == (data.fingerprint, data.notes)
    assert describe(again) == describe(data)


SAMPLES = [
    {"captures": "id,date,mass,lost\na,13/05/2020,3.5,0\nb,14/05/2020,4,0\na,15/05/2020,,1\n"},
    {"captures": "ring;jour;mois;annee;sexe\n1;3;5;2020;F\n1;4;5;2020;f\n2;4;6;2021;M\n", "season": "annee"},
    {"captures": "id,y1,y2,y3,freq,year\na,1,0,1,2,2019\nb,0,1,.,-1,2020\n", "season": "year"},
    {"captures": "1 0 1 0\n0 1 1 0\n0 0 1 1\n", "intervals": "1,2,3"},
    {"captures": "/* x */ 101 1 0 3.5;\n/* y */ 011 0 -1 4;\n"},
    {
        "captures": "ch,sex\n12.1,F\n10.0,M\n",
        "occasions": "time,kind,unmarked,x\n1,capture,,1\n2,resight,5,2\n3,none,,\n5,capture,,4\n",
        "scans": "occasion,marked,checked\n1,2,9\n4,0,3\n",
    },
    {
        "captures": "tag\tdate\na\t2020-05-01\na\t2020-05-09\n",
        "occasions": "date,x\n2020-05-01,1\n2020-05-08,2\n",
        "scans": "date,marked,checked\n2020-05-02,1,2\n",
        "pool": "week",
    },
    {"captures": HEADED},
    {"captures": SECR},
    {"captures": EURING},
    {"captures": "tag,t,status,freq\nA1,22082022,new,1\nA?,22082022,new,1\nA1,01092022,dead,1\nA2,01092022,,-1\n"},
    {
        "captures": "id,t,site\na,1,n\na,3,n\nb,1,s\nb,2,s\n",
        "occasions": "t,site,effort,unmarked\n1,n,2,\n1,s,1,\n2,s,3,4\n3,n,1,\n3,s,0,\n",
    },
    {"captures": "ch,site\n1.1,n\n0.1,n\n11.,s\n"},
]
JUNK = [*',;\t \n\r".-012/*:=²٣é\0', "", "NA", "1e999", "9" * 30, "/*", "*/", "date", "id", "ch", "2020-01-01", "\n\n"]
EDITS = st.lists(st.tuples(st.integers(0, 1200), st.integers(0, 12), st.sampled_from(JUNK)), min_size=1, max_size=4)


@seeded(900)
@given(sample=st.sampled_from(SAMPLES), role=st.sampled_from(["captures", "occasions", "scans"]), edits=EDITS)
def test_mangled_files_are_read_soundly_or_refused(sample, role, edits, write):
    role = role if role in sample else "captures"
    text = sample[role]
    for position, removed, junk in edits:
        position %= len(text) + 1
        text = text[:position] + junk + text[position + removed // 4 * removed // 3 :]
    tables = {name: write(value) for name, value in {**sample, role: text}.items() if "\n" in value or name == role}
    with contextlib.suppress(InputError):
        data = read_captures(**{**sample, **tables})
        assert description_text(describe(data)) and data.fingerprint
        for season in data.seasons:
            assert (np.diff(season.times) > 0).all()
            assert (np.diff(season.animal * len(season.times) + season.occasion) > 0).all()
            assert season.is_first.sum() == len(season.ids) == len(set(season.ids))


@seeded(100)
@given(raw=st.binary(max_size=60), suffix=st.sampled_from([".csv", ".inp"]))
def test_arbitrary_bytes_are_refused(raw, suffix, write):
    with pytest.raises(InputError):
        read_captures(write(raw, suffix), id="absent")
