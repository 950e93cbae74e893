"""Which of several models the data prefer."""

import textwrap
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchcr.errors import FitWarning, InputError
from torchcr.results.comparable import evidence_obstacle, require_comparable
from torchcr.results.fit import Fit
from torchcr.results.loo import LeaveOneOut, leave_one_out

_CLEAR_ERRORS, _CLEAR_DIFFERENCE = 2.0, 4.0  # below that many units of elpd, the standard error is unreliable
_EVIDENCE = ["log_evidence", "log_evidence_se", "log_bayes_factor", "log_bayes_factor_se"]


def compare(*fits: Fit | Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Rank fits of the same data by how well each predicts an animal that was left out (PSIS-LOO).

    Give the fits one after another, or in a dictionary by name. `preferred` marks the simplest model that is not
    clearly worse than the best. Fits by `smc` also get their log Bayes factor against the one with most evidence.
    """
    named = _named(fits)
    require_comparable(named)
    each = {name: leave_one_out(fit, name) for name, fit in named.items()}
    best = max(each.values(), key=lambda loo: loo.elpd.sum())
    table = pd.DataFrame.from_dict({name: _row(loo, best) for name, loo in each.items()}, orient="index")
    close = -table["elpd_diff"] < np.maximum(_CLEAR_ERRORS * table["elpd_diff_se"], _CLEAR_DIFFERENCE)
    table.insert(0, "preferred", table.index == table["p_loo"][close].idxmin())
    for name, loo in each.items():
        if unreliable := int(loo.unreliable.sum()):
            warnings.warn(
                f"In {name}, {unreliable:,} of {len(loo.elpd):,} animals sway the fit too much to be left out reliably "
                f"(Pareto k up to {loo.pareto_k.max():.2f}), so its elpd may be too high. Check the records, "
                "ask for more draws, or simplify the model.",
                FitWarning,
                stacklevel=2,
            )
    with_evidence = {name: fit for name, fit in named.items() if fit.log_evidence}
    if len(with_evidence) > 1:
        if obstacle := evidence_obstacle(with_evidence):
            warnings.warn(f"There are no Bayes factors, because {obstacle}", FitWarning, stacklevel=2)
        else:
            table = table.join(_bayes_factors(with_evidence))
    return table.sort_values("elpd_loo", ascending=False, kind="stable").rename_axis("model")


def comparison_text(table: pd.DataFrame) -> str:
    best, preferred = table.index[0], table.index[table["preferred"]][0]
    verdict = f"{best} predicts a left-out animal best, and no simpler model comes close."
    if preferred != best:
        verdict = f"{best} predicts a left-out animal best, but not clearly better than {preferred}, which is simpler."
    if "log_bayes_factor" in table:
        most, runner_up = table["log_evidence"].nlargest(2).index
        factor, error = table.loc[runner_up, _EVIDENCE[2:]].to_numpy(float)
        verdict += (
            f" {most} has the most evidence: its log Bayes factor over {runner_up} is {-factor:.1f} ± {error:.1f}."
        )
    shown = table.rename_axis(None).to_string(float_format="{:.2f}".format, na_rep="")
    return f"{shown}\n\n{textwrap.fill(verdict, 110, break_long_words=False, break_on_hyphens=False)}"


def _named(fits: Sequence[object]) -> dict[str, Fit]:
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    pairs = (
        list(given.items()) if isinstance(given, Mapping) else [(f"model {k}", fit) for k, fit in enumerate(given, 1)]
    )
    for name, fit in pairs:
        if not isinstance(fit, Fit):
            raise InputError(
                f"Only fits can be compared, and {name} is a {type(fit).__name__}. load opens a saved run."
            )
    named = {str(name): fit for name, fit in pairs if isinstance(fit, Fit)}
    if len(named) < max(2, len(pairs)):
        raise InputError("A comparison needs two or more fits, each with a name of its own.")
    return named


def _row(loo: LeaveOneOut, best: LeaveOneOut) -> dict[str, float]:
    def error(by_animal: np.ndarray) -> float:
        return float(np.sqrt(len(by_animal)) * by_animal.std())

    difference = loo.elpd - best.elpd
    return {
        "elpd_loo": loo.elpd.sum(),
        "elpd_loo_se": error(loo.elpd),
        "elpd_diff": difference.sum(),
        "elpd_diff_se": error(difference),
        "p_loo": (loo.fitted - loo.elpd).sum(),
        "high_pareto_k": int(loo.unreliable.sum()),
    }


def _bayes_factors(fits: Mapping[str, Fit]) -> pd.DataFrame:
    table = pd.DataFrame([fit.log_evidence for fit in fits.values()], list(fits), _EVIDENCE[:2])
    value, error = (table[column] for column in _EVIDENCE[:2])
    most = value.idxmax()
    table[_EVIDENCE[2]] = value - value[most]
    table[_EVIDENCE[3]] = np.hypot(error, error[most]) * (table.index != most)
    return table
