"""Moves of a gamma process's atoms: a walk under a cheap surrogate, accepted or not on the exact density."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.inference.gamma_process.atoms import AtomPosterior, Atoms
from torchcr.inference.gamma_process.hamiltonian import hamiltonian_move
from torchcr.inference.gamma_process.metropolis import independence_move, random_walk_move
from torchcr.inference.gamma_process.surrogate import AtomSurrogates
from torchcr.inference.gamma_process.weights import concentrate, rescale, stretch
from torchcr.inference.kernels.metropolis import delayed_acceptance
from torchcr.inference.target import LogDensity
from torchcr.model.arrival.gamma_process_arrival import ATOM_SITES, CONCENTRATION, DEPTH, GammaProcessArrival
from torchcr.model.model import Model
from torchcr.ops.random import uniform_like
from torchcr.ops.replay import Replayed

Move = Callable[[Atoms, AtomPosterior, torch.Generator], Atoms]

_LONG_WALK = (
    rescale,
    concentrate,
    *(stretch, independence_move) * 2,
    random_walk_move,
    hamiltonian_move,
    rescale,
    *(stretch, independence_move) * 3,
)
# With many animals α mixes slowest by far, so more of a sweep is spent on it.
_OF_CONCENTRATION = (stretch, rescale, concentrate, stretch, independence_move)
_LONGER_WALK = (
    *_OF_CONCENTRATION,
    random_walk_move,
    hamiltonian_move,
    *_OF_CONCENTRATION,
    hamiltonian_move,
    *_OF_CONCENTRATION,
)
_MANY_ANIMALS = 2000
_MOST_SEASONS = 4


class Excursion(NamedTuple):
    """Where a walk ended. The gain is that of the surrogate's log likelihood, less any log Jacobian."""

    position: Tensor
    surrogate_gain: Tensor  # (chain, season)


class AtomMoves:
    """Walks of the atoms that are reversible under prior × surrogate, each ending in a delayed acceptance."""

    def __init__(self, model: Model) -> None:
        assert isinstance(model.arrival, GammaProcessArrival)
        self.model, self.part, space = model, model.arrival, model.space
        self._surrogates = AtomSurrogates(model, self.part)
        self._steps = _LONGER_WALK if model.histories.seen.max() > _MANY_ANIMALS else _LONG_WALK
        self._long_walk = Replayed(lambda x, generator: self.walk(x, self._steps, generator), "The walk of the waves")
        self._season = torch.zeros_like(space.start, dtype=torch.long)
        self.frozen = torch.zeros_like(space.start, dtype=torch.bool)
        for site in self.part.sites:
            self.frozen[space.slices[site.name]] = True
        for site in (*self.part.sites, *filter(None, [space.sites.get("unseen")])):
            self._season[space.slices[site.name]] = model.calendar.tensor(site.seasons)

    def __call__(self, log_density: LogDensity, position: Tensor, generator: torch.Generator) -> Tensor:
        """A density of part of the data is wider than the surrogate, and one given a drawn population narrower.

        So the walks differ in how far they heed the surrogate and how far they reach. Each moves one season.
        """
        seasons, space = self.model.calendar.seasons, self.model.space

        def beyond_prior(position: Tensor) -> Tensor:
            return (log_density(position) - space.log_prior(position)[0])[:, None]

        log_p = beyond_prior(position)
        for _ in range(min(seasons, _MOST_SEASONS)):
            weak, short, pick = uniform_like(position[:, :1].expand(-1, 3), generator).split(1, 1)
            season, power, reach = (pick * seasons).long(), weak[..., None] ** 3, (-4 * short).exp()
            for steps, (heed, length) in (
                ((stretch, random_walk_move, hamiltonian_move), (1.0, 1.0)),
                ((rescale, concentrate, stretch, independence_move), (power, 1.0)),
                ((concentrate, hamiltonian_move), (1.0, reach.repeat_interleave(seasons, 0))),
            ):
                excursion = self.walk(position, steps, generator, heed, length, with_total=False)
                proposed = torch.where(self._season == season, excursion.position, position)
                reached, gain = beyond_prior(proposed), excursion.surrogate_gain.gather(1, season)
                position, accepted = delayed_acceptance(position, proposed, reached - log_p, gain, generator)
                log_p = reached.where(accepted, log_p)
        return position

    def by_season(
        self, log_likelihood: Callable[[Tensor], Tensor], position: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Move all seasons at once, given each one's log likelihood, (chain, season). Also gives which moved."""
        excursion = self._long_walk(position, generator=generator)
        before, after = log_likelihood(torch.cat([position, excursion.position])).chunk(2)
        gains = after - before, excursion.surrogate_gain
        return delayed_acceptance(position, excursion.position, *gains, generator, self._season)

    def walk(
        self,
        position: Tensor,
        steps: Sequence[Move],
        generator: torch.Generator,
        power: Tensor | float = 1.0,
        reach: Tensor | float = 1.0,
        with_total: bool = True,
    ) -> Excursion:
        """Each step is reversible, and so is the walk: it takes `steps`, and then all but the last backwards.

        Where N is a site it follows, `with_total`, so that the number expected to be seen stays as it was.
        """
        space, chains = self.model.space, len(position)
        values = self.model.values_at(position)
        surrogate = self._surrogates(values, power)
        atoms = torch.stack([values[name] for name in ATOM_SITES]).flatten(1, 2)
        start = Atoms(
            atoms, surrogate.masses(*atoms[1:]), *(values[name].reshape(-1, 1) for name in (CONCENTRATION, DEPTH))
        )
        end, target = start, AtomPosterior(self.part, surrogate, reach)
        for step in (*steps, *steps[-2::-1]):
            end = step(end, target, generator)
        mass = torch.cat([state.atoms[0].softmax(1)[:, None] @ state.masses for state in (start, end)], 1)
        gain = surrogate.log_likelihood(mass).diff().view(chains, -1)
        moved = dict(zip(ATOM_SITES, end.atoms.unflatten(1, (chains, -1)), strict=True))
        moved |= {CONCENTRATION: end.concentration.view(chains, -1), DEPTH: end.depth.view(chains, -1)}
        if with_total and "unseen" in values:
            assert self.model.abundance is not None
            growth, seen = (mass[:, 0].sum(1) / mass[:, 1].sum(1)).view(chains, -1), self.model.abundance.seen
            unseen, transform = (values["unseen"] + seen) * growth - seen, space.transforms["unseen"]
            assert transform is not None
            allowed = transform.codomain.check(unseen)
            moved["unseen"] = unseen.where(allowed, values["unseen"])
            gain = (gain - growth.log()).where(allowed, torch.inf)
        position = position.clone()
        for name, value in moved.items():
            transform = space.transforms[name]
            position[:, space.slices[name]] = (transform.inv(value) if transform else value).flatten(1)
        return Excursion(position, gain)
