"""Tables as they are kept in the field: read as meant, or with a note on what was not."""

import datetime

import openpyxl
import pandas as pd
import pytest

from torchcr.readers.read import read_captures

HISTORIES = {"a": "101", "b": "011"}


@pytest.mark.parametrize(
    "content",
    [
        "id,d1,d2,d3\na,X,,x\nb,,X,X\n",
        "id,d1,d2,d3\na,+,-,+\nb,-,+,+\n",
        "id,d1,d2,d3\na,T,F,T\nb,F,T,T\n",
        "id,d1,d2,d3\na,1,NA,1\nb,NA,1,1\n",
        "id,d1,d2,d3\na,1,0,1\nb,0,1,1\nTotal caught,1,1,2\n",
        "d1 d2 d3\na 1 0 1\nb 0 1 1\n",
        "id,ch,mass\n,,-\na,101,3\nb,011,4\n",
        "id,winter,time\na,x,2018/19\nb,x,2019/20\na,x,2020/21\nb,x,2020/21\n",
        "a,2020-05-01\nb,2020-05-02\na,2020-05-03\nb,2020-05-03\n",
    ],
)
def test_same_histories(content, write, histories):
    assert histories(read_captures(write(content))) == HISTORIES


def test_row_names_of_a_frame_are_ids(histories):
    frame = pd.DataFrame({"y1": [1, 0], "y2": [0, 1], "y3": [1, 1]}, index=["a", "b"])
    assert histories(read_captures(frame)) == HISTORIES


@pytest.mark.parametrize(
    ("content", "options", "occasions"),
    [
        ("id,year,date\na,2019,13-May\na,2020,2-Jun\n", {}, ("2019-05-13", "2020-06-02")),
        ("id,year,date\na,2020,5/3\na,2020,5/13\n", {}, ("2020-05-03", "2020-05-13")),
        ("id,date\na,2020-05\na,2020-09\n", {}, ("2020-05-01", "2020-09-01")),
        ("id,month\na,May 2020\na,Jan 2021\n", {"time": "month"}, ("2020-05-01", "2021-01-01")),
        ("id,occasion\na,1\na,3\n", {"intervals": "2,5"}, ("1", "2", "3")),
        (
            "id,site,date\na,A,01/04/2020\na,A,03/04/2020\nb,B,15/04/2020\n",
            {"where": {"site": "A"}},
            ("2020-04-01", "2020-04-03"),
        ),
    ],
)
def test_occasions(content, options, occasions, write):
    assert read_captures(write(content), **options).seasons[0].occasions == occasions


@pytest.mark.parametrize("names", ["y1,y2,y3,mass1,mass2,mass3", "y2001,y2002,y2003,mass_2001,mass_2002,mass_2003"])
def test_a_measurement_with_a_column_per_occasion(names, write):
    data = read_captures(write(f"id,{names}\nb,0,1,1,0,19,20.5\na,1,0,1,18,NA,21\n"))
    mass = data.animal_column("mass")
    assert mass.changes
    assert mass.values[0].tolist() == [18, 21, 19, 20.5]


def test_scans_of_marked_and_unmarked(write):
    data = read_captures(write("ch\n101\n"), scans=write('occasion,marked,unmarked\n2,5,"1,349"\n'))
    assert data.seasons[0].scans.tolist() == [[1, 5, 1354]]


def test_a_sheet_for_each_year(tmp_path):
    book = openpyxl.Workbook()
    for year in (2019, 2020):
        sheet = book.create_sheet(str(year))
        for row in (
            ["id", "date", "mass"],
            ["a", datetime.date(year, 5, 1), 3],
            ["a", datetime.date(year, 5, 2), "=C2"],
        ):
            sheet.append(row)
    book.save(tmp_path / "years.xlsx")
    data = read_captures(tmp_path / "years.xlsx", sheet=["2019", "2020"], season="year")
    assert [(season.label, len(season.animal)) for season in data.seasons] == [("2019", 2), ("2020", 2)]
    assert any("cell C3, were saved without their values" in note for note in data.notes)


@pytest.mark.parametrize(
    ("template", "odd", "usual", "options", "note"),
    [
        ("id,date\na,2020-05-01 22:00\na,2020-05-02 {}\n", "01:30", "11:30", {}, "at night"),
        ("id,date\na,2019-12-28\na,2020-{}-03\n", "01", "11", {"season": "year"}, "over New Year"),
        ("band,old band,time\na,,1\nb,{},2\nb,,3\n", "a", "z", {"id": "band"}, "mark was replaced"),
        ("id,time,type\na,1,capture\na,2,{}\n", "Resighted", "recapture", {}, "tells of resightings"),
        ("id,time\nNB,1\nNB,2\n,2\n{},2\n", "ND", "", {}, "'ND' is a real mark"),
        ("id,time,status\na,1,alive\na,2,{}\n", "found dead", "alive", {}, "left out as found dead"),
        ("id,time\na,1\na,2\n{},2\n", "#b", "b", {}, "row is a comment"),
        ("id,y1,y2\nMales,,\na,1,0\nb,1,{}\nc,1,1\n", "", "0", {}, "A dot means"),
    ],
)
def test_notes_come_only_when_due(template, odd, usual, options, note, write):
    for value, due in ((odd, True), (usual, False)):
        assert (note in " ".join(read_captures(write(template.format(value)), **options).notes)) == due


def test_occasion_columns_that_are_only_covariates(write):
    occasions = write("time,effort,type,n_unmarked\n1,3,capture,4\n2,0,none,\n3,2,capture,9\n")
    notes = " ".join(read_captures(write("ch\n101\n"), occasions=occasions).notes)
    for note in ("line 3, column 'effort'", "'type' is only a covariate", "'n_unmarked' is only a covariate"):
        assert note in notes


def test_occasions_are_dated_by_their_start(write):
    occasions = write("end,start\n2020-05-02,2020-05-01\n2020-05-09,2020-05-04\n")
    assert read_captures(write("ch\n11\n"), occasions=occasions).seasons[0].times.tolist() == [0, 3]


@pytest.mark.parametrize("odd", ["0", "1.1"])
def test_many_values_in_another_unit(odd, write):
    rows = "".join(f"a{row // 2},{row % 3},{odd if row % 3 == 1 else 1100 + row}\n" for row in range(18))
    (note,) = read_captures(write("id,time,mass\n" + rows)).animal_column("mass").notes
    assert "line 3" in note
    assert "6 such values" in note
