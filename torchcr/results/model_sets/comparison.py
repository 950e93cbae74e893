"""Which of several models the data prefer."""

import textwrap
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchcr.errors import FitWarning
from torchcr.results.model_sets.comparable import evidence_obstacle, model_same_covariates, require_comparable
from torchcr.results.model_sets.histories_given import needs_first_capture
from torchcr.results.model_sets.loo import KINDS, LeaveOneOut, leave_one_out
from torchcr.results.model_sets.stacking import stacking_weights
from torchcr.results.record import FitData

_CLEAR_ERRORS, _CLEAR_DIFFERENCE = 2.0, 4.0  # below that many units of elpd, the standard error is unreliable
_NEGLIGIBLE = 0.5  # in elpd, and in effective parameters
_EVIDENCE = ["log_evidence", "log_evidence_se", "log_bayes_factor", "log_bayes_factor_se"]


def comparison_table(named: Mapping[str, FitData]) -> pd.DataFrame:
    """A row for each fit, best first: its PSIS-LOO score, stacking weight, verdict and any Bayes factor."""
    require_comparable(named)
    given = not model_same_covariates(named)
    in_two_steps = any(needs_first_capture(fit.built) for fit in named.values())
    each = {name: leave_one_out(fit, name, given, in_two_steps) for name, fit in named.items()}
    best = max(each.values(), key=lambda loo: loo.total(loo.elpd))
    table = pd.DataFrame.from_dict({name: _row(loo, best) for name, loo in each.items()}, orient="index")
    table["weight"] = stacking_weights(np.column_stack([loo.elpd for loo in each.values()]), best.copies)
    close = -table["elpd_diff"] < np.maximum(_CLEAR_ERRORS * table["elpd_diff_se"], _CLEAR_DIFFERENCE)
    table["verdict"] = np.where(close, "cannot tell" if close.sum() > 1 else "best", "worse")
    table.insert(0, "preferred", table.index == _preferred(table[close]))
    for name, loo in each.items():
        for kind in np.unique(loo.kind[loo.unreliable]):
            own = loo.kind == kind
            warnings.warn(
                f"In {name}, {loo.total(loo.unreliable & own):,.0f} of {loo.total(own):,.0f} {KINDS[kind]} sway the "
                f"fit too much to be left out reliably (Pareto k up to {loo.pareto_k[own].max():.2f}), so its elpd may "
                "be too high. Check the records, ask for more draws, or simplify the model.",
                FitWarning,
                stacklevel=3,
            )
    with_evidence = {name: fit for name, fit in named.items() if fit.log_evidence}
    if len(with_evidence) > 1:
        if obstacle := evidence_obstacle(with_evidence):
            warnings.warn(f"There are no Bayes factors, because {obstacle}", FitWarning, stacklevel=3)
        else:
            table = table.join(_bayes_factors(with_evidence))
    return table.sort_values("elpd_loo", ascending=False, kind="stable").rename_axis("model")


def comparison_text(table: pd.DataFrame) -> str:
    close, preferred = list(table.index[table["verdict"] != "worse"]), list(table.index[table["preferred"]])
    verdict = f"{close[0]} predicts best, and no other model comes close."
    if len(close) > 1:
        verdict = f"The data cannot tell {', '.join(close[:-1])} and {close[-1]} apart."
        if preferred:
            verdict += f" Of these {preferred[0]} is the simplest, and further terms gain nothing."
        else:
            verdict += " Average them by their weights rather than pick one."
    if "log_bayes_factor" in table:
        most, runner_up = table["log_evidence"].nlargest(2).index
        factor, error = table.loc[runner_up, _EVIDENCE[2:]].to_numpy(float)
        verdict += (
            f" {most} has the most evidence: its log Bayes factor over {runner_up} is {-factor:.1f} ± {error:.1f}."
        )
    shown = table.rename_axis(None).to_string(float_format="{:.2f}".format, na_rep="")
    return f"{shown}\n\n{textwrap.fill(verdict, 110, break_long_words=False, break_on_hyphens=False)}"


def _preferred(close: pd.DataFrame) -> str | None:
    """The one model that is not clearly worse; or of several the simplest, if the others' extra terms gain nothing."""
    simplest = close["p_loo"].idxmin()
    others = close.drop(simplest)
    is_simpler = (others["p_loo"] > close.at[simplest, "p_loo"] + _NEGLIGIBLE).all()
    return simplest if is_simpler and close.at[simplest, "elpd_diff"] > -_NEGLIGIBLE else None


def _row(loo: LeaveOneOut, best: LeaveOneOut) -> dict[str, float]:
    difference = loo.elpd - best.elpd
    return {
        "elpd_loo": loo.total(loo.elpd),
        "elpd_loo_se": loo.error(loo.elpd),
        "elpd_diff": loo.total(difference),
        "elpd_diff_se": loo.error(difference),
        "p_loo": loo.total(loo.fitted - loo.elpd),
        "high_pareto_k": int(loo.total(loo.unreliable)),
    }


def _bayes_factors(fits: Mapping[str, FitData]) -> pd.DataFrame:
    table = pd.DataFrame([fit.log_evidence for fit in fits.values()], list(fits), _EVIDENCE[:2])
    value, error = (table[column] for column in _EVIDENCE[:2])
    most = value.idxmax()
    table[_EVIDENCE[2]] = value - value[most]
    table[_EVIDENCE[3]] = np.hypot(error, error[most]) * (table.index != most)
    return table
