"""How well a fit predicts each observation from the others, by Pareto-smoothed importance sampling."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import log_expit, logsumexp

from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.inference.memory import batch_size, in_batches
from torchcr.inference.trace import evenly_thinned
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.model.model import Model
from torchcr.results.checks.discrepancies import log_binomial
from torchcr.results.model_sets.histories_given import HistoriesGiven
from torchcr.results.record import FitData

KINDS = ("animals", "animals checked in scans", "counts")
FLAT = 1e-9
"""The range of a log likelihood that no parameter bears on, as with a release on the last occasion."""

_FEWEST_DRAWS, _MOST_DRAWS = 1000, 20_000
_MOST_SCORES, _MOST_WORK = 25_000_000, 300_000_000  # draws × observations, and draws × numbers in the tables


class LeaveOneOut(NamedTuple):
    """Each is (observation,): the animals, then the marked and unmarked of each occasion's scans, then counts."""

    elpd: np.ndarray  # log P(it | the others), and for an animal given that it was seen
    fitted: np.ndarray  # the same, given itself too
    pareto_k: np.ndarray
    unreliable: np.ndarray
    copies: np.ndarray  # how many alike it stands for
    kind: np.ndarray  # an index into KINDS

    def total(self, values: np.ndarray) -> float:
        return float(values @ self.copies)

    def error(self, values: np.ndarray) -> float:
        """The standard error of `total`, each kind of observation being a sample of its own."""
        size, sums = (np.bincount(self.kind, self.copies * each) for each in (1, values))
        return float(np.sqrt(self.total((values - sums[self.kind] / size[self.kind]) ** 2)))


class Pointwise(NamedTuple):
    """Log likelihoods at the `scored_draws`. Those of the animals come in batches of draws, (draw, pattern)."""

    records: tuple[np.ndarray, ...]
    predicted: tuple[np.ndarray, ...]  # the part of each record that is scored
    pattern: np.ndarray  # of each animal
    others: np.ndarray  # (draw, observation): the outcomes of the scans, and then the counts
    copies: np.ndarray  # as in `LeaveOneOut`
    kind: np.ndarray


def leave_one_out(fit: FitData, name: str, given_covariates: bool = False, in_two_steps: bool = False) -> LeaveOneOut:
    """An animal is its history and modelled covariates, or else as in `HistoriesGiven`. Alike ones share the work."""
    each = pointwise(fit, name, given_covariates, in_two_steps)
    patterns = range(each.records[0].shape[1])
    animals = [_left_out(_column(each.records, k), _column(each.predicted, k)) for k in patterns]
    others = [_left_out(column, column) for column in each.others.T]
    elpd, fitted, pareto_k = np.array([*(animals[k] for k in each.pattern), *others]).T
    unreliable = pareto_k > min(0.7, 1 - 1 / np.log10(len(each.others)))
    return LeaveOneOut(elpd, fitted, pareto_k, unreliable, each.copies, each.kind)


def pointwise(fit: FitData, name: str, given_covariates: bool = False, in_two_steps: bool = False) -> Pointwise:
    try:
        collapsed = fit.collapsed
    except CannotCollapse as cause:
        raise InputError(f"{name} has no likelihood for each animal, because {cause}. Leave it out.") from None
    likelihood, pattern = collapsed.likelihood, collapsed.likelihood.pattern
    given = HistoriesGiven(likelihood, in_two_steps) if given_covariates else None
    size, values = min(collapsed.batch, batch_size(8 * len(pattern))), fit.values_at(scored_draws(fit))
    with torch.no_grad():
        batches = [_log_likelihoods(likelihood, given, some) for some in in_batches(values, size)]
        scans, scanned = _scans(fit.built, values)
    records, histories, counts = zip(*batches, strict=True)
    sizes = len(pattern), len(scanned), counts[0].shape[1]
    copies, kind = np.concatenate([np.ones(sizes[0]), scanned, np.ones(sizes[2])]), np.repeat(range(3), sizes)
    return Pointwise(records, histories, pattern, np.hstack([scans, np.concatenate(counts)]), copies, kind)


def observations(fit: FitData) -> int:
    """The animals seen, those checked in scans, and the counts of unmarked ones."""
    model = fit.built
    checked = sum(season.scans[:, 2].sum() for season in fit.data.seasons) if model.marked_share else 0
    return int(model.histories.size + checked + np.isfinite(model.calendar.unmarked).sum())


def scored_draws(fit: FitData) -> np.ndarray:
    """Which draws of each chain, (chain, draw): all that the fit keeps, unless that would be slow or large."""
    kept = fit.kept_draws
    affordable = min(_MOST_SCORES // observations(fit), _MOST_WORK // fit.collapsed.likelihood.numbers_per_chain)
    each = math.ceil(min(max(affordable, _FEWEST_DRAWS), _MOST_DRAWS) / len(kept))
    return kept[:, evenly_thinned(kept.shape[1], each).numpy()]


def _log_likelihoods(likelihood: Likelihood, given: HistoriesGiven | None, values: Values) -> tuple[np.ndarray, ...]:
    """Of each pattern's record, of what is predicted of it, and of each count of unmarked animals: (draw, ...)."""
    model, tables, example = likelihood.model, likelihood.tabulator(values), likelihood.example
    record, history = given(values, tables) if given else (likelihood.by_animal(values, tables),) * 2
    records, counts = record.numpy()[:, example], np.zeros((len(record), 0))
    if (abundance := model.abundance) and abundance.has_counts and likelihood.seasons:
        total, counted = (abundance.seen + values["unseen"].floor()).numpy(), np.isfinite(model.calendar.unmarked)
        share = likelihood.seasons.counted(values, tables).numpy().clip(1e-300, 1 - 1e-15)
        counts = log_binomial(np.nan_to_num(model.calendar.unmarked), total[..., None], share)[:, counted]
    return records, records if history is record else history.numpy()[:, example], counts


def _scans(model: Model, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The log chance that an animal checked is marked, or is not, (draw, outcome), and how many had each outcome.

    One animal is left out, not a whole scan: a scan of thousands sways its occasion's share too much for that.
    """
    draws, calendar = len(next(iter(values.values()))), model.calendar
    if model.marked_share is None:
        return np.zeros((draws, 0)), np.zeros(0)
    numbers = np.zeros((2, calendar.seasons, calendar.occasions))
    for s, season in enumerate(model.data.seasons):
        occasion, marked, checked = season.scans.T
        numbers[:, s] = [np.bincount(occasion, each, calendar.occasions) for each in (marked, checked - marked)]
    logit = np.broadcast_to(model.marked_share.logit(values).numpy(), (draws, *numbers.shape[1:]))
    return log_expit(np.stack([logit, -logit], 1))[:, numbers > 0], numbers[numbers > 0]


def _column(batches: tuple[np.ndarray, ...], k: int) -> np.ndarray:
    return np.concatenate([batch[:, k] for batch in batches])


def _left_out(record: np.ndarray, predicted: np.ndarray) -> tuple[float, float, float]:
    """From draws of the log likelihood of what is left out, and of the part of it that is predicted."""
    from arviz_stats.base import array_stats  # slow to import

    fitted = logsumexp(predicted) - np.log(len(predicted))
    if np.ptp(record) < FLAT:
        return fitted, fitted, 0.0
    try:
        log_weights, pareto_k = array_stats.psislw(record)  # which takes log likelihoods, and negates them itself
    except ValueError:  # too few draws, or too few distinct ones, to fit a tail
        log_weights, pareto_k = -record - logsumexp(-record), np.inf
    return logsumexp(predicted + log_weights), fitted, float(pareto_k)
