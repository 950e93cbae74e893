"""Moves of a gamma process's atoms: a walk under a cheap guide, accepted or not on the exact density."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.families.model import Model
from torchcr.inference.atoms.guide import Guides
from torchcr.inference.atoms.proposals import Cloud
from torchcr.inference.atoms.walk import Walk
from torchcr.inference.mode import LogDensity
from torchcr.ops.random import uniform_like
from torchcr.parts.gamma_process_arrival import ATOM_SITES, CONCENTRATION, DEPTH, GammaProcessArrival


class Excursion(NamedTuple):
    """Where a walk ended. A season's exact log ratio is the change in its log likelihood, plus `correction`."""

    position: Tensor
    correction: Tensor  # (chain, season)


class AtomMoves:
    """A walk that is reversible under prior × guide is a proposal whose ratio is that of density / (prior × guide)."""

    def __init__(self, model: Model) -> None:
        assert isinstance(model.arrival, GammaProcessArrival)
        self.model, self.part, space = model, model.arrival, model.space
        self._guides = Guides(model, self.part)
        self._season = torch.zeros_like(space.start, dtype=torch.long)
        self.frozen = torch.zeros_like(space.start, dtype=torch.bool)
        for site in self.part.sites:
            self.frozen[space.slices[site.name]] = True
        for site in (*self.part.sites, *filter(None, [space.sites.get("unseen")])):
            self._season[space.slices[site.name]] = model.calendar.tensor(site.seasons)

    def __call__(self, log_density: LogDensity, position: Tensor, generator: torch.Generator) -> Tensor:
        """The density may hold only part of the data, so some walks heed a weakened guide. Each moves one season."""
        seasons, space = self.model.calendar.seasons, self.model.space

        def beyond_prior(position: Tensor) -> Tensor:
            return log_density(position) - space.log_prior(position)[0]

        height = beyond_prior(position)
        for steps, weakened in _ANY_DENSITY * min(seasons, _MOST_SEASONS):
            draws = uniform_like(position[:, :2], generator)
            excursion = self.walk(position, steps, generator, draws[:, :1, None] ** 3 if weakened else 1.0, False)
            season = (draws[:, 1:] * seasons).long()
            proposed = torch.where(self._season == season, excursion.position, position)
            reached = beyond_prior(proposed)
            log_ratio = reached - height + excursion.correction.gather(1, season)[:, 0]
            accepted = uniform_like(height, generator).log() < log_ratio
            position, height = (
                torch.where(accepted[:, None], proposed, position),
                torch.where(accepted, reached, height),
            )
        return position

    def by_season(
        self, log_likelihood: Callable[[Tensor], Tensor], position: Tensor, steps: str, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Move all seasons at once, given each one's log likelihood, (chain, season). Also gives which of them moved."""
        excursion = self.walk(position, steps, generator)
        before, after = log_likelihood(torch.cat([position, excursion.position])).chunk(2)
        accepted = uniform_like(before, generator).log() < after - before + excursion.correction
        return torch.where(accepted[:, self._season], excursion.position, position), accepted

    def walk(
        self, position: Tensor, steps: str, generator: torch.Generator, power: Tensor | float = 1.0, with_n: bool = True
    ) -> Excursion:
        """Where N is a site it follows, `with_n`, so that the number expected to be seen stays as it was."""
        space, chains = self.model.space, len(position)
        values = self.model.complete(space.constrain(position))
        guide = self._guides(values, power)
        atoms = torch.stack([values[name] for name in ATOM_SITES]).flatten(1, 2)
        start = Cloud(
            atoms, guide.masses(*atoms[1:]), *(values[name].reshape(-1, 1) for name in (CONCENTRATION, DEPTH))
        )
        end = Walk(self.part, guide, generator)(start, steps)
        mass = torch.cat([cloud.atoms[0].softmax(1)[:, None] @ cloud.masses for cloud in (start, end)], 1)
        correction = -guide.log_likelihood(mass).diff().view(chains, -1)
        moved = dict(zip(ATOM_SITES, end.atoms.unflatten(1, (chains, -1)), strict=True))
        moved |= {CONCENTRATION: end.concentration.view(chains, -1), DEPTH: end.depth.view(chains, -1)}
        if with_n and "unseen" in values:
            assert self.model.abundance is not None
            growth, seen = (mass[:, 0, -1] / mass[:, 1, -1]).view(chains, -1), self.model.abundance.seen
            unseen, transform = (values["unseen"] + seen) * growth - seen, space.transforms["unseen"]
            assert transform is not None
            allowed = transform.codomain.check(unseen)
            moved["unseen"] = unseen.where(allowed, values["unseen"])
            correction = (correction + growth.log()).where(allowed, -torch.inf)
        position = position.clone()
        for name, value in moved.items():
            transform = space.transforms[name]
            position[:, space.slices[name]] = (transform.inv(value) if transform else value).flatten(1)
        return Excursion(position, correction)


_ANY_DENSITY = (("tcsfah", False), ("tcsfa", True), ("h", False))
_MOST_SEASONS = 4
