"""N: its prior, and what the animals never seen and the counts of unmarked ones say about it."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from torchcr.design.priors import lower_bound, support_of, upper_bound
from torchcr.design.sites import Site, Values
from torchcr.errors import InputError
from torchcr.model.part import Part, Study
from torchcr.ops.precision import SMALLEST
from torchcr.ops.random import gamma, poisson

_ALMOST_ONE = 1 - 1e-15


class Abundance(Part):
    """prior(N) · N! / (N − n)! · (1 − p*)^(N − n) · Π_t Binomial(unmarked_t | N, ζ_t), for each season.

    Under the prior 1/N and without counts, N sums out. Otherwise N − n is the whole part of a continuous site.
    """

    def __init__(self, study: Study, largest: int | None, name: str = "N", unmarked: np.ndarray | None = None) -> None:
        """`unmarked` is (season, count), where the counts are not those of the study's own calendar."""
        super().__init__()
        self.name, self.unmarked = name, study.calendar.unmarked if unmarked is None else unmarked
        calendar, seen = study.calendar, study.histories.seen.astype(float)
        self.seen, self.largest = calendar.tensor(seen), largest
        self.prior = study.priors.override(name, discrete=True)
        if self.prior is None:
            study.priors.described[name] = f"flat up to {largest}" if largest else "1/N"
        self.has_counts = bool(np.isfinite(self.unmarked).any())
        self._counted = calendar.tensor(np.isfinite(self.unmarked))
        self._counts = calendar.tensor(np.nan_to_num(self.unmarked))
        self.summed_out = self.prior is None and largest is None and not self.has_counts
        if not self.summed_out:
            self.sites.append(self._unseen_site(study, seen))

    def stop_summing_out(self, study: Study) -> None:
        """For a model in which N is the only parameter that is not fixed."""
        self.summed_out = False
        self.sites.append(self._unseen_site(study, study.histories.seen.astype(float)))

    def log_prior(self, total: Tensor) -> Tensor:
        """Within the bounds of N."""
        if self.prior is not None:
            return self.prior.log_prob(total).to(total)
        return torch.zeros_like(total) if self.largest else -total.log()

    def log_factor(self, values: Values, ever_seen: Tensor, counted: Tensor | None) -> Tensor:
        """(chain, season), from p*, (chain, season), and ζ, (chain, season, occasion)."""
        if self.summed_out:
            return self.seen.lgamma() - self.seen * (ever_seen + SMALLEST).log()
        # The value is exact, for acceptance; the gradient is that of a smooth stand-in, which steers as well.
        smooth = self._given_unseen(values["unseen"] - 0.5, ever_seen, counted)
        exact = self._given_unseen(values["unseen"].floor(), ever_seen, counted)
        return smooth + (exact - smooth).detach()

    def draw_unseen(self, values: Values, ever_seen: Tensor, generator: torch.Generator) -> Tensor:
        """N − n, (chain, season): negative binomial, where it was summed out."""
        if not self.summed_out:
            return values["unseen"].floor()
        odds = (1 - ever_seen).clamp(min=0) / ever_seen.clamp(min=1e-100)
        return poisson(gamma(self.seen.expand_as(odds), generator) * odds, generator)

    def _given_unseen(self, unseen: Tensor, ever_seen: Tensor, counted: Tensor | None) -> Tensor:
        total = unseen + self.seen
        term = (total + 1).lgamma() - (unseen + 1).lgamma() + unseen * (-ever_seen.clamp(max=_ALMOST_ONE)).log1p()
        if counted is not None:
            share, rest = counted.clamp(SMALLEST, _ALMOST_ONE), total[..., None] - self._counts
            ways = (total[..., None] + 1).lgamma() - (rest + 1).lgamma() - (self._counts + 1).lgamma()
            term = term + ((ways + self._counts * share.log() + rest * (-share).log1p()) * self._counted).sum(-1)
        return term + self.log_prior(total)

    def _unseen_site(self, study: Study, seen: np.ndarray) -> Site:
        calendar = study.calendar
        highest_count = np.nan_to_num(self.unmarked).max(1)
        least, most = np.maximum(seen, highest_count), float(self.largest or math.inf)
        if self.prior is not None:
            # One above an open bound, or above a closed one of a continuous prior, costs at most one animal.
            least = np.maximum(least, np.floor(lower_bound(self.prior)) + (not support_of(self.prior).is_discrete))
            upper = upper_bound(self.prior)
            most = min(most, upper if support_of(self.prior).is_discrete or math.isinf(upper) else math.ceil(upper) - 1)
        if least.max() > most:
            raise InputError(f"N is limited to {most:g}, but the data need at least {least.max():g}. Raise the limit.")
        low, high = calendar.tensor(least - seen), calendar.tensor(most + 1 - seen)
        support = constraints.greater_than(low) if math.isinf(most) else constraints.interval(low, high)
        start = low + torch.minimum(calendar.tensor(seen / 2 + 3 * highest_count + 1), (high - low) / 2)
        labels = tuple(f"N[{season.label}]" if season.label else self.name for season in calendar.data.seasons)
        return Site("unseen", labels, start, transform=biject_to(support), seasons=tuple(range(len(seen))))
