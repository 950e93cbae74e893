"""For each animal of a robust design, the chances that it was alive and that it attended in each season."""

import numpy as np
import torch
from scipy import sparse

from torchcr.design.sites import Values
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.linked.seasons import LinkedSeasons, chain_tables
from torchcr.population.seasons_attended import Courses


class Attendance:
    """Smoothed probabilities, given the parameters. Animals share the work for each distinct leg of a life."""

    def __init__(self, likelihood: Likelihood) -> None:
        model, seasons = likelihood.model, likelihood.seasons
        assert isinstance(seasons, LinkedSeasons) and model.between is not None
        self._likelihood, self._seasons, self._histories = likelihood, seasons, model.between.links.histories
        animals, tensor = seasons.animals, model.calendar.tensor
        self._courses, legs = Courses(likelihood.profiles, animals), animals.legs
        # A conditional model says nothing of the time before an animal was first seen.
        used = (legs.start >= 0) | (not model.conditional)
        distinct, leg = np.unique(
            np.column_stack([self._courses.of_leg, legs.start])[used], axis=0, return_inverse=True
        )
        self._course = tensor(distinct[:, 0])
        self._entering = tensor(np.eye(model.calendar.seasons + 1)[distinct[:, 1] + 1])[None]
        shape = len(animals.option_pattern), len(distinct)
        self._legs_of_option = sparse.csr_array((np.ones(used.sum()), (legs.option[used], leg.ravel())), shape)
        self.numbers_per_chain = likelihood.numbers_per_chain + (60 * self._courses.size + 8 * shape[1]) * len(
            self._entering[0, 0]
        )

    def __call__(self, values: Values) -> np.ndarray:
        """Summed over the draws: (alive or attending, animal, season)."""
        likelihood, animals, histories = self._likelihood, self._seasons.animals, self._histories
        tables = likelihood.tabulator(values)
        by_option = likelihood.option_log_weights(values, tables) if len(likelihood.uncertain) else None
        chances = self._seasons.option_log_weights(values, tables, by_option).softmax(2).cpu().numpy()
        chances = chances[:, np.arange(chances.shape[2]) < animals.option_count[:, None]]
        steps = self._courses.steps(chain_tables(tables))[0]
        missed, absent, _ = self._courses.occupancy(
            steps, self._entering.expand(len(steps), -1, -1), None, self._course
        )
        by_leg = torch.cat([missed + absent, missed], 2).cpu().numpy()
        sums = sum(chance[:, None] * (self._legs_of_option @ own) for chance, own in zip(chances, by_leg, strict=True))
        by_pattern = np.add.reduceat(np.asarray(sums), animals.option_count.cumsum() - animals.option_count)
        result = np.stack(np.hsplit(by_pattern[animals.pattern], 2))
        result[:, histories.animal, histories.occasion] = len(chances)
        if likelihood.model.conditional:
            result[:, np.arange(result.shape[2]) < histories.first[:, None]] = np.nan
        return result
