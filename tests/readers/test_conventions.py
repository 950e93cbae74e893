"""Deaths, unknown animals, dates and years, as the field writes them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchcr.errors import InputError
from torchcr.readers.read import read_captures

FILES = Path(__file__).parent / "files"
ROWS = [(f"A{n:02}", t) for n in range(12) for t in range(1, 7) if (n + t) % 4 == 0 or t == n % 6 + 1]
BASE = (12, 6, len(ROWS), 0)


def totals(data):
    return tuple(data.totals().values())[:4]


def noted(data, phrase):
    return any(phrase in note for note in data.notes)


def long(extra=(), **columns):
    """The usual rows and then `extra`. Each further column has a usual value, and one for the extra rows."""
    frame = pd.DataFrame([*ROWS, *extra], columns=["ring", "occasion"])
    return frame.assign(**{name: [usual] * len(ROWS) + [odd] * len(extra) for name, (usual, odd) in columns.items()})


@pytest.mark.parametrize(
    ("name", "options", "expected", "note"),
    [
        ("headed-counts.txt", {}, (300, 3, 448, 0), "headed file"),
        ("headed-comment.txt", {}, (300, 3, 448, 0), "headed file"),
        ("negative-occasion.txt", {"time": "Occasion"}, (43, 5, 88, 6), "loss on capture"),
        ("negative-occasion.txt", {}, (43, 5, 88, 6), "secr"),
        ("dead-rows.csv", {}, (65, 5, 104, 0), "11 rows with 'Recovery', 'Mortality'"),
        ("partial-reads.csv", {}, (34, 6, 69, 0), "read only in part"),
        ("placeholder-id.csv", {}, (56, 8, 75, 0), "unmarked animals"),
        ("tag-year-month.csv", {"id": "tag"}, (None, 6, 58, 0), "each month is an occasion"),
        ("tag-year-month.csv", {}, (None, 6, 58, 0), "each month is an occasion"),
        ("winters.csv", {"pool": "year"}, (None, 5, 165, 0), "runs over New Year"),
        ("side-tables.xlsx", {"history": "Found 1:Found 3"}, (13, 3, 23, 0), "second column called 'Pass 1'"),
        ("event-detect.csv", {}, (3, 3, 6, 0), "'event' the time"),
        ("banding-ymd.csv", {}, (31, 5, 52, 0), "'Banding Year', 'Banding Month', 'Banding Day'"),
    ],
)
def test_files(name, options, expected, note):
    data = read_captures(FILES / name, **options)
    assert totals(data) == (expected[0] or totals(data)[0], *expected[1:])
    assert noted(data, note)


@pytest.mark.parametrize("options", [{"id": "V3", "time": "V4"}, {}])
def test_a_file_of_dates_without_separators(options):
    data = read_captures(FILES / "ddmmyyyy.psv", **options)
    occasions = data.seasons[0].occasions
    assert (len(occasions), occasions[0], occasions[-1], data.time_unit) == (6, "2022-08-22", "2022-09-16", "day")


@pytest.mark.parametrize(
    ("column", "usual", "odd", "captures", "losses"),
    [
        *(("status", "alive", odd, 0, 0) for odd in ("Found dead", "MORT", "dead (cat)", "shot", "Dead recovery")),
        *(("fate", "released", odd, 1, 1) for odd in ("died", "trap death", "Euthanized", "removed", "not released")),
        ("what", "recapture", "recovered", 0, 0),
        ("comments", "", "found dead on road", 0, 0),
        ("condition", "A", "D", 0, 0),
        ("dead", "0", "1", 0, 0),
        ("alive", "TRUE", "FALSE", 0, 0),
        ("removed", "no", "yes", 1, 1),
        ("freq", 1, -1, 1, 1),
        ("n", 1, -1, 1, 1),
        ("count", 1, 0, 0, 0),
        ("count", 1, 3, 1, 0),
        ("site", "Lake", "Dead Horse Creek", 1, 0),
        ("treatment", "control", "recovery", 1, 0),
        ("nest fate", "fledged", "predated", 1, 0),
        ("comments", "", "mate found dead", 1, 0),
        ("status", "alive", "not dead", 1, 0),
    ],
)
def test_what_a_last_row_means(column, usual, odd, captures, losses):
    data = read_captures(long([("A00", 6)], **{column: (usual, odd)}))
    assert totals(data) == (12, 6, len(ROWS) + captures, losses)
    assert noted(data, f"'{column}'") == (column not in ("site", "treatment", "nest fate") and odd != "not dead")
    assert not {"freq", "count", "n"} & set(data.animal_columns)


def test_a_status_can_be_named_or_turned_off():
    frame = long([("A00", 7)], x=("L", "D"), status=("new", "recovery"))
    assert totals(read_captures(frame, status="x")) == totals(read_captures(frame)) == BASE
    assert totals(read_captures(frame, status="none")) == (12, 7, len(ROWS) + 1, 0)


def test_a_recovery_that_animals_outlive_is_no_death():
    frame = long().assign(type=["recovery" if t == 2 else "capture" for _, t in ROWS])
    assert totals(data := read_captures(frame)) == BASE
    assert noted(data, "followed by later captures")


def test_a_fate_in_all_of_an_animals_rows_is_one_loss():
    frame = long().assign(fate=["dead" if ring == "A00" else "alive" for ring, _ in ROWS])
    assert totals(read_captures(frame)) == (12, 6, len(ROWS), 1)


@pytest.mark.parametrize(
    "content",
    ["ch,status\n110,found dead\n011,alive\n", "y1,y2,y3\n1,-1,0\n0,1,1\n", "y1,y2,y3,died\n1,1,0,1\n0,1,1,0\n"],
)
def test_deaths_in_histories(content, write, histories):
    data = read_captures(write(content))
    assert (list(histories(data).values()), data.seasons[0].lost.tolist()) == (["110", "011"], [True, False])
    assert noted(data, "loss")


def test_minus_signs_are_deaths_only_where_they_can_be():
    assert totals(read_captures(long([("A00", -6)]).rename(columns={"occasion": "day"}))) == (12, 6, len(ROWS) + 1, 1)
    data = read_captures(long([("A00", -2)]).rename(columns={"occasion": "day"}))
    assert (data.seasons[0].occasions[0], noted(data, "time before 0")) == ("-2", True)


@pytest.mark.parametrize(
    "content",
    [
        "ch,sex,hares\n" + "".join(f"{n:03b},{sex},{n + 9}\n" for n in range(1, 8) for sex in "FMU"),
        "ch,n_ind\n101,4\n011,2\n",
        "ch,n\n101,4\n011,\n",
        "ch,x\n" + "101,1\n" * 5 + "110,-1\n",
    ],
)
def test_counts_under_other_names_are_questioned(content, write):
    with pytest.raises(InputError, match="--freq"):
        read_captures(write(content))


@pytest.mark.parametrize(
    "text", ["NOTAG", "no ring", "Not banded", "-----", "???", "UNB", "0", "99999", "XXX", "new", "unknown 2"]
)
def test_placeholders_are_left_out(text):
    data = read_captures(long([(text, t) for t in (1, 1, 2, 3, 3, 4, 5, 6)]))
    assert totals(data) == BASE
    assert noted(data, "unmarked animals")


def test_a_mark_that_behaves_like_a_placeholder_is_kept_and_noted():
    frame = long([("A77", 3)] * 5)
    assert noted(data := read_captures(frame), "--missing A77")
    assert totals(data)[0] == 13
    assert totals(read_captures(frame, missing="A77")) == BASE
    assert not noted(read_captures(long()), "placeholder")


@pytest.mark.parametrize("wildcard", "?*_.-#xX")
def test_partly_read_marks_are_left_out(wildcard):
    data = read_captures(long([(mark.replace("?", wildcard), 2) for mark in ("A0?", "A?1", "A1?")]))
    assert totals(data) == BASE
    assert noted(data, "read only in part")


def test_marks_with_a_gap_that_recur_are_whole():
    assert totals(read_captures(long([(mark, t) for mark in ("A0-", "A-1", "A1-") for t in (1, 4)])))[0] == 15


def test_unknown_animals_in_a_pivoted_table(write, histories):
    data = read_captures(write("flag,y1,y2,y3\nAB1,1,0,1\nA?1,0,1,0\nunmarked,1,1,1\nAB2,0,1,1\n"))
    assert histories(data) == {"AB1": "101", "AB2": "011"}


DAYS = pd.to_datetime(["2022-08-22", "2022-09-01", "2022-09-16", "2023-01-05"])


@pytest.mark.parametrize("name", ["date", "time", "when"])
@pytest.mark.parametrize("pattern", ["%d%m%Y", "%m%d%Y", "%Y%m%d", "%Y%m%d0730", "%Y%j", "%m%d%y"])
@pytest.mark.parametrize("spelling", [str, int, lambda text: f"{int(text)}.0"])
def test_dates_of_digits_alone(name, pattern, spelling):
    frame = pd.DataFrame({"id": "a", name: list(map(spelling, DAYS.strftime(pattern)))})
    data = read_captures(frame, time=name if name == "when" else None)
    assert data.seasons[0].occasions == tuple(DAYS.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    "names",
    [
        ("capture_year", "capture_month", "capture_day"),
        ("YearCaught", "MonthCaught", "DayCaught"),
        ("ENC_YR", "ENC_MO", "ENC_DY"),
        ("ringyear", "ringmonth", "ringday"),
        ("Y", "M", "D"),
        ("Year", "Capture month", "Capture day"),
        ("Jahr", "Monat", "Tag"),
    ],
)
def test_dates_in_three_columns(names):
    frame = pd.DataFrame({"ring": "a", **dict(zip(names[::-1], (DAYS.day, DAYS.month, DAYS.year), strict=True))})
    data = read_captures(frame.assign(**{"wing (mm)": 7, "hatch year": 2020}))
    assert data.seasons[0].occasions == tuple(DAYS.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("times", "doubt"),
    [([513, 601, 1102], "day and a month"), ([645, 830, 1455], "time of day"), ([1.66e9, 1.67e9, 1.68e9], "large")],
)
def test_odd_numbers_are_questioned(times, doubt):
    assert noted(read_captures(pd.DataFrame({"id": "a", "t": times})), doubt)


@pytest.mark.parametrize(
    ("content", "options", "message", "settled_by"),
    [
        ("id,x,mass\na,1,3.5\na,2,4\nb,2,4.5\n", {}, "--time x", {"time": "x"}),
        ("id,date\na,01022020\na,03042020\n", {}, "--date-order", {"date_order": "dmy"}),
        ("id,t,loss\na,1,0.3\na,2,0.1\n", {}, "--status none", {"status": "none"}),
        ("id,t\na,1\na,2\n", {"id": "t", "time": "t"}, "both the animal and the time", {"id": "id"}),
        ("id,t,x,x\na,1,1,2\na,2,1,1\n", {"where": {"x": 1}}, "two columns called 'x'", {"where": {}}),
        ("id,y1,y2,y2\na,1,0,1\nb,1,1,0\n", {}, "two columns called 'y2'", None),
        ("id,week\na,202152\na,202201\n", {}, "no separators", None),
        ("id,date\na,22082022\na,23082022\na,32082022\n", {}, "line 4.*not a full date", None),
        (
            "id,a year,a month,a day,b year,b month,b day\nk,2020,5,1,2021,5,1\nk,2020,5,2,2021,5,1\n",
            {},
            "--time 'a year,a month,a day'",
            {"time": "a year,a month,a day"},
        ),
    ],
)
def test_a_refusal_names_what_settles_it(content, options, message, settled_by, write):
    with pytest.raises(InputError, match=message):
        read_captures(write(content), **options)
    if settled_by:
        assert totals(read_captures(write(content), **options | settled_by))[1] == 2


@pytest.mark.parametrize(
    ("days", "years"),
    [
        (["2015-12-05", "2016-02-20", "2016-12-01", "2017-02-11"], ("2015", "2016")),
        (["2015-12-28", "2017-01-03", "2017-12-30"], ("2015", "2016", "2017")),
        (["2015-04-05", "2015-10-20", "2016-04-01", "2016-09-11"], ("2015", "2016")),
        (pd.date_range("2015-01-15", "2016-12-15", freq="20D"), ("2015", "2016")),
    ],
)
def test_a_year_starts_in_the_break_between_seasons(days, years):
    frame = pd.DataFrame({"id": "a", "date": days})
    assert read_captures(frame, pool="year").seasons[0].occasions == years
    seasons = read_captures(frame, season="year", occasions=frame[["date"]]).seasons
    assert tuple(season.label for season in seasons) == years
    assert np.ptp([len(season.occasions) for season in seasons]) <= 1
