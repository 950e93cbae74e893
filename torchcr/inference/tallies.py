"""Summaries of the drawn populations that accumulate as the chains run, so that no draw of an animal is kept."""

import numpy as np
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.inference.sampler import State
from torchcr.model.covariates.constant import CategoricalTrait
from torchcr.model.model import Model
from torchcr.ops.trees import on_cpu
from torchcr.population.continuous_times import ContinuousTimes
from torchcr.population.population import AnimalRows, Population
from torchcr.population.stay_tables import occupied_cells

_MOST_STAY_NUMBERS = 1_500_000
_FEWEST_STAY_DRAWS, _MOST_STAY_DRAWS = 48, 640


class Tallies:
    """The state holds sums over the draws for each animal seen, and a thinned series of `occupied_cells`."""

    def __init__(self, model: Model, state: State | None = None) -> None:
        calendar = model.calendar
        self.model, self.state = model, state or {"sweeps": 0, "draws": 0, "sums": {}, "stays": [], "stride": 1}
        self._times, self._weights = calendar.tensor(calendar.times)[None], calendar.tensor(calendar.stay_weights)[None]
        self._continuous = ContinuousTimes.of(model)
        self._unknown_levels = [
            trait for trait in model.traits if isinstance(trait, CategoricalTrait) and np.isnan(trait.observed).any()
        ]

    def add(self, population: Population, values: Values, sweeps: int = 1) -> None:
        """The chain axis has so many sweeps, one after another."""
        state, seen, draws = self.state, population.seen, len(population.never_present)
        for name, value in self._of_each_animal(seen, values).items():
            value = seen.by_animal(value)
            state["sums"][name] = state["sums"].get(name, 0) + value.sum(0) * (draws / len(value))
        chains = draws // sweeps
        for first in range(0, draws, chains):
            if not self.model.closed and state["sweeps"] % state["stride"] == 0:
                self._add_stays(population.of_chains(slice(first, first + chains)))
            state["sweeps"] += 1
        state["draws"] += draws

    def _add_stays(self, population: Population) -> None:
        state, chains = self.state, len(population.never_present)
        state["stays"].append(occupied_cells(_stays_on_cpu(population), self.model.calendar.occasions))
        tables, numbers = len(state["stays"]) * chains, sum(sweep.numel() for sweep in state["stays"])
        is_too_many = tables > _MOST_STAY_DRAWS or (numbers > _MOST_STAY_NUMBERS and tables > _FEWEST_STAY_DRAWS)
        if is_too_many and len(state["stays"]) > 1:
            state["stays"], state["stride"] = state["stays"][::2], 2 * state["stride"]

    def _of_each_animal(self, seen: AnimalRows, values: Values) -> dict[str, Tensor]:
        each = {
            f"P({trait.label}={level})": (seen.traits[trait.name] == code).double()
            for trait in self._unknown_levels
            for code, level in enumerate(trait.levels)
        }
        if self.model.closed:
            return each
        if self._continuous:
            for name, (mean, variance) in self._continuous.seen(values, seen).items():
                each |= {name: mean, f"{name} squared": mean.square() + variance}
            return each
        times = {
            "arrival": self._times.take_along_dim(seen.arrival, 2),
            "departure": self._times.take_along_dim(seen.departure, 2),
            "stay": seen.stay(self._weights),
        }
        return times | {f"{name} squared": value.square() for name, value in times.items()} | each


def _stays_on_cpu(population: Population) -> Population:
    """Finding the occupied cells on a GPU would make the host wait several times."""
    each = [(rows.count, rows.arrival, rows.departure) for rows in (population.seen, population.unseen)]
    seen, unseen, never_present = on_cpu([*each, population.never_present])
    return Population(AnimalRows(*seen), AnimalRows(*unseen), never_present)
