"""For each animal of a robust design, the chances that it was alive, attended and was in each state, by season."""

import numpy as np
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
            np.column_stack([self._courses.of_leg, self._courses.leg_entry])[used], axis=0, return_inverse=True
        )
        self._course = tensor(distinct[:, 0])
        self._entering = tensor(np.eye(self._courses.entries)[distinct[:, 1]])[None]
        shape = len(animals.option_pattern), len(distinct)
        self._legs_of_option = sparse.csr_array((np.ones(used.sum()), (legs.option[used], leg.ravel())), shape)
        count, self._states, self._observable = model.calendar.seasons, model.between.states, model.between.observable
        self._seen = np.zeros((shape[0], count + 1, self._observable))
        self._seen[legs.option, legs.end, legs.end_state] = 1
        by_season = (1 + self._states) ** 2 * (15 * self._courses.size + 2 * shape[1])
        self.numbers_per_chain = likelihood.numbers_per_chain + by_season * count

    def __call__(self, values: Values) -> np.ndarray:
        """Summed over the draws: (alive, attending and then each state, animal, season)."""
        likelihood, animals, histories = self._likelihood, self._seasons.animals, self._histories
        tables = likelihood.tabulator(values)
        chances = likelihood.life_log_weights(values, tables).softmax(2).cpu().numpy()
        chances = chances[:, np.arange(chances.shape[2]) < animals.option_count[:, None]]
        steps = self._courses.steps(chain_tables(tables))[0]
        entering = self._entering.expand(len(steps), -1, -1)
        by_leg = self._courses.occupancy(steps, entering, None, self._course).living.cpu().numpy()
        sums = np.zeros((chances.shape[1], *by_leg.shape[2:]))
        for chance, own in zip(chances, by_leg, strict=True):
            sums += (chance[:, None] * (self._legs_of_option @ own.reshape(len(own), -1))).reshape(sums.shape)
        sums[..., : self._observable] += chances.sum(0)[:, None, None] * self._seen[:, :-1]
        living = np.add.reduceat(sums, animals.first_option)[animals.pattern]
        by_state = np.moveaxis(living.reshape(*living.shape[:2], -1, self._states).sum(2), 2, 0)
        result = np.stack([living.sum(2), living[..., : self._observable].sum(2), *by_state])
        if likelihood.model.conditional:
            result[:, np.arange(result.shape[2]) < histories.first[:, None]] = np.nan
        return result
