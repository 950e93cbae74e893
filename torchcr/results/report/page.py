"""The page, from a fit."""

import base64
import re
import struct
from importlib.resources import files
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import pandas as pd

from torchcr import __version__
from torchcr.errors import InputError
from torchcr.results.answers import answers, sampling
from torchcr.results.checks.verdicts import LEAST_DISTANCE, TAIL
from torchcr.results.display import formatted, main_rows
from torchcr.results.report.gallery import Drawn, draw_figures
from torchcr.results.wording import figure, to_precision, unit_note

if TYPE_CHECKING:
    from torchcr.results.fit import Fit

_MOST_ROWS, _MOST_ANIMALS, _WIDEST_M_ARRAY = 1000, 10, 30
_FAMILIES = {"jolly-seber": "Jolly–Seber", "closed": "Closed population", "cjs": "Cormack–Jolly–Seber"}
_COLUMNS = ("q50", "q2.5", "q97.5", "mean", "sd", "ess_bulk", "r_hat")
_HEADINGS = {"q2.5": "2.5%", "q50": "median", "q97.5": "97.5%", "ess_bulk": "ESS", "r_hat": "R-hat"}


class Report(NamedTuple):
    html: str
    figures: list[Drawn]
    failures: list[str]  # parts that could not be made, which the page also names


def build_report(fit: "Fit", name: str, repeat: dict[str, str]) -> Report:
    """`repeat` has the ways to repeat the run: code, by the sentence that introduces it."""
    failures: list[str] = []
    try:
        checks = fit.check()
    except Exception as error:
        checks = None
        failures.append(f"The checks could not be made: {error!r}.")
    figures = draw_figures(fit, checks, failures)
    main, monitored = fit._table.index.isin(main_rows(fit)), fit._headline.dropna()
    headline, rest = (
        formatted(fit._table.loc[rows, list(_COLUMNS)].iloc[:_MOST_ROWS]).rename(columns=_HEADINGS)
        for rows in (main, ~main)
    )
    first = fit.data.seasons[0]
    content: dict[str, Any] = {
        "name": name,
        "family": _FAMILIES[fit.model.name],
        "fit": fit,
        "totals": fit.data.totals(),
        "span": (first.label, fit.data.seasons[-1].label) if len(fit.data.seasons) > 1 else _span(first.occasions),
        "dated": first.dates is not None,
        "unit_note": unit_note(fit.data),
        "answers": answers(fit),
        "sampling": sampling(fit),
        "least_ess": monitored["ess_bulk"].min(),
        "largest_r_hat": monitored["r_hat"].max(),
        "checks": checks,
        "flagged": [] if checks is None else list(checks.index[checks["flagged"]]),
        "tail": TAIL,
        "least_distance": LEAST_DISTANCE,
        "failures": failures,
        "figures": figures,
        "headline": headline,
        "rest": rest,
        "rows_left_out": len(fit._table) - len(headline) - len(rest),
        "m_array": fit.m_array() if len(fit.data.seasons) == 1 and len(first.occasions) <= _WIDEST_M_ARRAY else None,
        "fit_tests": _fit_tests(fit),
        "animals": _most_seen(fit),
        "priors": [(list(rows), prior) for prior, rows in groupby(fit.priors, fit.priors.__getitem__)],
        "repeat": repeat,
        "version": __version__,
    }
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"to": to_precision, "count": "{:,.0f}".format, "base64": _base64, "pixels": _pixels}
    environment.filters["joints"] = re.compile(r"(?<=[\[,:=])").split
    folder = files(__package__)
    template, style = (folder.joinpath(file).read_text(encoding="utf-8") for file in ("page.html", "page.css"))
    return Report(environment.from_string(template).render(content, style=style), figures, failures)


def _span(occasions: tuple[str, ...]) -> tuple[str, str]:
    return occasions[0], occasions[-1]


def _fit_tests(fit: "Fit") -> tuple[pd.DataFrame, list[str]] | None:
    try:
        tests = fit.data.goodness_of_fit()
    except InputError:  # too few occasions
        return None
    table = tests.to_frame()
    table.index = pd.Index([test if group == "all" else f"{group}: {test}" for group, test in table.index])
    for name, digits in {"chi2": 2, "df": 0, "p": 3, "z": 2}.items():
        table[name] = table[name].map(f"{{:.{digits}f}}".format, na_action="ignore")
    return table.fillna("").rename(columns={"chi2": "χ²"}), tests["notes"]


def _most_seen(fit: "Fit") -> pd.DataFrame:
    animals = fit.animals().nlargest(_MOST_ANIMALS, "detections").set_index("id")
    for name, column in animals.items():
        if column.dtype.kind in "fM":
            animals[name] = column.map(figure if column.dtype.kind == "f" else "{:%Y-%m-%d}".format, na_action="ignore")
    return animals.rename(columns=lambda name: name if name.startswith("P(") else name.replace("_", " "))


def _base64(png: bytes) -> str:
    return base64.b64encode(png).decode()


def _pixels(png: bytes) -> tuple[int, int]:
    return struct.unpack_from(">II", png, 16)
