"""Latent groups: their shares and, where their number is unknown, the likeliest number and N given each."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchcr.errors import InputError
from torchcr.results.record import FitData
from torchcr.results.rows import rows_of
from torchcr.results.text.estimates import MOST_LISTED, estimate
from torchcr.results.text.wording import joined

_MOST_COMBINATIONS, _FEWEST_DRAWS = 10, 20


def numbers(fit: FitData) -> Iterator[str]:
    for role in ("arrival", "survival", "capture", "resight"):
        rows = list(rows_of(fit, f"{role}_groups"))
        if len(rows) != 1:
            continue
        counts = np.bincount(fit.draws(rows[0]).ravel().astype(int))
        likeliest, chance = int(counts.argmax()), counts.max() / counts.sum()
        if chance < 1:
            yield f"The likeliest number of {role} groups is {likeliest}, with probability {chance:.2f}."
        else:
            yield f"Every draw has {likeliest} {role} group{'s' * (likeliest > 1)}."
        groups = [f"{k + 1} of {likeliest}" for k in range(likeliest)]
        if 1 < likeliest <= MOST_LISTED and f"{role}_group_probability[{groups[0]}]" in fit.summary.index:
            each = [
                f"{estimate(fit, f'{role}_group_probability[{group}]')} for "
                f"{fit.summary.loc[f'{role}_group_share[{group}]', 'mean']:.0%}"
                for group in groups
            ]
            yield f"Given that number, the {role} probability is {joined(each)} of the animals."


def shares(fit: FitData) -> Iterator[str]:
    """Of a fixed number of latent groups, unless a sentence on N has their sizes."""
    for role in ("survival", "capture", "resight") if "N" not in fit.posterior else ():
        rows = {row: group for row, group in rows_of(fit, f"{role}_group_share").items() if group.isdigit()}
        if 1 < len(rows) <= MOST_LISTED:
            each = [f"{estimate(fit, row)} in group {group}" for row, group in rows.items()]
            yield f"The groups that differ in {role} are unobserved: the share of the animals was {joined(each)}."


def total_given_numbers(fit: FitData, season: str) -> pd.DataFrame:
    """The probability of the likeliest combinations of numbers, and N's median and interval given each.

    The first row, "any", is over all of them. `season` is a label.
    """
    mixtures = [mixture for mixture in fit.built.mixtures if mixture.varies]
    if not mixtures or "N" not in fit.posterior:
        raise InputError("This needs a model with N and an unknown number of groups, as NormalMixture() has.")
    rows = [f"{mixture.role}_groups" + f"[{season}]" * bool(mixture.season_axes) for mixture in mixtures]
    total = fit.draws(f"N[{season}]" if season else "N").ravel()
    numbers = np.column_stack([fit.draws(row).ravel() for row in rows]).astype(int)
    met, index, counts = np.unique(numbers, axis=0, return_inverse=True, return_counts=True)
    likeliest = [k for k in np.sort(np.argsort(-counts)[:_MOST_COMBINATIONS]) if counts[k] >= _FEWEST_DRAWS]
    given = {"any": total} | {", ".join(map(str, met[k])): total[index.ravel() == k] for k in likeliest}
    return pd.DataFrame(
        [[len(draws) / len(total), *np.quantile(draws, [0.025, 0.5, 0.975])] for draws in given.values()],
        pd.Index(list(given), name=", ".join(mixture.role for mixture in mixtures)),
        ["probability", "q2.5", "q50", "q97.5"],
    )
