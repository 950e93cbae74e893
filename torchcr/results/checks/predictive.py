"""Every statistic of the real study, beside the same statistic of its replicates."""

import math
from collections import defaultdict
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch

from torchcr.data.captures import Kind
from torchcr.design.sites import Values
from torchcr.inference.memory import in_batches
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.likelihood.tables import Tables
from torchcr.ops.random import binomial
from torchcr.results.checks import discrepancies, replicates
from torchcr.results.checks.between_seasons import Returns
from torchcr.results.checks.covariates import covariate_statistics
from torchcr.results.checks.detections import Detections
from torchcr.results.checks.seen import SeenAnimals
from torchcr.results.checks.statistics import history_statistics
from torchcr.results.record import FitData

_FEWEST_DRAWS, _MOST_DRAWS, _FEWEST_ANIMALS = 100, 200, 1000
# Work is counted in cells, each one animal on one occasion. Where only the seen are simulated, detections set it.
_CELLS_PER_DETECTION = 6
_CELLS_PER_STUDY, _MOST_CELLS_PER_STUDY, _CELLS_IN_ALL, _CELLS_AT_ONCE = 60_000, 500_000, 2_000_000, 600_000
# A log-likelihood costs each animal a term for every occasion or every profile, so it may use fewer of them.
_COMPLETE_TERMS, _SUMMED_TERMS, _FEWEST_IN_LIKELIHOOD = 10_000, 60_000, 40
_STUDIES_AT_ONCE = 25  # of the returns between seasons


class Comparison(NamedTuple):
    """`observed` has one study, or one for each draw where the statistic depends on the parameters."""

    observed: np.ndarray
    replicated: np.ndarray


class Predictive:
    """The posterior predictive statistics of a fit.

    A large study is thinned at random to `share` of its animals, and its replicates likewise.
    """

    def __init__(self, fit: FitData, draws: int | None = None, animals: int | None = None, seed: int = 0) -> None:
        model = self.model = fit.built
        calendar, seen = model.calendar, model.histories.size
        self._rng, self._generator = np.random.default_rng(seed), torch.Generator("cpu").manual_seed(seed)
        self._has_counts = bool(model.abundance and model.abundance.has_counts)
        self._likelihood = _likelihood(fit)

        if self._likelihood:
            cells = float(_CELLS_PER_DETECTION * len(model.histories.animal))
        else:
            cells = float(model.histories.seen.max() if model.given_first_capture else fit.posterior["N"].max())
            cells *= calendar.within.size
        affordable = _CELLS_PER_STUDY * min(2, math.sqrt(calendar.seasons)) / cells
        usual = min(max(affordable, _FEWEST_ANIMALS / seen), _MOST_CELLS_PER_STUDY / cells)
        self.share = min(1.0, animals / seen if animals else usual)
        cells *= self.share
        self._whole = Detections.observed(model)
        self._observed = self._whole.thinned(self.share, self._rng)
        self.animals = int(self._observed.is_first.sum())
        profiles = self._likelihood.profiles.population if self._likelihood and not model.changing else 0
        most = _SUMMED_TERMS / profiles if profiles else _COMPLETE_TERMS / calendar.occasions
        self._likelihood_share = 1.0 if animals else max(most, _FEWEST_IN_LIKELIHOOD) / max(1, self.animals)
        cells += profiles * calendar.within.size if profiles else 2 * _COMPLETE_TERMS

        values = fit.thinned(draws or int(np.clip(_CELLS_IN_ALL / cells, _FEWEST_DRAWS, _MOST_DRAWS)))
        at_once = max(1, min(int(_CELLS_AT_ONCE / cells), fit.collapsed.batch if self._likelihood else _MOST_DRAWS))
        self._sampled = calendar.kinds != Kind.NONE
        self._real: dict[str, list[np.ndarray]] = defaultdict(list)
        self._simulated: dict[str, list[np.ndarray]] = defaultdict(list)
        for name, statistic in history_statistics(self._observed, self._sampled).items():
            self._real[name].append(statistic)
        with torch.no_grad():
            for some in in_batches(values, at_once):
                self._add(some)
            if model.between:
                self._compare_returns(fit, values)
            self.comparisons = {
                name: Comparison(np.concatenate(self._real[name]), np.concatenate(statistics))
                for name, statistics in self._simulated.items()
            }
            if model.marked_share:
                self._compare_scans(values)
        self.draws = len(self.comparisons["animals marked"].replicated)

    def _add(self, values: Values) -> None:
        model, likelihood, generator = self.model, self._likelihood, self._generator
        tables = likelihood.tabulator(values) if likelihood else None
        replicate = self._replicate(values, tables).handled_like(self._whole, self._rng)
        for name, statistic in history_statistics(replicate, self._sampled).items():
            self._simulated[name].append(statistic)
        of_counts: tuple[np.ndarray | float, ...] = (0.0, 0.0)
        if likelihood and tables and self._has_counts:
            of_counts = self._add_counts(values["N"], likelihood.tabulator.counted(values, tables).clamp(0, 1))

        sides = ((self._real, self._observed.repeated(replicate.shape[0])), (self._simulated, replicate))
        for side, detections in sides if self._observed.measured else ():
            for name, statistic in covariate_statistics(model, values, detections).items():
                side[name].append(statistic)
        if model.chain:  # the m-array by state stands in for the log-likelihood
            return
        if likelihood and tables and not model.changing:
            rows = discrepancies.history_rows(model, tables, likelihood.profiles.population)
            ever_seen = likelihood.tabulator.ever_seen(tables)
            for (side, detections), counts in zip(sides, of_counts, strict=True):
                some = detections.thinned(self._likelihood_share, self._rng)
                side["log-likelihood"].append(discrepancies.log_likelihood(model, rows, ever_seen, some) + counts)
            return
        for (side, detections), counts in zip(sides, of_counts, strict=True):
            some = detections.thinned(self._likelihood_share, self._rng)
            side["complete log-likelihood"].append(
                discrepancies.complete_log_likelihood(model, values, some, generator) + counts
            )

    def _add_counts(self, total: torch.Tensor, chance: torch.Tensor) -> tuple[np.ndarray, ...]:
        """Replicate the unmarked counts. The result is the log probability of the real and of the simulated ones.

        Each is (study,), and is shared out among the animals seen, as the histories' log-likelihood is.
        """
        unmarked = self.model.calendar.unmarked
        counted, real = np.isfinite(unmarked), np.nan_to_num(unmarked)[None]
        simulated = binomial(total[..., None], chance, self._generator).numpy() * counted
        self._simulated["unmarked counts"].append(simulated)
        self._real["unmarked counts"] = [real]
        terms = (discrepancies.log_binomial(y, total[..., None].numpy(), chance.numpy()) for y in (real, simulated))
        return tuple(np.where(counted, each, 0).sum((1, 2)) / self.model.histories.size for each in terms)

    def _replicate(self, values: Values, tables: Tables | None) -> Detections:
        model, generator = self.model, self._generator
        seen = SeenAnimals(self._likelihood, values, tables, self._rng) if self._likelihood and tables else None
        if model.given_first_capture:
            real = self._observed
            return seen.released(real) if seen else replicates.released_again(model, values, real, generator)
        total = binomial(values["N"], model.calendar.tensor(self.share), generator)
        return seen.among(total.numpy()) if seen else replicates.whole_population(model, values, total, generator)

    def _compare_returns(self, fit: FitData, values: Values) -> None:
        returns = Returns(fit.collapsed.likelihood, self._rng)
        self._real |= {name: [statistic] for name, statistic in returns.observed().items()}
        for some in in_batches(values, min(fit.collapsed.batch, _STUDIES_AT_ONCE)):
            for name, statistic in returns.replicated(some).items():
                self._simulated[name].append(statistic)

    def _compare_scans(self, values: Values) -> None:
        """Scan by scan, since the model takes the scans of one occasion to have one marked share."""
        assert self.model.marked_share is not None
        scans = [season.scans for season in self.model.data.seasons]
        season = np.repeat(np.arange(len(scans)), [len(rows) for rows in scans])
        occasion, marked, checked = np.concatenate(scans).T
        share = self.model.marked_share.logit(values).sigmoid().numpy()
        share = np.broadcast_to(share, (len(share), *self._sampled.shape))[:, season, occasion]
        self.comparisons["scans"] = Comparison(marked[None], self._rng.binomial(checked, share))


_DEFAULTS: WeakKeyDictionary[FitData, Predictive] = WeakKeyDictionary()


def default_predictive(fit: FitData) -> Predictive:
    """The replicates that a fit's warnings, checks and figures share. They are kept as long as its record is."""
    if fit not in _DEFAULTS:
        _DEFAULTS[fit] = Predictive(fit)
    return _DEFAULTS[fit]


def _likelihood(fit: FitData) -> Likelihood | None:
    """The collapsed likelihood, if its tables can give replicates. They cannot for a covariate taken as given."""
    model = fit.built
    if len(model.changing) > 1 or model.conditional or any(trait.conditioned for trait in model.traits):
        return None
    try:
        return fit.collapsed.likelihood
    except CannotCollapse:
        return None
