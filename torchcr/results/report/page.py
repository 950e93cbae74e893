"""The page, from a fit."""

import base64
import re
import struct
from importlib.resources import files
from itertools import groupby
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from markupsafe import Markup, escape

from torchcr import __version__
from torchcr.errors import InputError
from torchcr.results.animals import animal_table
from torchcr.results.checks.fit_warnings import FAILED_CHECK
from torchcr.results.checks.predictive import default_predictive
from torchcr.results.checks.verdicts import LEAST_DISTANCE, TAIL, check_table
from torchcr.results.m_array import m_array_of, m_array_table
from torchcr.results.record import FitData
from torchcr.results.report.gallery import Drawn, draw_figures
from torchcr.results.text.answers import answers, sampling
from torchcr.results.text.display import formatted
from torchcr.results.text.groups import total_given_numbers
from torchcr.results.text.main_rows import explanation, main_rows
from torchcr.results.text.methods import FAMILIES, methods
from torchcr.results.text.wording import figure, to_precision, unit_note

_MOST_ROWS, _MOST_ANIMALS, _WIDEST_M_ARRAY = 1000, 10, 30
_COLUMNS = ("q50", "q2.5", "q97.5", "mean", "sd", "ess_bulk", "r_hat")
_HEADINGS = {"q2.5": "2.5%", "q50": "median", "q97.5": "97.5%", "ess_bulk": "ESS", "r_hat": "R-hat"}


class Report(NamedTuple):
    html: str
    figures: list[Drawn]
    failures: list[str]  # parts that could not be made, which the page also names


def build_report(fit: FitData, name: str, repeat: dict[str, str]) -> Report:
    """The page and its figures. `repeat` has code that repeats the run, by the sentence that introduces it."""
    failures: list[str] = []
    try:
        checks = check_table(default_predictive(fit))
    except Exception as error:
        checks = None
        failures.append(f"The checks could not be made: {error!r}.")
    figures = draw_figures(fit, checks, failures)
    main, monitored = main_rows(fit), fit.headline.dropna()
    headline, rest = (
        formatted(fit.summary.loc[rows, list(_COLUMNS)].iloc[:_MOST_ROWS]).rename(columns=_HEADINGS)
        for rows in (main, ~fit.summary.index.isin(main))
    )
    headline["meaning"] = [explanation(fit, row) for row in headline.index]
    first, priors = fit.data.seasons[0], fit.details["priors"]
    content: dict[str, Any] = {
        "name": name,
        "family": "Multistate " * bool(fit.built.state_chain) + FAMILIES[fit.spec.name][0],
        "fit": fit,
        "totals": fit.data.totals(),
        "individuals": (fit.built.between.links if fit.built.between else fit.built).histories.size,
        "span": (first.label, fit.data.seasons[-1].label) if len(fit.data.seasons) > 1 else _span(first.occasions),
        "dated": first.dates is not None or fit.data.time_unit == "year",
        "unit_note": unit_note(fit.data),
        "answers": answers(fit),
        "sampling": sampling(fit),
        "least_ess": monitored["ess_bulk"].min(),
        "largest_r_hat": monitored["r_hat"].max(),
        "converged": not any(word in warning for warning in fit.warnings for word in ("converged", "diverged")),
        # The page names the failed checks together, and explains each in their own section.
        "warnings": [each for each in fit.warnings if checks is None or not each.startswith(FAILED_CHECK)],
        "checks": checks,
        "flagged": [] if checks is None else list(checks.index[checks["flagged"]]),
        "tail": TAIL,
        "least_distance": LEAST_DISTANCE,
        "failures": failures,
        "figures": figures,
        "headline": headline,
        "rest": rest,
        "rows_left_out": len(fit.summary) - len(headline) - len(rest),
        "has_trend_rows": any(row.partition("[")[0].endswith("_trend") for row in rest.index),
        "given_groups": _given_groups(fit),
        "m_array": _m_array(fit),
        "fit_tests": _fit_tests(fit),
        "animals": _most_seen(fit),
        "priors": [(list(rows), prior) for prior, rows in groupby(priors, priors.__getitem__)],
        "repeat": repeat,
        "methods": methods(fit, checks),
        "version": __version__,
    }
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"to": to_precision, "count": "{:,.0f}".format, "base64": _base64, "pixels": _pixels}
    environment.filters |= {"p_value": _p_value, "unbroken": _unbroken}
    environment.filters["joints"] = re.compile(r"(?<=[\[,:=])").split
    folder = files(__package__)
    template, style = (folder.joinpath(file).read_text(encoding="utf-8") for file in ("page.html", "page.css"))
    return Report(environment.from_string(template).render(content, style=style), figures, failures)


def _m_array(fit: FitData) -> pd.DataFrame | None:
    """That of a single season, by state where there is room."""
    first, chain = fit.data.seasons[0], fit.built.chain
    if len(fit.data.seasons) > 1 or len(first.occasions) > _WIDEST_M_ARRAY:
        return None
    if not chain or (len(first.occasions) - 1) * chain.records.observable > _WIDEST_M_ARRAY:
        return m_array_table(first)
    table = m_array_of(fit, None)
    rows, columns = ([f"{when} ({state})" if state else when for when, state in axis] for axis in table.axes)
    return pd.DataFrame(table.to_numpy(), rows, columns)


def _span(occasions: tuple[str, ...]) -> tuple[str, str]:
    return occasions[0], occasions[-1]


def _fit_tests(fit: FitData) -> tuple[pd.DataFrame, list[str]] | None:
    try:
        tests = fit.data.goodness_of_fit()
    except InputError:  # too few occasions
        return None
    table = tests.to_frame()
    table.index = pd.Index([test if group == "all" else f"{group}: {test}" for group, test in table.index])
    for name, digits in {"chi2": 2, "df": 0, "p": 3, "z": 2}.items():
        table[name] = table[name].map(f"{{:.{digits}f}}".format, na_action="ignore")
    return table.fillna("").rename(columns={"chi2": "χ²"}), tests["notes"]


def _given_groups(fit: FitData) -> pd.DataFrame | None:
    if len(fit.data.seasons) > 1 or "N" not in fit.posterior or not any(each.varies for each in fit.built.mixtures):
        return None
    table = total_given_numbers(fit, fit.data.seasons[0].label)
    shown = table[["q50", "q2.5", "q97.5"]].map("{:,.0f}".format).rename(columns=_HEADINGS)
    return shown.assign(probability=table["probability"].map("{:.2f}".format))


def _most_seen(fit: FitData) -> pd.DataFrame:
    animals = animal_table(fit).nlargest(_MOST_ANIMALS, "detections").set_index("id")
    for name, column in animals.items():
        if column.dtype.kind in "fM":
            animals[name] = column.map(figure if column.dtype.kind == "f" else "{:%Y-%m-%d}".format, na_action="ignore")
    return animals.rename(columns=lambda name: name if name.startswith("P(") else name.replace("_", " "))


def _p_value(p: float) -> str:
    """A few hundred simulated studies cannot show that it is 0 or 1."""
    return "p < 0.01" if p < 0.01 else "p > 0.99" if p > 0.99 else f"p = {p:.2f}"


def _unbroken(text: str) -> Markup:
    """A browser would end a line after the hyphens of an option."""
    return Markup(re.sub(r"(?<![\w-])--[a-z][a-z-]{1,20}", r'<span class="option">\g<0></span>', str(escape(text))))


def _base64(png: bytes) -> str:
    return base64.b64encode(png).decode()


def _pixels(png: bytes) -> tuple[int, int]:
    return struct.unpack_from(">II", png, 16)
