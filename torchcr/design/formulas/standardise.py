"""The change of basis that makes default priors independent of the user's units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from torchcr.design.formulas.columns import ColumnBuilder, Columns
from torchcr.errors import InputError

_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class Standardised:
    """Coefficients on the user's scale are `to_user` @ coefficients of the standardised columns."""

    terms: list[Columns]
    to_user: np.ndarray  # (column, column)
    is_intercept: np.ndarray  # (column,) a level of the predictor itself, rather than a difference or a slope
    aliased: list[str]  # columns left out because earlier ones already span them


def standardise(builder: ColumnBuilder, terms: list[Columns], baseline: Columns | None) -> Standardised:
    """Centre each numeric column on its marginal terms and scale it; indicators stay as they are.

    The levels of the `baseline` term each become an intercept, so that no level's prior is special.
    """
    if not any(columns.labels for columns in terms):
        return Standardised([], np.zeros((0, 0)), np.zeros(0, dtype=bool), [])
    gram = builder.gram(terms)
    owners = [columns for columns in terms for _ in columns.labels]
    labels = [label for columns in terms for label in columns.labels]
    coverage = np.concatenate([columns.coverage for columns in terms])
    keep = _independent(gram)
    for j in np.flatnonzero(~keep):
        if not (builder.has_fixed_cells or any(map(builder.is_categorical, owners[j].term))):
            raise InputError(
                f"In the {builder.role} formula, '{labels[j]}' is constant or follows from the other terms on the "
                "occasions where it applies, so it cannot be estimated. Leave it out."
            )

    is_constant = np.array([not owner.term for owner in owners])
    is_baseline = np.array([owner is baseline for owner in owners])
    is_group = np.array([owner.is_groups for owner in owners])
    spans_constant = is_constant if is_constant.any() else is_baseline
    to_user = np.eye(len(labels))
    to_user[np.ix_(is_baseline, is_constant)] = -1
    for columns in terms:
        if columns.indicator:
            continue
        own = keep & [owner is columns for owner in owners]
        margins = keep & (spans_constant | [_is_margin(owner, columns) for owner in owners])
        fitted = np.linalg.solve(gram[np.ix_(margins, margins)], gram[np.ix_(margins, own)])
        residual = gram.diagonal()[own] - (gram[np.ix_(margins, own)] * fitted).sum(0)
        to_user[np.ix_(margins, own)] = -fitted
        if not any(factor.function == "mixture" for factor in columns.term) and is_group.any():
            to_user[np.ix_(is_group, own)] = to_user[np.ix_(is_group, own)].mean(0)  # so that groups are exchangeable
        to_user[:, own] /= np.sqrt(residual / coverage[own])

    kept = [columns.select(keep[[owner is columns for owner in owners]]) for columns in terms]
    aliased = [labels[j] for j in np.flatnonzero(~keep)]
    return Standardised(kept, to_user[np.ix_(keep, keep)], (is_constant | is_baseline)[keep], aliased)


def with_offsets(fixed: Standardised, offsets: list[Columns], means: np.ndarray) -> Standardised:
    """Each offset is one more column. It is centred as the others are, so that an intercept's prior means the same."""
    constant = np.array([not columns.term for columns in fixed.terms for _ in columns.labels], dtype=bool)
    to_user = block_diag(fixed.to_user, np.eye(len(offsets)))
    to_user[np.flatnonzero(constant if constant.any() else fixed.is_intercept), len(constant) :] = -means
    is_intercept = np.r_[fixed.is_intercept, np.zeros(len(offsets), dtype=bool)]
    return replace(fixed, terms=[*fixed.terms, *offsets], to_user=to_user, is_intercept=is_intercept)


def _is_margin(lower: Columns, higher: Columns) -> bool:
    """Whether `lower` is `higher` with factors left out or powers lowered."""
    ours = {(f.variable, f.text, f.function.replace("power", "")): f.size or 1 for f in higher.term}
    theirs = {(f.variable, f.text, f.function.replace("power", "")): f.size or 1 for f in lower.term}
    return theirs != ours and all(ours.get(key, 0) >= power for key, power in theirs.items())


def _independent(gram: np.ndarray) -> np.ndarray:
    """Which columns add to the span of those before them, by a Cholesky factorisation that skips the rest."""
    factor = np.zeros_like(gram)
    for j in range(len(gram)):
        residual = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if residual[0] > _NEGLIGIBLE * gram[j, j]:
            factor[j:, j] = residual / np.sqrt(residual[0])
    return factor.diagonal() > 0
