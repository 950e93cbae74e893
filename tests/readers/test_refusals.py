"""What is ambiguous or wrong is refused with its place and its remedy."""

import pandas as pd
import pytest

from torchcr.errors import InputError
from torchcr.readers import limits
from torchcr.readers.read import read_captures, read_occasions

LONG = "id,date\na,2020-05-01\nb,2020-05-01\na,2020-05-02\n"
DAYS = "date,kind\n2020-05-01,{}\n2020-05-02,{}\n"
KINDS = "time,kind\n1,capture\n2,resight\n3,none\n"
HALF_CONVERTED = "id,date\na,2020-01-05\na,2020-02-05\nb,2020-03-05\nb,13/05/2020\nc,14/05/2020\n"
LIVE_DEAD = "100000 5;\n110000 2;\n101000 3;\n101100 1;\n001001 2;\n000010 9;\n101011 1;\n"
FULL_GRID = "id,time,seen\na,1,1\na,2,0\nb,1,0\nb,2,1\nc,1,1\nc,2,1\n"

CASES = [
    ("", {}, "is empty"),
    ("id,date\n", {}, "no rows of data"),
    (b"\xd0\xcf\x11\xe0 old", {}, r"\.xls workbook"),
    (b"PK\x03\x04 broken", {}, "cannot be read as an .xlsx"),
    ("id,date,site\na,2020-05-01,Forêt é\n".encode() + b"b,2020-05-01,\xe9\n", {}, "line 3: byte 0xE9"),
    ('id,date,note\na,2020-05-01,"wet\nb,2020-05-01,dry\nc,2020-05-02,"x"\n', {}, "line 2.*quote"),
    ("id,date,mass\na,2020-05-01,3\na,2020-05-02,3,5\n", {}, "line 3 has 4 cells"),
    ("y1 y2 y3\n1 0 1\n1 1\n0 1 1\n", {}, "line 3 has 2 cells"),
    ("id,date,date\na,2020-05-01,2020-05-02\n", {}, "two columns called 'date'"),
    ("name,date\na,2020-05-01\n", {}, "--id"),
    ("id,ring,date\n1,a,2020-05-01\n2,a,2020-05-02\n1,b,2020-05-03\n", {}, "'id', 'ring' could identify"),
    (LONG, {"id": "idd"}, "Did you mean 'id'"),
    (LONG, {"season": "site"}, "no column 'site'"),
    (LONG, {"where": {"id": "c"}}, "no row has 'c'"),
    ("id,date\n9.85E+14,2020-05-01\n", {}, "line 2.*rounded"),
    ("id,date\na,01/02/2020\nb,03/04/2020\n", {}, "--date-order dmy or mdy"),
    ("id,date\na,13/02/2020\nb,14/02/2020\nb,02/15/2020\n", {}, "line 4.*one order"),
    ("id,date\na,13/02/2020\n", {"date_order": "mdy"}, "line 2.*month first"),
    (HALF_CONVERTED, {}, "day and month swapped"),
    (LONG + "c,2020-02-30\n", {}, "line 5.*not a full date"),
    (LONG + "c,\n", {}, "line 5.*no date"),
    (LONG + "c,0202-05-03\n", {}, "line 5.*not a full date"),
    (LONG + "c,2120-05-03\n", {"pool": 1}, "line 5.*100 years"),
    ("id,day,month,year\na,31,4,2020\n", {}, "line 2.*day '31'"),
    ("id,day,month\na,3,4\n", {}, "no year"),
    ("id,year,day\na,2019,5\na,2020,5\n", {}, "start again in each 'year'"),
    ("id,ringing date,recapture date\na,2020-05-01,2020-05-02\n", {}, "several columns of dates"),
    (FULL_GRID, {}, "--where seen=1"),
    ("id,date,lost\na,2020-05-01,1\na,2020-05-02,0\n", {}, "line 2: animal 'a' is lost"),
    (LONG, {"occasions": "date\n2020-05-01\n2020-05-03\n"}, "line 4.*'2020-05-02' is not among the occasions"),
    (LONG, {"occasions": "date\n2020-05-01\n2020-05-01\n"}, "line 3.*repeats the occasion"),
    (LONG, {"occasions": "time\n1\n2\n"}, "holds dates, but the occasions have none"),
    (LONG, {"occasions": DAYS.format("capture", "none")}, "animal 'a' is caught on occasion 2020-05-02"),
    (LONG, {"occasions": DAYS.format("resight", "capture")}, "animal 'a' is resighted on occasion 2020-05-01 before"),
    (LONG, {"occasions": DAYS.format("capture", "rain")}, "line 3.*not a kind"),
    (LONG, {"occasions": DAYS.format("capture", "capture"), "pool": "week"}, "less than 7 days apart"),
    ("id,occasion\na,1\na,2\n", {"occasions": "occasion,t\n1,15\n2,12\n"}, "out of order"),
    (LONG, {"intervals": [3]}, "already have dates"),
    (LONG, {"pool": "0"}, "whole number of days"),
    (LONG, {"scans": "occasion,marked,checked\n1,5,4\n"}, "line 2.*more than the number checked"),
    (LONG, {"scans": "date,marked,checked\n2020-05-09,1,4\n"}, "line 2.*not among the occasions"),
    ("ch\n1010\n11\n101\n", {}, "stripped their leading zeros.*--pad-histories 4"),
    ("ch\n0101\n1.1E+15\n", {}, "line 3.*rounded number"),
    ("ch\n1010101010101010\n11\n", {"pad_histories": 17}, "only zeros after 15 digits"),
    ("ch\n0101\n0111\n011\n", {}, "line 4.*3 occasions"),
    ("ch\n0101\n01x1\n", {}, "line 3.*'x' at position 3"),
    ("01x1\n0101\n0111\n1101\n1001\n1000\n", {}, "line 1.*'x' at position 3"),
    ("ch\n0101\n0121\n", {}, "line 3.*not a resight occasion"),
    ("id,ch\nk,02.\n", {"occasions": KINDS}, "animal 'k' is resighted on occasion 2 before"),
    ("id,ch\nk,11.\n", {"occasions": KINDS}, "animal 'k' a 1 .caught. on occasion 2"),
    ("id,ch\nk,101\n", {"occasions": KINDS}, "animal 'k' is caught on occasion 3"),
    ("ch\n1..\n", {"occasions": KINDS}, "says that it was sampled"),
    ("ch\n1010\n", {"occasions": KINDS}, "have 4 occasions, but .* lists 3"),
    ("ch\n101\n", {"occasions": "time\n1\n5\n3\n"}, "line 4.*earlier than the row before"),
    ("ch\n101\n", {"intervals": "1,2,3"}, "3 intervals"),
    ("ch\n101\n", {"intervals": "1,-1"}, "positive number"),
    ("ch\n000\n", {}, "no history has a capture"),
    ("ch,n\n101,4\n011,2\n", {}, "--freq n"),
    ("101 4\n011 2\n", {}, "--freq V2"),
    ("ch,freq\n101,1.5\n", {}, "line 2.*not a whole number"),
    ("id,ch\na,101\na,011\n", {}, "line 3.*already has a history"),
    ("first,second,sex\n1,0,1\n1,1,0\n", {}, "not numbered.*--history"),
    ("a1,a2,b1,b2\n1,1,0,1\n1,0,1,1\n", {}, "'a1' to 'a2', 'b1' to 'b2'"),
    ("y1,y2,yy3,y4\n1,1,0,1\n1,0,1,1\n", {}, "'yy3' is not named like"),
    ("wk51,wk52,wk1\n1,1,0\n1,0,1\n", {}, "not in order"),
    ("y1,y2,y3\n1,1,0\n1,7,1\n", {}, "line 3, column 'y2': '7'"),
    ("101 1;\n011 1\n110 1;\n111 1;\n", {}, "line 2.*semicolon"),
    ("/* open\n101 1;\n/* id */ 011 1;\n", {}, "line 1.*not closed"),
    ("101 3 2;\n011 1 4;\n", {}, "--groups"),
    ("101 1 0;\n", {"groups": "a,b,c"}, "followed by 2 numbers"),
    ("101 1.5;\n", {}, "not a count"),
    ("101 1;\n011 99999999999;\n", {}, "line 2.*past the limit"),
    ("/* x */\nNest Survival Group=1;\n1 9 9 0 1;\n", {}, "nest-survival"),
    ("/* x */\nknown fate group=1;\n47 2;\n", {}, "known-fate"),
    ("id,year,doy\na,2019,100\na,2020,200\n", {}, "'doy' start again in each 'year'"),
    ("id,year,week\na,2019,51\na,2019,52\na,2020,1\n", {}, "'week' start again in each 'year'"),
    ("id,day,time\na,1,8.5\na,2,7\nb,2,9.25\n", {}, "--time day"),
    ("id,time\na,201912\na,202001\n", {}, "line 2.*date with no separators"),
    ("ring,date banded,year\n" + "a,2010-05-01,2011\nb,2010-05-02,2012\n" * 4, {}, "when the animal was marked"),
    ("prefix,band,date\n28,20020,2020-05-01\n27,20020,2020-05-02\n", {}, "line 3.*another 'prefix'"),
    ("id,time\n9.85E14,1\n", {}, "an id that a spreadsheet has rounded"),
    ("id,time\n9851210123456780,1\n9851210123456790,2\n", {}, "line 2.*an id that a spreadsheet"),
    ("id,time,n\n" + "".join(f"{a},{t},{(a + t) % 2}\n" for a in range(5) for t in range(4)), {}, "--where n=1"),
    ("ch\n101\n", {"occasions": "occasion,interval\n1,35\n2,28\n3,\n"}, "'interval' may be the time"),
    ("ch,males,females\n101,3,4\n011,5,0\n", {}, "--freq males,females"),
    ("ch,hares\n" + "".join(f"{n:03b},{n + 9}\n" for n in range(1, 8)), {}, "--freq hares"),
    ("ch,freq\n" + "101,2\n010,1\n" * 4, {}, "equals the number of captures"),
    ("1 0 1 1\n0 1 0 1\n" * 10, {}, "--freq V4"),
    ("first,second,site1,site2\n1,1,1,0\n0,1,0,1\n", {}, "may be a site or a group"),
    (LONG, {"id": 0}, "Give a name"),
    ("ch\n101\n", {"pad_histories": "x"}, "Give the number of occasions"),
    ("date,a1,a2,a3\n2020-05-01,1,0,1\n2020-05-02,1,1,0\n", {}, "transpose"),
    (",a1,a2,a3\n2020-05-01,1,0,1\n2020-05-02,1,1,0\n2020-05-04,1,1,0\n", {}, "rows may be occasions"),
    ("id,time\na,1\n〃,2\n", {}, "line 3.*the id above"),
    ("id,time\na,1\n,2\n,3\nb,1\n,3\n", {}, "line 3.*continue the animal above"),
    ("id,name,time\n" + "".join(f"{n},m{n % 7},{n % 3}\n" for n in range(20)), {}, "may number the records"),
    ("id,y1,y2,y3\na,1,0,1\nb,0,1,0\nc,1,1,0\n,2,2,1\n", {"counts": True}, "line 5 holds the sum"),
    ("id,y1,y2,y3\na,1,0,1\nb,0,1,x\nc,1,1,0\n", {}, "line 3, column 'y3': 'x' is not a capture code"),
    ("id,session\na,spring\na,summer\n", {}, "line 2.*is a name"),
    ("id,year,date\na,2020,May-20\na,2020,Jun-20\n", {}, "line 2.*'May-20' is not a full date"),
    ("id,year,date\na,2020,3/5\na,2020,4/5\n", {}, "no date in the column settles it"),
    (LONG, {"sheet": "2020"}, "not a workbook"),
    (LONG, {"scans": "1,2,30\n2,3,30\n"}, "need a header"),
    ("ring,date,recap1\na,2020-05-01,2020-05-04\nb,2020-05-02,\n", {}, "'recap1' seems to hold the dates"),
    ("ch,Male,Female\n101,1,0\n011,0,1\n110,-1,0\n", {}, "--freq Male,Female"),
    ("ch\n11\n", {"occasions": "set,lifted\n2020-05-01,2020-05-02\n2020-05-04,2020-05-05\n"}, "Call the right one"),
    (LIVE_DEAD, {}, "live-dead"),
    ("ch\n" + "1" * 6000, {}, "occasions in a season is past the limit"),
]


@pytest.mark.parametrize(("content", "options", "message"), CASES, ids=[case[2] for case in CASES])
def test_refused(content, options, message, write):
    options = {name: write(value) if name in ("occasions", "scans") else value for name, value in options.items()}
    with pytest.raises(InputError, match=message):
        read_captures(write(content), **options)


@pytest.mark.parametrize("what", ["bytes", "rows", "columns", "cells", "animals"])
def test_limits(what, write, monkeypatch):
    monkeypatch.setitem(limits.LIMITS, what, 1)
    with pytest.raises(InputError, match=f"{what} is past the limit"):
        read_captures(write(LONG))


def test_sources_that_are_not_tables(tmp_path, write):
    path = write(LONG)
    for source, message in [
        (tmp_path / "absent.csv", "cannot be opened"),
        (tmp_path, "cannot be opened"),
        (7, "path or a pandas DataFrame"),
        ([], "is empty"),
        (pd.DataFrame(), "no rows"),
        ([path, path], "given twice"),
        ([path, write(LONG.replace("id", "ring"))], "same name in every file"),
    ]:
        with pytest.raises(InputError, match=message):
            read_captures(source)


def test_a_template_needs_occasions():
    with pytest.raises(InputError, match="positive"):
        read_occasions(0)
