"""Headed files, secr's capture files and EURING records. All are invented."""

import openpyxl
import pandas as pd
import pytest

from tests.support.program_files import EURING, HEADED, SECR, euring_record
from torchcr.errors import InputError
from torchcr.readers.read import read_captures


def test_a_headed_file(write, histories):
    data = read_captures(write(HEADED))
    assert list(histories(data).values()) == ["101"] * 2 + ["110"] + ["011"] * 3 + ["100"]
    assert data.seasons[0].lost.nonzero()[0].tolist() == [2, 6]
    assert (data.animal_column("colony").levels, data.animal_column("mass").levels) == (("1", "2"), None)
    assert data.animal_columns == ("colony", "mass")


@pytest.mark.parametrize(
    "content",
    [
        "H: H: H: S:\n1 0 1 2\n0 1 1 1\n",
        "H:O1\tH:O2\tH:O3\tS:\n1\t0\t1\t2\n0\t1\t1\t1\n",
        "/* two\nlines */\nS: H:\n2 101 /* ringed */\n1 011\n",
        "H: S:;\n101 2;\n011 1;\n",
        "H: S:male S:female\n101 1 1\n011 0 1\n",
        "H: S: S:\n101 1 1\n011 0 1\n",
        "H:\n101\n101\n011\n",
    ],
)
@pytest.mark.parametrize("suffix", [".txt", ".inp"])
def test_other_headed_files(content, suffix, write, histories):
    data = read_captures(write(content, suffix))
    assert list(histories(data).values()) == ["101", "101", "011"]
    assert set(data.animal_columns) <= {"group"}


@pytest.mark.parametrize(
    "content",
    [
        SECR,
        SECR.replace("# Session ID Occasion Detector\n", ""),
        SECR.replace("# Session", "# Trapping in the wood\n#\n#Session").replace("B2 M", "B2 M # wet"),
        SECR.replace("# Session ID Occasion Detector", "Session ID Occasion Detector sex"),
        SECR.replace("Detector", "X Y").replace(" A", " 10.5 ").replace(" B", " 20 "),
        "".join(",".join(line.removeprefix("# ").split()[2::-1]) + "\n" for line in SECR.splitlines()),
        "".join(" ".join(line.split()[:3]) + "\n" for line in SECR.splitlines()[1:]),
    ],
)
def test_secr_files(content, write, histories):
    data = read_captures(write(content, ".txt"))
    assert [season.label for season in data.seasons] == ["spring", "summer"]
    assert histories(data) == {"1": "1001", "2": "1100", "3": "0001"}
    assert histories(data, 1) == {"1": "010", "4": "110"}
    assert data.seasons[0].lost.tolist() == [False, True, False]


@pytest.mark.parametrize("header", ["# ring site time", "# ring time"])
def test_other_headers_that_start_with_a_hash(header, write, histories):
    rows = "a n 1\nb n 1\na n 2\n" if "site" in header else "1 a 1\n2 b 1\n3 a 2\n"
    assert histories(read_captures(write(f"{header}\n{rows}"))) == {"a": "11", "b": "10"}


def test_secr_sessions_can_be_the_occasions(write):
    assert read_captures(write(SECR), where={"Session": "summer"}).totals()["occasions"] == 3
    numbered = write(SECR.replace("spring", "1").replace("summer", "2"))
    assert read_captures(numbered, time="Session").seasons[0].occasions == ("1", "2")


@pytest.mark.parametrize("fields", [60, 64, 48])
def test_euring_records(fields, write, histories):
    data = read_captures(write("".join("|".join(line.split("|")[:fields]) + "\n" for line in EURING.splitlines())))
    assert data.seasons[0].occasions == ("2022-08-02", "2022-08-09", "2022-09-01")
    assert histories(data) == {"Q.....1001": "101", "Q.....1002": "110", "Q.....1003": "011"}
    assert data.seasons[0].lost.tolist() == [False, True, True]
    first = data.to_frame().iloc[0]
    assert first[["species", "age", "sex", "wing", "mass", "fat"]].tolist() == ["01860", "3", "F", 63.5, 11.2, 2]
    assert pd.isna(data.to_frame()["sex"].iloc[-1])


def test_euring_rings_belong_to_their_schemes(write):
    other = euring_record("1001", "02082022", scheme="YYY", accuracy="2", remark='"wet, cold; windy')
    data = read_captures(write(EURING + other))
    assert {"YYY Q.....1001", "ZZZ Q.....1001"} < set(data.seasons[0].ids)
    assert any("not known to the day" in note for note in data.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (EURING + euring_record("1", "31022022"), "line 8.*not a date"),
        (EURING + euring_record("1", "2022"), "line 8 is not a EURING record"),
        (euring_record("1", "2022") + EURING, "line 1 is not a EURING record"),
        (EURING + euring_record("1", "02082022", condition=""), "line 8.*not a EURING condition"),
        ("H: S: RC:\n101 1 2\n", "line 2.*censoring"),
        ("H: S:\n/* open\n101 1\n", "line 2.*not closed"),
        ("# Detector X Y\nA1 0 0\nA2 0 30\n", "layout of detectors"),
    ],
)
def test_refusals(content, message, write):
    with pytest.raises(InputError, match=message):
        read_captures(write(content))


def workbook(text, separator, path):
    rows = [
        [int(cell) if cell.isdigit() and len(cell) != 3 else cell for cell in line.split(separator)] for line in text
    ]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


WAYS = {
    "utf-16": lambda text, _: text.encode("utf-16"),
    "byte order mark and crlf": lambda text, _: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "blank lines": lambda text, _: "\n" + text.replace("\n", "\n\n"),
    "title": lambda text, _: "Birds of the lake\n\n" + text,
    "tabs": lambda text, separator: text.replace(separator, "\t"),
    "commas": lambda text, separator: text.replace(separator, ","),
    "semicolons": lambda text, separator: text.replace(separator, ";"),
    "trailing commas": lambda text, separator: text.replace(separator, ",").replace("\n", ",,\n"),
}


@pytest.mark.parametrize(
    ("text", "separator"), [(HEADED, " "), (SECR, " "), (EURING, "|")], ids=["H", "secr", "EURING"]
)
@pytest.mark.parametrize("way", [*WAYS, "xlsx"])
def test_saved_again(text, separator, way, write, tmp_path):
    if way == "xlsx":
        saved = workbook(text.splitlines(), separator, tmp_path / "saved.xlsx")
    else:
        saved = write(WAYS[way](text, separator))
    assert read_captures(saved).fingerprint == read_captures(write(text)).fingerprint
