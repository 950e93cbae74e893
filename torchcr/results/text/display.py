"""A fit at a glance, in a terminal and in a notebook."""

import textwrap
from html import escape

import pandas as pd

from torchcr.results.record import FitData
from torchcr.results.text.answers import answers, sampling
from torchcr.results.text.wording import to_precision, unit_note

_MOST_ROWS = 48
_CHIEF = (("passage", ""), ("N", ""), ("stay", ",seen"))


def fit_text(fit: FitData) -> str:
    table, rest = _glance(fit)
    lines = [repr(fit.spec), f"{sampling(fit)} {unit_note(fit.data)}", table.to_string(), *rest]
    if fit.warnings:
        lines.append(f"Read fit.warnings ({len(fit.warnings)}) before these figures.")
    return "\n".join([*lines, "", textwrap.fill(" ".join(answers(fit)), 110)])


def fit_html(fit: FitData) -> str:
    table, rest = _glance(fit)
    warnings = "".join(f"<p><strong>Warning.</strong> {escape(warning)}</p>" for warning in fit.warnings)
    # The classes keep a notebook from typesetting a name with dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><code>{escape(repr(fit.spec))}</code>'
        f"<p>{escape(' '.join(answers(fit)))}</p>{warnings}{table.to_html()}"
        f"<p>{escape(' '.join([sampling(fit), *rest]))}</p></div>"
    )


def formatted(summary: pd.DataFrame) -> pd.DataFrame:
    """Rows of the summary as text, each with the digits that its interval warrants."""
    spreads = ((summary["q97.5"] - summary["q2.5"]) / 4).tolist()
    fixed = {"ess_bulk": [10.0] * len(spreads), "r_hat": [0.01] * len(spreads)}
    columns = {name: list(map(to_precision, summary[name].tolist(), fixed.get(name, spreads))) for name in summary}
    return pd.DataFrame(columns, summary.index, dtype=object).mask(summary.isna(), "").rename_axis(None)


def main_rows(fit: FitData) -> pd.Index:
    """The headline rows. Of those that each season has, only its numbers and stay, so that they bury no others."""
    rows, seasons = fit.headline.index, [season.label for season in fit.data.seasons]
    if len(seasons) == 1:
        return rows[:_MOST_ROWS]
    own = {row for row in rows if fit.coordinates[row].season is not None}
    shared = [row for row in rows if row not in own][:_MOST_ROWS]
    chief = [f"{name}[{label}{kind}]" for name, kind in _CHIEF for label in seasons]
    chief = [row for row in chief if row in own][: max(_MOST_ROWS - len(shared), _MOST_ROWS // 4)]
    return rows[rows.isin([*shared, *chief])]


def _glance(fit: FitData) -> tuple[pd.DataFrame, list[str]]:
    shown = fit.summary.loc[main_rows(fit), ["mean", "sd", "q2.5", "q97.5", "ess_bulk", "r_hat"]]
    rest = [f"The summary has {more:,} more rows."] if (more := len(fit.summary) - len(shown)) else []
    if fit.log_evidence:
        rest.append("Log evidence {:.2f} ± {:.2f}.".format(*fit.log_evidence))
    return formatted(shown), rest
