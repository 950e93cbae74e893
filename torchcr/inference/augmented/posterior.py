"""The posterior of the parameters given the covariates of the augmented population."""

import torch
from pyro.distributions.transforms import ExpTransform
from torch import Tensor

from torchcr.design.sites import ParameterSpace, Site, Values
from torchcr.families.model import Model
from torchcr.inference.augmented.kinds import UnseenByKind
from torchcr.inference.augmented.pools import NUMBERS_PER_CELL, Pools
from torchcr.inference.augmented.rows import Latents, has_few_kinds
from torchcr.inference.augmented.seen import Seen
from torchcr.inference.memory import batch_size, require_room
from torchcr.inference.mode import Laplace, LogDensity, find_laplace
from torchcr.inference.sampler import State
from torchcr.parts.census import Census, Cohort

_MODE_ROUNDS = 3
_SAMPLE_ROWS = 600


class AugmentedPosterior:
    """A population is a state with the latents of the "seen" and, if the unseen have rows, their "pools".

    `space` is the model's, followed by a site for N − n where the pools need one and the model has none.
    """

    def __init__(self, model: Model, chains: int) -> None:
        self.model, self.space, self.seen, abundance = model, model.space, Seen(model), model.abundance
        self.kinds = UnseenByKind(model, abundance) if abundance and has_few_kinds(model) else None
        self.pools = Pools(model, abundance) if abundance and not self.kinds else None
        if self.pools and "unseen" not in model.space.sites:
            seasons, start = tuple(range(model.calendar.seasons)), self.pools.abundance.seen / 2 + 1
            unseen = Site("unseen", ("N",) * len(seasons), start, transform=ExpTransform(), seasons=seasons)
            self.space = ParameterSpace([*model.space.sites.values(), unseen], model.device)
        self._numbers = NUMBERS_PER_CELL * (self.seen.cells + (self.kinds.cells if self.kinds else 0))
        require_room(chains * self._numbers, model.device, "The augmented sampler", "Run fewer chains or seasons")

    def values(self, position: Tensor) -> Values:
        return self.model.complete(self.space.constrain(position))

    def smooth(self, population: State) -> LogDensity:
        """The log density, but for `correction`. Its argument has a row for each of the population's chains."""

        def log_density(position: Tensor) -> Tensor:
            total, values = self._without_pools(position, population["seen"])
            return total + self.pools.smooth(values, population["pools"]) if self.pools else total

        return log_density

    def correction(self, population: State, position: Tensor) -> Tensor:
        if not self.pools:
            return torch.zeros_like(position[:, 0])
        return self.pools.correction(self.values(position), population["pools"])

    def refreshed(self, population: State, values: Values, generator: torch.Generator) -> State:
        """The seen animals' latents moved, and the pools drawn afresh."""
        seen = self.seen.refresh(values, population["seen"], generator)
        pools = self.pools.draw(values, population["pools"]["slack"], generator) if self.pools else {}
        return {"seen": seen, "pools": pools}

    def census(self, population: State, values: Values, generator: torch.Generator) -> Census:
        """Of a population just refreshed."""
        seen = self.seen.cohort(values, population["seen"], generator)
        if self.pools:
            return Census(seen, *self.pools.cohort(values, population["pools"], generator))
        if self.kinds:
            return Census(seen, *self.kinds.cohort(values, generator))
        nobody = seen.count.new_zeros(*seen.arrival.shape[:2], 1)
        return Census(seen, Cohort(nobody, nobody.long(), nobody.long()), nobody[..., 0])

    def near_mode(self, generator: torch.Generator) -> tuple[Laplace, LogDensity, Latents]:
        """By stochastic EM on one chain: a normal approximation, the rough density that it fits, and the latents."""
        position, calendar = self.space.start, self.model.calendar
        seen = self.seen.propose(self.values(position[None]), generator)
        sampled = _SAMPLE_ROWS * self.pools.rows.options * calendar.seasons * calendar.occasions if self.pools else 0
        batch = batch_size(self._numbers + NUMBERS_PER_CELL * sampled, self.model.device)
        for _ in range(_MODE_ROUNDS if seen or self.pools else 1):
            values = self.values(position[None])
            for _ in range(_MODE_ROUNDS):
                seen = self.seen.refresh(values, seen, generator)
            rough = self._rough(seen, values, generator)
            laplace = find_laplace(rough, self.space, position, batch)
            position = laplace.mode
        return laplace, rough, seen

    def _rough(self, seen: Latents, drawn_at: Values, generator: torch.Generator) -> LogDensity:
        sample = self.pools.from_prior(drawn_at, _SAMPLE_ROWS, generator) if self.pools else {}

        def log_density(position: Tensor) -> Tensor:
            total, values = self._without_pools(position, seen)
            return total + self.pools.rough(values, sample, drawn_at) if self.pools else total

        return log_density

    def _without_pools(self, position: Tensor, seen: Latents) -> tuple[Tensor, Values]:
        total, values = self.space.log_prior(position)
        values = self.model.complete(values)
        total = total + self.seen.log_likelihood(values, seen)
        for part in (self.kinds, self.model.marked_share):
            total = total + part.log_likelihood(values) if part else total
        return total, values
