"""Whether an answer leans on a prior, by power-scaling (Kallioinen et al. 2024) as ArviZ computes it."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from torchcr.design.sites import Values
from torchcr.model.model import Model

THRESHOLD = 0.05  # ArviZ's own
_POWERS = (0.99, 1.01)
_EVIDENT = 4.0  # standard errors of a correlation
_LEAST_SHIFT = 0.1  # in posterior standard deviations, below which the distance need not be found


def log_priors(model: Model, values: Values) -> dict[str, np.ndarray]:
    """Each prior's log density at the draws, (draw,), by what it is a prior of.

    Random effects follow a law that is itself fitted, so only its scale has a prior here. The default 1/N has none.
    """
    described = {site.name for sample in model.individuals.samples for site in sample.sites}
    densities = {}
    for site in model.space.sites.values():
        if site.prior is not None and site.name not in described:
            name = site.labels[0] if len(site.labels) == 1 else site.name
            densities[name] = site.prior.log_prob(values[site.name]).reshape(len(values[site.name]), -1).sum(1)
    if model.abundance and model.abundance.prior is not None:
        densities[model.abundance.name] = model.abundance.log_prior(
            values["unseen"].floor() + model.abundance.seen
        ).sum(1)
    return {name: density.numpy() for name, density in densities.items()}


def sensitive(
    priors: Mapping[str, np.ndarray], answers: Mapping[str, np.ndarray], effective: float
) -> Iterator[tuple[str, str, float, bool]]:
    """Each answer that some prior moves, with the prior that moves it most, its sensitivity, and whether it is lowered.

    All are of the same draws, which are worth so many `effective` ones.
    """
    for answer, draws in answers.items():
        if not np.isfinite(draws).all() or not np.ptp(draws):
            continue
        ranks, found = pd.Series(draws).rank().to_numpy(), []
        ranks = (ranks - ranks.mean()) / ranks.std()
        for name, density in priors.items():
            # The derivative of a posterior mean by the prior's power is its covariance with the log prior.
            shift = float((ranks * density).mean()) if np.isfinite(density).all() else 0.0
            if abs(shift) > max(_LEAST_SHIFT, _EVIDENT * density.std() / np.sqrt(effective)):
                found.append((_sensitivity(draws, density), name, shift < 0))
        if found and max(found)[0] > THRESHOLD:
            size, name, lowered = max(found)
            yield answer, name, size, lowered


def _sensitivity(draws: np.ndarray, log_prior: np.ndarray) -> float:
    """The slope of the distance by log₂ of the power. ArviZ gives the same, but takes a second to import."""
    order, slopes = draws.argsort(), []
    for power in _POWERS:
        # So small a power leaves the weights nearly even, and they need no smoothing.
        weights = np.exp((power - 1) * (log_prior - log_prior.mean()))[order]
        distance = max(_distance(draws[order], weights), _distance(-draws[order][::-1], weights[::-1]))
        slopes.append(distance / abs(np.log2(power)))
    return float(np.mean(slopes))


def _distance(draws: np.ndarray, weights: np.ndarray) -> float:
    """The cumulative Jensen–Shannon distance between sorted draws and the same draws weighted."""
    widths = np.diff(draws)
    plain, weighted = (each.cumsum()[:-1] / each.sum() for each in (np.ones(len(draws)), weights))
    middle = (plain + weighted) / 2
    divergence = widths @ (plain * np.log2(plain / middle) + weighted * np.log2(weighted / middle))
    return float(np.sqrt(max(divergence, 0) / (2 * widths @ middle)))
