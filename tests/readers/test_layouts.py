import numpy as np
import pandas as pd
import pytest

from torchcr.data.season import Kind
from torchcr.readers.read import read_captures, read_occasions

SPRING = "ring,date,mass\na,2020-05-01,10\nb,2020-05-03,8\na,2020-05-04,12\na,2020-05-20,9\n"
TWO_YEARS = "id,date\na,2019-05-01\na,2019-05-03\na,2020-05-02\nb,2020-05-06\n"


def noted(data, *phrases):
    return any(all(phrase in note for phrase in phrases) for note in data.notes)


def test_distinct_dates_are_the_occasions(write):
    data = read_captures(write(SPRING))
    assert data.seasons[0].times.tolist() == [0, 2, 3, 19]
    assert data.time_unit == "day"
    assert noted(data, "'ring' is the animal") and noted(data, "cannot be known")


def test_repeats_are_merged_and_averaged(write):
    data = read_captures(write(SPRING + "a,2020-05-01 14:00,11\na,2020-05-01,\n"))
    assert data.animal_column("mass").values[0].tolist() == [10.5, 12, 9, 8]
    assert noted(data, "Merged 2 repeat captures", "line 6")


@pytest.mark.parametrize(
    ("pool", "occasions", "expected"),
    [
        ("week", ("2020-05-01", "2020-05-15"), {"a": "11", "b": "10"}),
        (3, ("2020-05-01", "2020-05-04", "2020-05-19"), {"a": "111", "b": "100"}),
        ("month", ("2020-05-01",), {"a": "1", "b": "1"}),
    ],
)
def test_pooling(pool, occasions, expected, write, histories):
    data = read_captures(write(SPRING), pool=pool)
    assert (data.seasons[0].occasions, histories(data)) == (occasions, expected)


def test_pooling_into_listed_weeks(write, histories):
    weeks = write("date\n2020-04-27\n2020-05-04\n2020-05-11\n2020-05-18\n")
    scans = write("date,marked,checked\n2020-05-12,1,9\n")
    data = read_captures(write(SPRING), occasions=weeks, scans=scans, pool="week")
    assert histories(data) == {"a": "1101", "b": "1000"}
    assert data.seasons[0].scans.tolist() == [[2, 1, 9]]


def test_an_animal_in_two_seasons_is_two_visits(write, histories):
    data = read_captures(write(TWO_YEARS), season="year")
    assert [season.label for season in data.seasons] == ["2019", "2020"]
    assert (histories(data, 0), histories(data, 1)) == ({"a": "11"}, {"a": "10", "b": "01"})


def test_seasons_and_their_covariates_can_come_from_the_occasions(write):
    occasions = write("date,spring,snow\n2019-05-01,dry,1\n2019-05-03,dry,1\n2020-05-02,wet,4\n2020-05-06,wet,4\n")
    scans = write("spring,occasion,marked,checked\nwet,2,1,9\n")
    data = read_captures(write(TWO_YEARS), occasions=occasions, scans=scans, season="spring")
    assert [values.tolist() for values in data.occasion_column("snow").values] == [[1, 1], [4, 4]]
    assert [season.scans.tolist() for season in data.seasons] == [[], [[1, 1, 9]]]
    assert [season.label for season in read_occasions(occasions, "spring").seasons] == ["dry", "wet"]


def test_where_also_selects_the_occasions(write):
    occasions = write("date\n2019-05-01\n2019-05-03\n2020-05-02\n2020-05-04\n2020-05-06\n")
    data = read_captures(write(TWO_YEARS), occasions=occasions, where={"year": 2020})
    assert data.seasons[0].times.tolist() == [0, 2, 4]


def test_each_file_has_its_own_spellings(write, histories):
    data = read_captures([write("id,date,mass\na,13/05/2020,3\n"), write("Date;ID\n05/14/2020;a\n05/14/2020;b\n")])
    assert histories(data) == {"a": "11", "b": "01"}
    assert noted(data, "has no column 'mass'")


def test_occasion_numbers_join_a_dated_table(write):
    data = read_captures(
        write("id,occasion\na,1\na,3\n"), occasions=write("date\n2020-05-01\n2020-05-02\n2020-05-09\n")
    )
    assert data.to_frame()["date"].dt.day.tolist() == [1, 9]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("id,date\na,01/02/2020\na,03/02/2020\n", {"date_order": "dmy"}, ("2020-02-01", "2020-02-03")),
        ("id,date\na,3 févr. 2020\na,14. März 2020\na,1.IV.2020\n", {}, ("2020-02-03", "2020-03-14", "2020-04-01")),
        ("a,2020-02-01\na,2020-02-03\n", {"columns": "id,date"}, ("2020-02-01", "2020-02-03")),
        ("id,day,time\na,1,830\na,3,715\n", {}, ("1", "3")),
        ("id,session,Time\na,1,0.354166667\na,2,0.302083333\n", {}, ("1", "2")),
        ("id,day\na,20200530\na,20200601\n", {}, ("2020-05-30", "2020-06-01")),
        ("id,birth date,session\na,2010-05-01,1\na,2010-05-01,2\n", {}, ("1", "2")),
        ("ring,VISIT_DATE,DATE_ENTERED\na,2020-05-01,2021-01-01\n", {}, ("2020-05-01",)),
        ("id,date\na,21-May-13\na,21-May-14\n", {"date_order": "ymd"}, ("2021-05-13", "2021-05-14")),
        ("id,X201911,X201912,X202001\na,1,0,1\nb,0,1,1\n", {}, ("1", "2", "3")),
        ("s101,s102,s201\n1,0,1\n0,1,1\n", {}, ("1", "2", "3")),
        ("id,session\na,S10\na,S2\n", {}, ("2", "10")),
        ("id,time\na,0.5\na,2\n", {}, ("0.5", "2")),
        ("id,1,2,3\na,1,0,1\nb,0,1,1\n", {}, ("1", "2", "3")),
        ("1981,1982,1985\n1,0,1\n0,1,1\n", {}, ("1981", "1982", "1985")),
        ("X2020.05.01,X2020.05.04\n1,1\n0,1\n", {}, ("2020-05-01", "2020-05-04")),
        ("y1,y10,y2\n1,1,0\n0,1,1\n", {}, ("1", "2", "10")),
        ("May,June,July,sex\n1,1,0,1\n0,1,1,0\n", {}, ("1", "2", "3")),
        ("a,b,sex\n1,1,0\n0,1,1\n", {"history": "a:b"}, ("1", "2")),
        ("id,date,y1,y2,y3\na,2020-01-01,1,1,0\nb,2020-01-01,0,1,1\n", {}, ("1", "2", "3")),
        ("id,year,site1,site2\na,2019,1,0\na,2020,0,1\nb,2020,1,0\n", {}, ("2019", "2020")),
    ],
)
def test_occasions_found(text, options, expected, write):
    assert read_captures(write(text), **options).seasons[0].occasions == expected


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("ch\n1010\n11\n", {"pad_histories": 4}, ["1010", "0011"]),
        ('ch\n\'0011\n"=""0101"""\n', {}, ["0011", "0101"]),
        ("ch,n\n101,2\n011,1\n", {"freq": "n"}, ["101", "101", "011"]),
        ("ch,n\n101,2\n011,1\n", {"freq": "none"}, ["101", "011"]),
        ("ch\n1010.0\n11.0\n", {"pad_histories": 4}, ["1010", "0011"]),
        ("id,ch\na,\"1,0,1\"\nb,'011'\n", {}, ["101", "011"]),
        ("enc,site1,site2\n0101,1,0\n1100,0,1\n", {}, ["0101", "1100"]),
        ("ch,count\n101,2\n010,1\n111,3\n", {}, ["101", "010", "111"]),
        ("1,1,0,1\n2,0,1,1\n3,1,1,0\n4,1,0,0\n", {}, ["101", "011", "110", "100"]),
        ("1 0 1\n0 1 2\n", {"freq": "V3"}, ["10", "01", "01"]),
        ("ID,ring,date\n1,a,2020-05-01\n2,b,2020-05-01\n3,a,2020-05-02\n", {}, ["11", "10"]),
        ("# id occasion\na 1\na 2\n", {}, ["11"]),
        ("ch\n302\n", {"counts": True}, ["101"]),
        ("y1,y2,y3\n1,,1\n,1,\n", {}, ["101", "010"]),
        ("y1,y2\nTRUE,FALSE\nTRUE,TRUE\n", {}, ["10", "11"]),
        ("k7,1,0,1,35.2\nk8,0,1,1,31.0\n", {}, ["101", "011"]),
        ("0011 F\n1010 M\n", {}, ["0011", "1010"]),
        ("10.1.01\n01.0.11\n", {}, ["1001001", "0100011"]),
    ],
)
def test_histories_found(text, options, expected, write, histories):
    assert list(histories(read_captures(write(text), **options)).values()) == expected


@pytest.mark.parametrize(
    ("text", "phrases"),
    [
        ("y1,y2,y3,sex\n1,1,0,1\n0,1,1,0\n", ("'sex'", "covariates")),
        ("site1,site2\n1,0\n0,1\n", ("may be a site",)),
        ("tag,time\n0,1\n0,1\n0,2\n15,2\n", ("'0' is the commonest id",)),
        ("ring,species,time\na,robin,1\nb,wren,2\n", ("one population", "--where species=")),
        ("id,time,caught\na,1,yes\na,2,no\nb,2,yes\n", ("--where caught=yes",)),
        ("ch\n101\n000\n", ("no detection", "line 3")),
        (SPRING + ",2020-05-21,3\n", ("line 6", "unmarked")),
        (SPRING + "A,2020-05-21,3\n", ("line 6", "two animals")),
        (SPRING + "a,2021-05-21,3\n", ("line 6", "366 days")),
        ("id,date\n1,2020-05-01\n2,2020-05-02\n", ("nothing was recaptured",)),
    ],
)
def test_near_misses_are_noted(text, phrases, write):
    assert noted(read_captures(write(text)), *phrases)


def test_dots_shared_by_all_are_unsampled_and_others_make_groups(write):
    data = read_captures(write("id,ch\na,1.01\nb,0.11\n"))
    data.require_fittable()
    assert data.seasons[0].kinds.tolist() == [Kind.CAPTURE, Kind.NONE, Kind.CAPTURE, Kind.CAPTURE]
    data = read_captures(write("id,ch\nb,0..1\na,1.01\n"))
    data.require_fittable()
    assert data.site_visits.sampled(("1", "2"))[0][:, 2].tolist() == [True, False]


def test_seasons_of_histories_may_differ_in_length(write):
    data = read_captures(write("ch,year\n0101,2020\n011,2019\n"), season="year")
    assert [len(season.occasions) for season in data.seasons] == [3, 4]


def test_inp_in_full(write, histories):
    text = "/* two\ngroups; one covariate */\n101 /* mid; record */ 2\n  -1 3.5;\n0.1 0 1 . ; 110 1 0 4"
    data = read_captures(write(text, ".inp"), groups=["Male", "Female"], columns=["mass"], intervals=[35, 28])
    assert list(histories(data).values()) == ["101", "101", "101", "001", "110"]
    animals = data.to_frame().drop_duplicates("id", keep="last")
    assert animals["group"].tolist() == ["Male", "Male", "Female", "Female", "Male"]
    assert animals["lost"].tolist() == [0, 0, 1, 0, 0]
    np.testing.assert_array_equal(animals["mass"], [3.5, 3.5, 3.5, np.nan, 4])
    assert data.seasons[0].times.tolist() == [0, 35, 63]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("101 1 0;\n011 0 1;", ("group",)),
        ("101 1 0;\n011 1 1;", ("cov1",)),
        ("101 3 0;\n011 0 4;\n110 0 0;", ("group",)),
        ("101 1 0 7;\n011 0 1 9;", ("group", "cov1")),
    ],
)
def test_inp_fields_with_one_plausible_meaning(text, columns, write):
    assert read_captures(write(text, ".inp")).animal_columns == columns


def test_a_categorical_dataframe_column_stays_a_factor():
    frame = pd.DataFrame({"ch": ["01", "11"], "site": pd.Categorical([10, 2])})
    assert read_captures(frame).animal_column("site").levels == ("2", "10")


def test_a_column_of_counts_for_each_group(write):
    data = read_captures(write("ch,males,females\n101,2,-1\n011,0,1\n"), freq=["males", "females"])
    same = read_captures(write("101 2 -1;\n011 0 1;\n", ".inp"), groups=["males", "females"])
    assert data.totals()["animals"] == 4
    assert data.fingerprint == same.fingerprint


def test_dates_under_any_name_space_numbered_occasions(write):
    occasions = write("occasion,start\n1,2020-05-01\n2,2020-05-09\n")
    assert read_captures(write("id,occasion\na,1\na,2\n"), occasions=occasions).seasons[0].times.tolist() == [0, 8]


def test_where_takes_true_for_its_spellings(write):
    assert read_captures(write("id,time,adult\na,1,TRUE\nb,2,FALSE\n"), where={"adult": True}).totals()["animals"] == 1
