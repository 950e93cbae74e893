"""A draw of the whole population of a robust design, given the parameters."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcr.design.sites import Values
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.linked.seasons import LinkedSeasons, chain_tables
from torchcr.likelihood.options import slots_of
from torchcr.likelihood.tables import Tables
from torchcr.ops.random import categorical, multinomial_counts
from torchcr.population.population import Population
from torchcr.population.sampler import PopulationSampler
from torchcr.population.seasons_attended import Courses


class LinkedSampler(PopulationSampler):
    """Draws each animal's lifelong traits and origin, then the seasons attended, and then what happened within them.

    A season's unseen animals are all that attended it and were missed, whether or not they were seen in another.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        profiles, model, seasons = likelihood.profiles, likelihood.model, likelihood.seasons
        classes, tensor = profiles.classes, model.calendar.tensor
        assert isinstance(seasons, LinkedSeasons) and classes is not None and model.between is not None
        super().__init__(likelihood, np.arange(profiles.population) // classes.seasonal)
        self._seasons, animals, links = seasons, seasons.animals, model.between.links
        courses = self._courses = Courses(profiles, animals)
        count, self._linked_classes = model.calendar.seasons, classes.lifelong * classes.derived
        self._never_seen, self._class_at = (
            tensor(courses.never_seen),
            tensor(courses.class_at.swapaxes(0, 1).reshape(count, -1)),
        )
        self._pattern, self._options = tensor(animals.pattern), len(animals.option_pattern)
        self._first_life = tensor(animals.first_option[animals.pattern])[None]
        self._has_choices = bool(animals.option_count.max() > 1)
        self._leg_option = tensor(animals.legs.option)
        self._leg_entry = tensor(courses.of_leg * courses.entries + courses.leg_entry)

        self._is_coupled = bool(animals.is_coupled.any())
        self._animal, self._is_later = self.padded.of(links.animal)[0], self.padded.of(~links.is_first * 1)[0]
        self._own_season = torch.arange(count, device=model.device)[:, None]
        self._value_start, self._origin = tensor(animals.option_value * classes.derived), tensor(animals.option_origin)
        self._derived_at, self._observable = tensor(classes.derived_at), model.between.observable
        states = np.zeros((self._options, count + 1), dtype=np.int64)
        states[animals.legs.option, animals.legs.end] = animals.legs.end_state
        self._state = tensor(states)
        option_class = np.append(classes.option_class, -1)[slots_of(profiles.option_count)]
        self._option_class = tensor(option_class[likelihood.uncertain])
        self.numbers_per_chain += 20 * (1 + model.between.states) ** 2 * courses.size * count
        self.numbers_per_chain += 2 * len(animals.pattern) * int(animals.option_count.max())

    def __call__(self, values: Values, generator: torch.Generator, paths: bool = False) -> Population:
        tables = self._tables(values)
        between, abundance = chain_tables(tables), self.model.abundance
        life, option = self.draw_options(values, tables, generator)
        traits = {name: x[option] for name, x in self._option_traits.items()}
        if abundance is None:
            return self.within_seasons(values, tables, option, traits, None, None, generator, paths)

        chains, courses = len(between.weight), self._courses
        lives = between.weight.new_zeros(len(life), self._options)
        lives.scatter_add_(1, life, torch.ones_like(life, dtype=lives.dtype))
        entering = lives.new_zeros(chains, courses.size * courses.entries)
        entering.index_add_(1, self._leg_entry, lives[:, self._leg_option].expand(chains, -1))
        steps, ending = courses.steps(between)
        never = abundance.draw_unseen(values, self._seasons.ever_seen(tables), generator)[:, 0]
        shares = between.weight[:, : len(self._never_seen)] * ending[:, self._never_seen]
        unrecruited = pad(multinomial_counts(never, shares, generator)[..., None], (0, courses.entries - 1))
        entering = entering.unflatten(1, (courses.size, -1)).index_add(1, self._never_seen, unrecruited)
        living, recruited = courses.occupancy(steps, entering, generator)
        missed, absent = living[..., : self._observable].transpose(1, 2).flatten(2), living[..., self._observable :]

        by_class = missed.new_zeros(chains, missed.shape[1], self._linked_classes)
        by_class.scatter_add_(2, self._class_at.expand(chains, -1, -1), missed)
        tables, nobody = tables._replace(log_weight=between.log_seasonal), torch.zeros_like(by_class[..., 0])
        population = self.within_seasons(values, tables, option, traits, by_class, nobody, generator, paths)
        return replace(population, absent=absent.sum((1, 3)), recruits=recruited.sum(1))

    def draw_options(self, values: Values, tables: Tables, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Each animal's option between seasons, (chain or 1, animal), and then each visit's that agrees with it."""
        life, by_option = self._first_life, self.likelihood.option_log_weights(values, tables)
        if self._has_choices:
            weights = self._seasons.option_log_weights(values, tables, by_option)
            life = life + categorical(weights[:, self._pattern], generator)
        if by_option is None:
            return life, self._first_option
        weights = by_option[:, self._uncertain[0]]
        if self._is_coupled:
            own = life[:, self._animal]
            place = self._is_later, self._origin[own], self._own_season, self._state[own, self._own_season]
            own_class = self._value_start[own] + self._derived_at[place]
            weights = weights.where(self._option_class[self._uncertain[0]] == own_class[..., None], -torch.inf)
        return life, self._first_option + categorical(weights, generator) * self._is_uncertain
