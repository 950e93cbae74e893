"""The table and the methods paragraph."""

import io
import re
from html import unescape

import pandas as pd
import pytest

import torchcr as cr


def test_the_table_has_the_main_estimates_rounded_to_their_sd(stopover):
    table = pd.read_csv(io.StringIO(stopover.table("csv")), index_col="Parameter", dtype=str)
    assert table["Quantity"].iloc[0] == "Super-population size"
    assert {"N", "stay[seen]", "survival[mass]", "capture[wind]"} <= set(table.index) and len(table) < 20
    for row, cells in table.iterrows():
        exact = stopover.summary().loc[row]
        assert len(cells["SD"].replace(".", "").lstrip("0")) <= 3
        for heading, column in {"Median": "q50", "2.5%": "q2.5", "97.5%": "q97.5"}.items():
            assert abs(float(cells[heading]) - exact[column]) <= 0.1 * exact["sd"]


def test_the_three_forms_hold_the_same_numbers(stopover):
    def numbers(text, separator):
        rows = [line.strip("|\\ ").split(separator)[-4:] for line in text.splitlines() if re.search(r"\d", line)]
        return [[float(re.sub("[$,]", "", cell)) for cell in row] for row in rows[1:]]

    csv, latex = numbers(stopover.table("csv"), ","), stopover.table("latex")
    assert len(csv) > 5 and csv == numbers(stopover.table(), "|") == numbers(latex, "&")
    assert latex.startswith(r"\begin{tabular}") and r"2.5\%" in latex
    assert len(stopover.table("csv", rows="present").splitlines()) == 1 + 18


def test_names_stay_text_in_each_form(hostile):
    fit = hostile[0]
    assert r"\$x\_\$" in fit.table("latex") and r"\$x\_\$" in fit.table()
    assert "<" not in fit.table("latex") and not re.search(r"(?<!\\)<", fit.table())


@pytest.mark.parametrize(("options", "message"), [({"format": "latx"}, "latex"), ({"rows": "n"}, "no row 'n'")])
def test_a_table_that_cannot_be_made_says_why(stopover, options, message):
    with pytest.raises(cr.InputError, match=message):
        stopover.table(**options)


def test_the_report_ends_with_the_methods_of_this_fit(hostile):
    fit, folder = hostile
    text = fit.methods()
    for fact in (
        f"{fit.data.totals()['animals']} encounter histories",
        "closed-population model",
        fit.model.capture,
        "30 draws after warm-up from each of 4 chains",
        "had not converged",
        "1/N for N",
    ):
        assert fact in text
    assert unescape(re.findall("<p>(.*?)</p>", (folder / "report.html").read_text(encoding="utf-8"))[-1]) == text
