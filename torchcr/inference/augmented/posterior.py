"""The posterior of the parameters given the covariates of the augmented population."""

import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.inference.adaptation.mode import Laplace, find_laplace
from torchcr.inference.augmented.coordinates import AugmentedCoordinates
from torchcr.inference.augmented.kinds import UnseenByKind
from torchcr.inference.augmented.pools import NUMBERS_PER_CELL, Pools
from torchcr.inference.augmented.rows import Latents, has_few_kinds
from torchcr.inference.augmented.seen import Seen
from torchcr.inference.memory import batch_size, require_room
from torchcr.inference.sampler import State
from torchcr.inference.target import LogDensity
from torchcr.model.model import Model
from torchcr.population.population import Population

_MODE_ROUNDS = 3
_SAMPLE_ROWS = 600


class AugmentedPosterior:
    """A population is a state with the latents of the "seen" and, if the unseen have rows, their "pools"."""

    def __init__(self, model: Model, chains: int, frozen: list[Tensor]) -> None:
        self.model, self.seen, abundance = model, Seen(model), model.abundance
        self.kinds = UnseenByKind(model, abundance) if abundance and has_few_kinds(model) else None
        self.pools = Pools(model, abundance) if abundance and not self.kinds else None
        self.coordinates = AugmentedCoordinates(model, frozen, needs_unseen=self.pools is not None)
        self._numbers = NUMBERS_PER_CELL * (self.seen.cells + (self.kinds.cells if self.kinds else 0))
        require_room(chains * self._numbers, model.device, "The augmented sampler", "Run fewer chains or seasons")

    def smooth(self, augmented: State, position: Tensor) -> Tensor:
        """The log density, but for `correction`. The position has a row for each of the population's chains."""
        total, values = self._without_pools(position, augmented["seen"])
        return total + self.pools.smooth(values, augmented["pools"]) if self.pools else total

    def correction(self, augmented: State, position: Tensor) -> Tensor:
        if not self.pools:
            return torch.zeros_like(position[:, 0])
        return self.pools.correction(self.coordinates.values(position), augmented["pools"])

    def refreshed(self, augmented: State, values: Values, generator: torch.Generator) -> State:
        """The seen animals' latents moved, and the pools drawn afresh."""
        seen = self.seen.refresh(values, augmented["seen"], generator)
        pools = self.pools.draw(values, augmented["pools"]["slack"], generator) if self.pools else {}
        return {"seen": seen, "pools": pools}

    def population(self, augmented: State, values: Values, generator: torch.Generator) -> Population:
        """Of a population just refreshed."""
        seen = self.seen.animal_rows(values, augmented["seen"], generator)
        if self.pools:
            return Population(seen, *self.pools.animal_rows(values, augmented["pools"], generator))
        if self.kinds:
            return Population(seen, *self.kinds.animal_rows(values, generator))
        return Population.of_seen_alone(seen, len(seen.arrival))

    def near_mode(self, generator: torch.Generator) -> tuple[Laplace, LogDensity, Latents]:
        """By stochastic EM on one chain: a normal law of what moves, the density that it fits, and the latents."""
        coordinates, cells = self.coordinates, self.model.calendar.within.size
        mode, seen = (
            coordinates.moving.space.start,
            self.seen.propose(coordinates.values(coordinates.start[None]), generator),
        )
        sampled = _SAMPLE_ROWS * self.pools.rows.options * cells if self.pools else 0
        batch = batch_size(self._numbers + NUMBERS_PER_CELL * sampled, self.model.device)
        for _ in range(_MODE_ROUNDS if seen or self.pools else 1):
            values = coordinates.values(coordinates.moving.put(coordinates.start, mode[None]))
            for _ in range(_MODE_ROUNDS):
                seen = self.seen.refresh(values, seen, generator)
            rough = self._rough(seen, values, generator)
            laplace = find_laplace(rough, coordinates.moving.space, mode, batch)
            mode = laplace.mode
        return laplace, rough, seen

    def _rough(self, seen: Latents, drawn_at: Values, generator: torch.Generator) -> LogDensity:
        coordinates, pools = self.coordinates, self.pools
        sample = pools.from_prior(drawn_at, _SAMPLE_ROWS, generator) if pools else {}

        def log_density(moving: Tensor) -> Tensor:
            total, values = self._without_pools(coordinates.moving.put(coordinates.start, moving), seen)
            return total + pools.rough(values, sample, drawn_at) if pools else total

        return log_density

    def _without_pools(self, position: Tensor, seen: Latents) -> tuple[Tensor, Values]:
        total, values = self.coordinates.log_prior(position)
        total = total + self.seen.log_likelihood(values, seen)
        for part in (self.kinds, self.model.marked_share):
            total = total + part.log_likelihood(values) if part else total
        return total, values
