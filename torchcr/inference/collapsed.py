"""The collapsed likelihood at a resolution that has been confirmed against a finer one."""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcr.data.captures import Kind
from torchcr.design.grid import Grid
from torchcr.design.sites import Values
from torchcr.inference.adaptation.mode import Laplace, find_laplace
from torchcr.inference.memory import Chunks, batch_size, require_room
from torchcr.inference.target import Target
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import CannotCollapse, Resolution, SavedResolution, resolution_at
from torchcr.model.model import Model
from torchcr.population.linked_sampler import LinkedSampler
from torchcr.population.population import AnimalRows, Population
from torchcr.population.sampler import PopulationSampler

_FINEST_LEVEL = 6
_TOLERANCE = 0.05
_CONFIRMING_DRAWS = 48
_WORTH_CUTTING = 0.85


class Collapsed:
    """The log posterior with the population summed out, and the draws of that population."""

    def __init__(
        self, model: Model, resolution: Resolution | SavedResolution, dtype: torch.dtype = torch.float64
    ) -> None:
        level, grid = resolution
        self.model, self.dtype = model, dtype
        self.saved: SavedResolution = (level, None if grid is None else (grid[0], grid[1], grid[2]))
        self.likelihood = Likelihood(model, Resolution(level, None if grid is None else Grid(*grid)), None, dtype)
        numbers = 4 * self.likelihood.numbers_per_chain
        require_room(numbers, model.device, "The likelihood of one chain")
        self.batch = batch_size(numbers, model.device)
        # Early in a season most occasions are still to come, and the density need not pass through them.
        sampled = max(2, 1 + int(np.flatnonzero((model.calendar.kinds != Kind.NONE).any(0)).max()))
        is_short = (
            sampled < _WORTH_CUTTING * model.calendar.occasions and not np.isfinite(model.calendar.unmarked).any()
        )
        as_of = Likelihood(model, self.likelihood.resolution, sampled, dtype) if is_short else self.likelihood
        self.log_posterior = Target(as_of.log_posterior, batch_size(4 * as_of.numbers_per_chain, model.device))

    @classmethod
    def near(cls, model: Model, position: Tensor) -> "Collapsed":
        """At the coarsest resolution that suits one position, (dimension,)."""
        return cls(model, resolution_at(model, model.space.constrain(position[None]), 0))

    @classmethod
    def at_mode(cls, model: Model) -> tuple["Collapsed", Laplace]:
        def search(collapsed: Collapsed, start: Tensor) -> Laplace:
            return find_laplace(collapsed.log_posterior, model.space, start, collapsed.batch)

        return cls.near(model, model.space.start).settled(search)

    def settled(self, search: Callable[["Collapsed", Tensor], Laplace]) -> tuple["Collapsed", Laplace]:
        """With the mode that `search` finds from a position. The grid is laid again where that calls for another."""
        model, collapsed, laplace = self.model, self, search(self, self.model.space.start)
        for _ in range(2):
            resolution = resolution_at(model, model.space.constrain(laplace.mode[None]), 0)
            if _serves(collapsed.likelihood.resolution.grid, resolution.grid):
                break
            collapsed = Collapsed(model, resolution)
            laplace = search(collapsed, laplace.mode)
        return collapsed, laplace

    @cached_property
    def population_sampler(self) -> PopulationSampler:
        sampler = (LinkedSampler if self.model.between else PopulationSampler)(self.likelihood)
        require_room(sampler.numbers_per_chain, self.model.device, "Drawing the population of one chain")
        return sampler

    @cached_property
    def _chunks(self) -> Chunks:
        return Chunks(batch_size(self.population_sampler.numbers_per_chain, self.model.device))

    @cached_property
    def by_season(self) -> Target:
        """The log likelihood of a position, (chain, season), but for terms that neither arrivals nor N enter."""
        return Target(lambda position: self.likelihood.by_season(self.model.values_at(position)), self.batch)

    def log_likelihood(self, values: Values) -> Tensor:
        return torch.cat(Chunks(self.batch).of_values(self.likelihood, values))

    def population(self, values: Values, generator: torch.Generator, paths: bool = False) -> Population:
        parts = self._chunks.of_values(lambda some: self.population_sampler(some, generator, paths), values)
        if len(parts) == 1:
            return parts[0]
        chains = [len(part.never_present) for part in parts]
        seen, unseen = _joined([part.seen for part in parts], chains), _joined([part.unseen for part in parts], chains)
        numbers = [[getattr(part, name) for part in parts] for name in ("never_present", "absent", "recruits")]
        return Population(seen, unseen, *(torch.cat(each) for each in numbers if each[0] is not None))

    def refined(self, values: Values) -> "Collapsed | None":
        """A finer likelihood if this one is too coarse for these draws.

        If the error in log likelihood has standard deviation e over the posterior, no posterior mean is off by more
        than about e standard deviations. Seasons err independently, so their errors add in squares.
        """
        model = self.model
        if not model.has_quadrature:
            return None
        draws = len(next(iter(values.values())))
        stride, tolerance = math.ceil(draws / _CONFIRMING_DRAWS), _TOLERANCE * math.sqrt(model.calendar.seasons)
        some = {name: value[::stride] for name, value in values.items()}
        typical = {name: value.median(0, keepdim=True).values for name, value in some.items()}
        # One draw far out in a tail can sway a few, so all have a say before the sampling starts again.
        trials, current = (some, values) if stride > 1 else (some,), self

        @cache
        def at(collapsed: Collapsed, trial: int) -> Tensor:
            return collapsed.log_likelihood(trials[trial])

        for level in range(self.likelihood.resolution.level + 1, _FINEST_LEVEL + 2):
            finer = Collapsed(model, resolution_at(model, typical, level), self.dtype)
            if any((at(finer, k) - at(current, k)).std(correction=0) < tolerance for k in range(len(trials))):
                return None if current is self else current
            current = finer
        raise CannotCollapse("the sum over its individual covariates does not settle as its nodes are refined")


def _serves(grid: Grid | None, wanted: Grid | None) -> bool:
    if grid is None or wanted is None:
        return True
    slack = (wanted.high - wanted.low) / 12
    covers = grid.low < wanted.low + slack and grid.high > wanted.high - slack
    return covers and grid.spacing < 1.1 * wanted.spacing and grid.size < 1.4 * wanted.size


def _joined(every_rows: list[AnimalRows], chains: list[int]) -> AnimalRows:
    """Chains side by side. Where their rows differ in number, the padding counts no animals."""
    widths = [animal_rows.count.shape[2] for animal_rows in every_rows]

    def join(tensors: list[Tensor]) -> Tensor:
        if all(tensor is tensors[0] for tensor in tensors):
            return tensors[0]
        each = zip(tensors, chains, widths, strict=True)
        return torch.cat([pad(x.expand(size, -1, width), (0, max(widths) - width)) for x, size, width in each])

    traits = {name: join([animal_rows.traits[name] for animal_rows in every_rows]) for name in every_rows[0].traits}
    count, arrival, departure = (
        join([getattr(c, name) for c in every_rows]) for name in ("count", "arrival", "departure")
    )
    by_state = [rows.by_state for rows in every_rows if rows.by_state is not None]
    paths = [rows.states for rows in every_rows if rows.states is not None]
    numbers, states = (torch.cat(each) if each else None for each in (by_state, paths))
    return AnimalRows(count, arrival, departure, traits, numbers, states, every_rows[0].alike)
