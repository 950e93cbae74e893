"""States from every layout, and back to an .inp file."""

import pandas as pd
import pytest
import torch

import torchcr as cr
from torchcr.model.model import Model

HISTORIES = ["A0BB", "0?A0", "B00A", "00A0"]
EXPECTED = [{1: "A", 3: "B", 4: "B"}, {2: "?", 3: "A"}, {1: "B", 4: "A"}, {3: "A"}]


def lines(template, codes=str, joiner=""):
    return "".join(template.format(n=n, ch=joiner.join(map(codes, ch))) + "\n" for n, ch in enumerate(HISTORIES, 1))


LONG = "".join(f"b{n},{t},{s.strip('?')}\n" for n, own in enumerate(EXPECTED) for t, s in own.items())
FILES = {
    "mark.inp": lines("{ch} 1;"),
    "histories.csv": "id,ch\n" + lines("b{n},{ch}"),
    "wide.csv": "id,y1,y2,y3,y4\n" + lines("b{n},{ch}", joiner=","),
    "headed.txt": "H:1\tH:2\tH:3\tH:4\tS:\n" + lines("{ch}\t1", joiner="\t"),
    "long.csv": f"id,time,state\n{LONG}",
}


def read(tmp_path, name, text, **options):
    (tmp_path / name).write_text(text)
    return cr.read_captures(tmp_path / name, **options)


def states_of(data):
    season, column = data.seasons[0], data.animal_column("state", categorical=True)
    found = [{} for _ in season.ids]
    for animal, occasion, code in zip(season.animal, season.occasion, column.values[0], strict=True):
        found[animal][occasion + 1] = column.levels[int(code)] if code >= 0 else "?"
    return found


@pytest.mark.parametrize("name", FILES)
def test_every_layout_gives_the_same_states(name, tmp_path):
    data = read(tmp_path, name, FILES[name], states=True)
    assert states_of(data) == EXPECTED
    assert "The data are multistate, with the states 'A', 'B'. The state is not recorded at 1 capture." in data.notes


@pytest.mark.parametrize("digits", [False, True])
@pytest.mark.parametrize("name", [name for name in FILES if name != "long.csv"])
def test_without_the_option_the_refusal_names_it(name, digits, tmp_path):
    text = FILES[name].translate(str.maketrans("AB?", "121")) if digits else FILES[name]
    with pytest.raises(cr.InputError, match="--states"):
        read(tmp_path, name, text)


def test_a_users_own_mark_for_no_state_is_still_a_capture(tmp_path):
    for name in ("mark.inp", "wide.csv"):
        text = FILES[name].replace("?", "U")
        assert "--missing" in " ".join(read(tmp_path, name, text, states=True).notes)
        assert states_of(read(tmp_path, name, text, states=True, missing="U")) == EXPECTED


def test_groups_counts_and_losses_keep_their_states(tmp_path):
    data = read(tmp_path, "a.inp", "102 2 0;\n031 0 -1;\n", states=True, groups=["F", "M"])
    assert states_of(data) == [{1: "1", 3: "2"}, {1: "1", 3: "2"}, {2: "3", 3: "1"}]
    assert data.seasons[0].lost.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", "A0a 1;\n0AA 1;\n", "differ only in case"),
        ("a.inp", "A0* 1;\n0AA 1;\n", "line 1"),
        ("a.inp", "?0? 1;\n0?? 1;\n", "no capture has a state"),
        ("a.csv", "ch,state\nA0B,x\n0BA,y\n", "Rename the column"),
        ("a.csv", "id,time,site\na,1,N\na,2,S\nb,2,N\n", "COLUMN=markov"),
    ],
)
def test_bad_states_are_refused(name, text, message, tmp_path):
    with pytest.raises(cr.InputError, match=message):
        read(tmp_path, name, text, states=True)


def test_two_states_on_one_occasion_are_noted(tmp_path):
    data = read(tmp_path, "a.csv", "id,time,state\na,1,N\na,1,S\na,2,S\nb,2,N\nb,2,N\n", states=True)
    notes = " ".join(Model(cr.CormackJollySeber(), data, torch.device("cpu")).notes)
    assert states_of(data) == [{1: "N", 2: "S"}, {2: "N"}]
    assert "line 3, column 'state': 'S' differs from an earlier row for animal 'a'" in notes
    assert "(1 such capture)" in notes


def test_a_state_recorded_once_is_noted(tmp_path):
    data = read(tmp_path, "a.inp", "AB0 12;\n0AV 1;\n", states=True)
    assert "Only one capture is in 'V'." in " ".join(Model(cr.CormackJollySeber(), data, torch.device("cpu")).notes)


def test_an_inp_file_keeps_the_states(tmp_path):
    text = read(tmp_path, "long.csv", FILES["long.csv"], states=True).to_inp()
    assert states_of(read(tmp_path, "out.inp", text, states=True)) == EXPECTED
    table = pd.DataFrame({"id": list("aab"), "time": [1, 2, 2], "state": ["north", "south", "north"]})
    text = cr.read_captures(table, states=True).to_inp()
    assert "/* states: A=north, B=south */\n/* a */ AB 1;\n/* b */ 0A 1;" in text


def test_the_fit_tests_say_that_they_ignore_the_states(tmp_path):
    tests = read(tmp_path, "mark.inp", FILES["mark.inp"], states=True).goodness_of_fit()
    assert "ignore the states" in tests["notes"][-1]
