"""How well a fit predicts each animal's record from the other animals', by Pareto-smoothed importance sampling."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp

from torchcr.errors import InputError
from torchcr.inference.memory import batch_size, in_batches
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.results.fit import Fit


class LeaveOneOut(NamedTuple):
    """Each is (animal,)."""

    elpd: np.ndarray  # log P(its history and covariates | it was seen, the other animals' records)
    fitted: np.ndarray  # the same, given its own record too
    pareto_k: np.ndarray
    unreliable: np.ndarray


def leave_one_out(fit: Fit, name: str) -> LeaveOneOut:
    """Animals with the same record share one calculation."""
    try:
        collapsed = fit._collapsed
    except CannotCollapse as cause:
        raise InputError(f"{name} has no likelihood for each animal, because {cause}. Leave it out.") from None
    likelihood, profiles = collapsed.likelihood, collapsed.likelihood.profiles
    size = min(collapsed.batch, batch_size(4 * len(profiles.pattern)))
    with torch.no_grad():
        heights = [likelihood.by_animal(some).numpy()[:, profiles.example] for some in in_batches(fit._values, size)]
    draws = sum(map(len, heights))
    records = (np.concatenate([batch[:, k] for batch in heights]) for k in range(len(profiles.example)))
    elpd, fitted, pareto_k = np.array([_left_out(record) for record in records])[profiles.pattern].T
    return LeaveOneOut(elpd, fitted, pareto_k, pareto_k > min(0.7, 1 - 1 / np.log10(draws)))


def _left_out(heights: np.ndarray) -> tuple[float, float, float]:
    from arviz_stats.base import array_stats  # slow to import

    fitted = logsumexp(heights) - np.log(len(heights))
    if np.ptp(heights) < 1e-9:  # a record that no parameter bears on, such as a release on the last occasion
        return fitted, fitted, 0.0
    try:
        log_weights, pareto_k = array_stats.psislw(heights)  # which takes log likelihoods, and negates them itself
    except ValueError:  # too few draws, or too few distinct ones, to fit a tail
        log_weights, pareto_k = -heights - logsumexp(-heights), np.inf
    return logsumexp(heights + log_weights), fitted, float(pareto_k)
