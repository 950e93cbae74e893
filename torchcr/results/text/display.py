"""A fit at a glance, in a terminal and in a notebook."""

import textwrap
from html import escape

import numpy as np
import pandas as pd

from torchcr.results.record import FitData
from torchcr.results.text.answers import answers, sampling
from torchcr.results.text.main_rows import main_rows
from torchcr.results.text.wording import first_sentence, to_precision, unit_note

_COUNTS = r"(N|N_total|alive|recruits|present|arrivals)(\[|$)"  # whose quantiles may lie between two draws
_MEDIANS = "As posterior medians, with 95% intervals:"


def fit_text(fit: FitData) -> str:
    """The answers come last, with any warnings, since a terminal shows its last lines."""
    table, rest = _glance(fit)
    lines = [repr(fit.spec), f"{sampling(fit)} {unit_note(fit.data)}", table.to_string(), *rest, ""]
    lines += [_MEDIANS, *map(_wrapped, answers(fit))]
    if fit.warnings:
        lines += ["", "Before you quote these, read the warnings, which fit.warnings and the report have in full:"]
        lines += [_wrapped(f"- {first_sentence(warning)}") for warning in fit.warnings]
    return "\n".join(lines)


def fit_html(fit: FitData) -> str:
    table, rest = _glance(fit)
    warnings = "".join(f"<p><strong>Warning.</strong> {escape(warning)}</p>" for warning in fit.warnings)
    # The classes keep a notebook from typesetting a name with dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><code>{escape(repr(fit.spec))}</code>'
        f"<p>{escape(' '.join([_MEDIANS, *answers(fit)]))}</p>{warnings}{table.to_html()}"
        f"<p>{escape(' '.join([sampling(fit), *rest]))}</p></div>"
    )


def formatted(summary: pd.DataFrame) -> pd.DataFrame:
    """Rows of the summary as text, each with the digits that its interval warrants."""
    spreads = ((summary["q97.5"] - summary["q2.5"]) / 4).tolist()
    fixed = {"ess_bulk": [10.0] * len(spreads), "r_hat": [0.01] * len(spreads)}
    columns = {name: list(map(to_precision, summary[name].tolist(), fixed.get(name, spreads))) for name in summary}
    quantiles = [name for name in summary if name.startswith("q")]
    is_count = (summary[quantiles] % 1 == 0).all(axis=1) | summary.index.str.match(_COUNTS)
    for row in np.flatnonzero(is_count & (summary["sd"] > 0)):
        for name in quantiles:
            columns[name][row] = f"{summary[name].iloc[row] + 0.0:,.0f}"
    return pd.DataFrame(columns, summary.index, dtype=object).mask(summary.isna(), "").rename_axis(None)


def _glance(fit: FitData) -> tuple[pd.DataFrame, list[str]]:
    shown = fit.summary.loc[main_rows(fit), ["mean", "sd", "q2.5", "q50", "q97.5", "ess_bulk", "r_hat"]]
    more = len(fit.summary) - len(shown)
    rest = [f"The summary has {more:,} more row{'s' * (more > 1)}."] if more else []
    if fit.log_evidence:
        rest.append("Log evidence {:.2f} ± {:.2f}.".format(*fit.log_evidence))
    return formatted(shown), rest


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 110, subsequent_indent="  ", break_on_hyphens=False)
