"""Moves of the arrival parameters on a cheap stand-in for the likelihood, accepted on the likelihood itself."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.families.model import UNMARKED, Model
from torchcr.families.tables import SMALLEST
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.memory import in_batches
from torchcr.inference.mode import LogDensity
from torchcr.parts.arrival import FormulaArrival


class ArrivalBlock:
    """The stand-in treats the unmarked animals present as alike, so that it needs only the first captures n_f:

    log L = Σ_f n_f log λ_f − n log Σ_f λ_f p_f,  with  λ_f = Σ_a β_a Π_{a ≤ t < f} q_t,

    where q_t is the mean chance of being missed and staying. Without individual covariates it is exact.
    """

    def __init__(self, model: Model) -> None:
        assert isinstance(model.arrival, FormulaArrival)
        self.model, self._arrival, histories = model, model.arrival, model.histories
        names = [site.name for site in model.arrival.sites]
        self.space = ParameterSpace(model.arrival.sites, model.device)
        self.others = ParameterSpace([s for s in model.space.sites.values() if s.name not in names], model.device)
        start = model.space.slices[names[0]].start
        self._place = slice(start, start + self.space.size)
        first = np.zeros(model.calendar.within.shape)
        np.add.at(first, (histories.season, histories.first), 1)
        self._first = model.calendar.tensor(first)

    def split(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The arrival parameters' coordinates, and the others'."""
        place = self._place
        return position[..., place], torch.cat([position[..., : place.start], position[..., place.stop :]], -1)

    def join(self, arrivals: Tensor, others: Tensor) -> Tensor:
        start = self._place.start
        return torch.cat([others[:, :start], arrivals.expand(len(others), -1), others[:, start:]], 1)

    def stand_in(self, collapsed: Collapsed, others: Tensor, reference: Tensor) -> LogDensity:
        """The means q and p are taken at fixed `reference` arrivals, so that a move and its reverse share them."""
        model = self.model
        values = model.complete(model.space.constrain(self.join(reference, others)))
        means = torch.cat([self._means(collapsed, some) for some in in_batches(values, collapsed.batch)], 1)
        log_staying, caught = means[0].clamp(min=1e-30).log(), means[1]
        elapsed = log_staying.cumsum(2) - log_staying
        # Row a, column f. The floor keeps subnormal numbers out of the products.
        lingering = (elapsed[:, :, None] - elapsed[..., None]).clamp(-300, 0).exp().triu()

        def log_density(arrivals: Tensor) -> Tensor:
            log_prior, own = self.space.log_prior(arrivals)
            self._arrival.complete(own)
            shares = self._arrival.log_shares(own, {})[..., 0].exp()
            unmarked = (shares @ lingering)[:, :, 0] + SMALLEST
            ever_seen = (unmarked * caught).sum(2).log()
            return log_prior + (unmarked.log() * self._first).sum((1, 2)) - ever_seen @ self._first.sum(1)

        return log_density

    @staticmethod
    def _means(collapsed: Collapsed, values: dict[str, Tensor]) -> Tensor:
        """q and p, (2, chain, season, occasion)."""
        tabulator = collapsed.likelihood.tabulator
        tables = tabulator(values)
        chances = (tables.log_missed[UNMARKED].exp() * tables.survival, tables.log_caught[UNMARKED].exp())
        sums = torch.stack([tabulator.population_sum(tables, tables.unmarked * chance) for chance in chances])
        return sums / (tabulator.population_sum(tables, tables.unmarked) + SMALLEST)
