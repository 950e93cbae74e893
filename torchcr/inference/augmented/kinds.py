"""The animals never seen, where all animals are of a few kinds, so that alike rows can be counted and not listed."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.inference.augmented.rows import Rows
from torchcr.inference.augmented.unmarked import Unmarked
from torchcr.model.abundance import Abundance
from torchcr.model.model import Model
from torchcr.ops.random import multinomial_counts
from torchcr.population.population import AnimalRows


class UnseenByKind:
    def __init__(self, model: Model, abundance: Abundance) -> None:
        self.abundance, self.rows, occasions = abundance, Rows(model, model.traits), model.calendar.occasions
        stays = (np.zeros(occasions, int), np.arange(occasions)) if model.closed else np.triu_indices(occasions)
        self._arrival, self._departure = map(model.calendar.tensor, stays)
        self.cells = model.calendar.seasons * self.rows.options * occasions

    def log_likelihood(self, values: Values) -> Tensor:
        """(chain,)"""
        unmarked = Unmarked(self.rows, values, {})
        counted = unmarked.counted()[:, :, 0] if self.abundance.has_counts else None
        return self.abundance.log_factor(values, unmarked.ever_seen()[..., 0], counted).sum(1)

    def animal_rows(self, values: Values, generator: torch.Generator) -> tuple[AnimalRows, Tensor]:
        """The unseen by kind and stay, and the number that were never present."""
        unmarked, options = Unmarked(self.rows, values, {}), self.rows.options
        unseen = self.abundance.draw_unseen(values, unmarked.ever_seen()[..., 0], generator)
        chances = unmarked.stay_chances(self._arrival, self._departure).flatten(2)
        absent = unmarked.never_present().expand(*chances.shape[:2], 1)
        counts = multinomial_counts(unseen, torch.cat([chances, absent], 2), generator)
        traits = {name: x.repeat_interleave(len(self._arrival), 2) for name, x in unmarked.traits.items()}
        arrival, departure = (x.repeat(options)[None, None] for x in (self._arrival, self._departure))
        return AnimalRows(counts[..., :-1], arrival, departure, traits), counts[..., -1]
