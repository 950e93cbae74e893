"""A table reads the same however it was saved."""

import datetime
import io
import re

import openpyxl
import pandas as pd
import pytest

from torchcr.errors import InputError
from torchcr.readers.read import read_captures

TABLES = {
    "long": """id,date,mass,sex
007,2020-05-03,10.5,Mâle
7,2020-05-03,9.25,Femelle
007,2020-05-14,NA,Mâle
A1,2020-05-14,11.5,Mâle
7,2020-06-01,9.75,Femelle
""",
    "wide": """y1,y2,y3,mass,sex
1,0,1,10.5,Mâle
0,1,1,NA,Femelle
0,0,1,9.25,Mâle
1,1,0,9.75,Femelle
""",
    "ch": """ch,freq,mass
0011,2,10.5
1010,-1,9.25
0100,3,NA
1001,1,9.75
""",
    "occasions": """date,kind,unmarked,wind
2020-05-03,capture,NA,1.5
2020-05-14,capture,NA,2.25
2020-05-20,resight,12,0.5
2020-06-01,capture,NA,3.75
""",
    "scans": """occasion,marked,checked
1,3,40
1,0,12
3,5,60
""",
}


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def header(text, change):
    first, rest = text.split("\n", 1)
    return f"{change(first)}\n{rest}"


def row_names(text, opening):
    first, *rest = text.splitlines()
    return "\n".join([opening + first, *(f'"{number + 1}",{line}' for number, line in enumerate(rest))])


def workbook(text, sheets=("Sheet",)):
    def typed(cell):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", cell):
            return datetime.datetime.fromisoformat(cell)
        return float(cell) if re.fullmatch(r"-?(0|[1-9]\d?)(\.\d+)?", cell) else cell

    book = openpyxl.Workbook()
    book.active.title = "Read me"
    book.active.append(["Collected by the ringing group"])
    for title in sheets:
        sheet = book.create_sheet(title)
        for line in ["Spring study", "", *text.splitlines()]:
            sheet.append(list(map(typed, line.split(","))))
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def dates(pattern):
    def respell(match):
        date = datetime.date.fromisoformat(match[0])
        return date.strftime(pattern) if pattern else str((date - datetime.date(1899, 12, 30)).days)

    return lambda text: re.sub(r"\d{4}-\d\d-\d\d", respell, text)


WAYS = {
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac_roman", "cp850")
    },
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "   "),
    "spaces and a title": lambda text: "The birds that we caught at the lake in spring\n" + text.replace(",", " "),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": lambda text: text.replace(",", " ").replace(".", ","),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "padded": lambda text: text.replace(",", " , "),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "title": lambda text: "Spring study,,\n\n" + text,
    "export details": lambda text: "Year,2020\nDate,2021-01-05\nSite,Lake\n\n" + text,
    "comments": lambda text: "# one, two, three, four\n" + text,
    "blank rows": lambda text: each_line(text, lambda line: line + "\n,,\n  "),
    "trailing separators": lambda text: each_line(text, lambda line: line + ",,"),
    "units": lambda text: header(text, lambda line: line + "\n" + "," * line.count(",") + "(g)"),
    "total": lambda text: text + "Total,,12\n",
    "remark below": lambda text: text + "\nExported from the station's records\n",
    "header repeated": lambda text: text + text.split("\n")[0],
    "capitals": lambda text: header(text, str.upper),
    "reversed columns": lambda text: each_line(text, lambda line: ",".join(line.split(",")[::-1])),
    "write.csv": lambda text: row_names(text, '"",'),
    "write.table": lambda text: row_names(text, "").replace(",", " "),
    **{f"missing {mark}": lambda text, mark=mark: text.replace("NA", mark) for mark in ("", "ND", "n/a", "-", "#N/A")},
    **{
        f"dates {pattern}": dates(pattern)
        for pattern in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%d %B %Y", ""),
            *('"%B %d, %Y"', "%d%b%Y", "%Y-%m-%dT23:30:00-05:00", "%m/%d/%Y 7:05 PM", "%a %d %b %Y"),
            *("%d.%m.%Y 07.05", "%a %b %d 07:05:00 %Y"),
        )
    },
    "date in three columns": lambda text: dates("%d,%m,%Y")(text).replace("date", "Day,Month,Year"),
    "xlsx": workbook,
}


def read_as(role, path, write):
    return (
        read_captures(path) if role in ("long", "wide", "ch") else read_captures(write(TABLES["long"]), **{role: path})
    )


@pytest.mark.parametrize("role", TABLES)
@pytest.mark.parametrize("way", WAYS)
def test_reads_the_same(role, way, write):
    clean = read_as(role, write(TABLES[role]), write)
    saved = read_as(role, write(WAYS[way](TABLES[role])), write)
    for frame in ("to_frame", "occasions_frame", "scans_frame"):
        expected, actual = (getattr(data, frame)().rename(columns=str.lower) for data in (clean, saved))
        pd.testing.assert_frame_equal(actual, expected, check_like=True)


def test_the_clean_tables_read_rightly(write, histories):
    assert histories(read_captures(write(TABLES["long"]))) == {"7": "101", "A1": "010", "007": "110"}
    assert list(histories(read_captures(write(TABLES["wide"]))).values()) == ["101", "011", "001", "110"]
    data = read_captures(write(TABLES["ch"]))
    assert list(histories(data).values()) == ["0011"] * 2 + ["1010"] + ["0100"] * 3 + ["1001"]
    assert data.seasons[0].lost.nonzero()[0].tolist() == [2]


def test_a_dataframe_reads_as_its_file(write):
    path = write(TABLES["long"])
    frame = pd.read_csv(path, dtype={"id": str}, parse_dates=["date"])
    assert read_captures(frame).fingerprint == read_captures(path).fingerprint
    assert read_captures(frame.set_index("id")).fingerprint == read_captures(path).fingerprint


def test_several_sheets_need_a_choice(write):
    path = write(workbook(TABLES["long"], sheets=("North", "South")), ".xlsx")
    with pytest.raises(InputError, match="--sheet"):
        read_captures(path)
    assert read_captures(path, sheet="south").totals()["animals"] == 3


def test_a_workbook_keeps_formatted_zeros_and_admits_lost_digits(tmp_path, histories):
    book = openpyxl.Workbook()
    for row in (["ch"], [11], [1010]):
        book.active.append(row)
    book.active["A2"].number_format = "0000"
    book.save(path := tmp_path / "book.xlsx")
    assert list(histories(read_captures(path)).values()) == ["0011", "1010"]
    book.active["A3"] = 1010101010101010000
    book.save(path)
    with pytest.raises(InputError, match=r"row 3.*rounded number"):
        read_captures(path)


def test_other_scripts_are_detected_or_named(write):
    text = TABLES["long"].replace("Mâle", "взрослый самец").replace("Femelle", "молодая самка")
    for options in ({}, {"encoding": "cp1251"}):
        data = read_captures(write(text.encode("cp1251")), **options)
        assert data.animal_column("sex").levels == ("взрослый самец", "молодая самка")
