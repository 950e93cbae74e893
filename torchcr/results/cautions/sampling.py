"""Plain words on chains that have not converged: which value, which figure, and the likely cause."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from torch import Tensor

from torchcr.design.quantities import Quantity
from torchcr.inference.stopping import NOWHERE_NEAR, Standards
from torchcr.ops.diagnostics import convergence
from torchcr.results.summary import side_by_side, without_gaps

_FIGURES = {"ess_bulk": "an effective sample size", "ess_tail": "a tail effective sample size", "r_hat": "an R-hat"}
_STUCK = 0.15  # a chain's acceptance rate
_WELL_MIXED = 15  # effective draws of one chain about its own mean
_ENOUGH_TO_TELL = 100  # draws


def on_sampling(
    summary: pd.DataFrame, standards: Standards, quantities: list[Quantity], statistics: dict[str, Tensor]
) -> Iterator[str]:
    """`statistics` are the sampler's, (chain, draw)."""
    shortfalls = standards.shortfalls(*(summary[figure].to_numpy() for figure in _FIGURES))
    if (shortfalls > 1).any():
        failures = []
        for (figure, words), short in zip(_FIGURES.items(), shortfalls, strict=True):
            if short[row := short.argmax()] > 1:
                found, wanted = summary[figure].iloc[row], getattr(standards, figure)[row]
                digits = 3 if figure == "r_hat" else 0
                failures.append(f"{summary.index[row]} has {words} of {found:.{digits}f} (wanted {wanted:g})")
        advice = "Ask for more draws, simplify the formulas, or give these parameters firmer priors."
        r_hat = np.nan_to_num(summary["r_hat"].to_numpy() * standards.is_main, posinf=100.0)
        if r_hat.max() > NOWHERE_NEAR and quantities[0].draws.shape[1] >= _ENOUGH_TO_TELL:
            draws = without_gaps(side_by_side(quantities)[1][..., [r_hat.argmax()]])
            advice = _likely_cause(summary.index[r_hat.argmax()], draws, statistics)
        count = (shortfalls > 1).any(0).sum()
        yield f"The chains have not converged for {count} of {len(summary)} values: {'; '.join(failures)}. {advice}"
    diverging = float(statistics["diverging"].mean()) if "diverging" in statistics else 0.0
    if diverging > 0.01:
        yield (
            f"{diverging:.0%} of the sampler's moves diverged, so part of the posterior may have been missed. "
            "This usually means that the data say little about some parameter: simplify, or give it a firmer prior."
        )


def _likely_cause(row: str, draws: Tensor, statistics: dict[str, Tensor]) -> str:
    """`draws` is (chain, draw, 1)."""
    means = draws.mean(1, True)
    opening = f"They are nowhere near agreeing, with means of {row} from {means.min():.4g} to {means.max():.4g}."
    if stuck := int((statistics["acceptance_rate"].mean(1) < _STUCK).sum()):
        return (
            f"{opening} {stuck} of them are stuck, which points to a probability pressed against 0 or 1, or a mistyped "
            "covariate. Check the data, and give the parameter a firmer prior."
        )
    if convergence(draws - means)[0] > _WELL_MIXED * len(draws):
        return (
            f"{opening} Each has settled by itself, so the posterior probably has several modes, and more draws will "
            "not help. Simplify the formulas, or rule out the implausible mode with a prior."
        )
    return (
        f"{opening} They drift slowly, which points to parameters that the data cannot tell apart. Take out terms that "
        "explain the same thing, or give them firmer priors."
    )
