"""The animals seen, one by one, given their records."""

import numpy as np
from torch import Generator, Tensor

from torchcr.design.sites import Values
from torchcr.inference.augmented.pools import NUMBERS_PER_CELL
from torchcr.inference.augmented.seen import Seen
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.memory import batch_size, require_room
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.likelihood.tables import Tables
from torchcr.model.model import Model
from torchcr.population.linked_sampler import LinkedSampler
from torchcr.population.padded_histories import PaddedHistories
from torchcr.population.paths import Paths, draw_paths
from torchcr.results.export.dense_animals import NUMBERS_PER_OCCASION, DenseAnimals, expanded
from torchcr.results.export.dense_lives import SeenLives
from torchcr.results.record import FitData

_REFRESHES, _REFRESHES_OF_PATHS = 8, 25


class SeenAnimals:
    """The animals seen, given their records.

    Forward filtering and backward sampling draws them exactly, with an unmeasured value of a changing covariate on the
    fit's grid. Where there is no grid, numbers that were not measured come from the augmented sampler's moves.
    """

    def __init__(self, fit: FitData, model: Model) -> None:
        self.model, self.padded = model, PaddedHistories(model)
        self._collapsed: Collapsed | None = None
        has_gaps = any(not trait.discrete and np.isnan(trait.observed).any() for trait in model.traits)
        try:
            if model.changing or model.chain or model.between or not has_gaps:
                self._collapsed = fit.collapsed if model is fit.built else Collapsed(model, fit.collapsed.saved)
        except CannotCollapse:
            pass
        self._lives = SeenLives(self._collapsed.likelihood, self.padded) if self._collapsed and model.between else None
        if self._collapsed:
            cells = (
                self.padded.animals.size * model.calendar.occasions * len(self._collapsed.likelihood.tabulator.nodes)
            )
            numbers = NUMBERS_PER_OCCASION * cells + self._collapsed.population_sampler.numbers_per_chain
            numbers += self._lives.numbers_per_chain if self._lives else 0
        else:
            self._moves = Seen(model)
            numbers = NUMBERS_PER_CELL * self._moves.cells
        require_room(numbers, model.device, "One draw of the animals seen")
        self.batch = batch_size(numbers, model.device)

    def __call__(self, values: Values, generator: Generator) -> DenseAnimals:
        if not self._collapsed:
            latents = self._moves.propose(values, generator)
            for _ in range(_REFRESHES_OF_PATHS if self.model.changing else _REFRESHES):
                latents = self._moves.refresh(values, latents, generator)
            rows, paths = self._moves.with_paths(values, latents, generator)
            return self._dense(values, Paths(rows.arrival, rows.departure, paths), rows.traits)
        sampler, tables = self._collapsed.population_sampler, self._collapsed.likelihood.tabulator(values)
        if not (self._lives and isinstance(sampler, LinkedSampler)):
            return self._within_seasons(values, tables, sampler.draw_traits(values, tables, generator)[0], generator)
        life, option = sampler.draw_options(values, tables, generator)
        return self._lives(values, tables, life, self._within_seasons(values, tables, option, generator), generator)

    def _within_seasons(self, values: Values, tables: Tables, option: Tensor, generator: Generator) -> DenseAnimals:
        assert self._collapsed
        likelihood, sampler, chain = self._collapsed.likelihood, self._collapsed.population_sampler, self.model.chain
        traits = {name: self.model.calendar.tensor(x)[option] for name, x in likelihood.profiles.option_traits.items()}
        if not chain:
            return self._dense(values, draw_paths(likelihood.tabulator, values, self.padded, traits, generator), traits)
        rows = sampler.within_seasons(values, tables, option, traits, None, None, generator, paths=True).seen
        assert rows.states is not None
        states = {chain.name: rows.states.double()[..., None]}
        return self._dense(values, Paths(rows.arrival, rows.departure, states), traits)

    def _dense(self, values: Values, paths: Paths, traits: dict[str, Tensor]) -> DenseAnimals:
        shape = (len(next(iter(values.values()))), *self.padded.animals.shape)
        animals = DenseAnimals(self.padded.real, paths.arrival, paths.departure, traits, paths.changing, {})
        return expanded(self.model, animals, shape)
