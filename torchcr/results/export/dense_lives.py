"""The whole lives of the animals seen in a robust design, the seasons that missed them included."""

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchcr.design.sites import Values
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.linked.seasons import LinkedSeasons, chain_tables
from torchcr.likelihood.tables import Tables
from torchcr.model.model import Model
from torchcr.model.simulator import generate_animals
from torchcr.ops.random import categorical
from torchcr.ops.trees import map_tensors, tensors_in, with_tensors
from torchcr.population.padded_histories import PaddedHistories
from torchcr.population.seasons_attended import UNRECRUITED, Courses
from torchcr.results.export.dense_animals import NUMBERS_PER_OCCASION, DenseAnimals, simulated

_FEWEST_TRIES = 64  # in each round, for each draw and season


def visits(padded: PaddedHistories) -> tuple[Tensor, Tensor]:
    """Each animal's row among those seen in a season, and whether it has one: (1, season, animal)."""
    model = padded.model
    assert model.between is not None
    links, seen = model.between.links, model.histories.seen
    place = np.full((model.calendar.seasons, links.histories.size), -1)
    place[links.season, links.animal] = np.arange(len(links.season)) - (seen.cumsum() - seen)[links.season]
    return model.calendar.tensor(place.clip(0))[None], model.calendar.tensor(place >= 0)[None]


class SeenLives:
    """Each animal steps through the seasons along its `Courses`. Its stay in one that missed it comes by rejection."""

    def __init__(self, likelihood: Likelihood, padded: PaddedHistories) -> None:
        model, profiles, seasons = likelihood.model, likelihood.profiles, likelihood.seasons
        assert isinstance(seasons, LinkedSeasons) and model.between is not None and profiles.classes is not None
        self._model, self._between, self._courses = model, model.between, Courses(profiles, seasons.animals)
        tensor, legs, histories = model.calendar.tensor, seasons.animals.legs, model.between.links.histories
        season = np.arange(model.calendar.seasons)
        leg, covered = np.nonzero((legs.start[:, None] < season) & (season <= legs.end[:, None]))
        course = np.zeros((len(seasons.animals.option_pattern), len(season)), dtype=np.int64)
        course[legs.option[leg], covered] = self._courses.of_leg[leg]
        self._course, (self._place, self._is_visit) = tensor(course), visits(padded)
        self._first = tensor(histories.first)[None, None]
        self._is_removed = tensor(histories.lost & (season[:, None] > histories.last))
        profile = self._courses.class_at % profiles.classes.derived * profiles.classes.seasonal
        self._derived = {
            name: tensor(profiles.population_nodes[name][profile])  # (course, season, state)
            for name in model.between.linked
            if name not in model.between.lifelong
        }
        self.numbers_per_chain = (
            4 * NUMBERS_PER_OCCASION * model.calendar.within.size * (histories.size + _FEWEST_TRIES)
        )

    def __call__(
        self, values: Values, tables: Tables, life: Tensor, visited: DenseAnimals, generator: Generator
    ) -> DenseAnimals:
        """`life` is each animal's option between seasons, and `visited` has a row for each animal that a season saw."""
        animals: DenseAnimals = map_tensors(lambda x: _rows(x, self._place), visited)
        steps, course = self._courses.steps(chain_tables(tables))[0], self._course[life].mT
        draw, dead = torch.arange(len(steps), device=steps.device)[:, None], steps.shape[4] - 1
        states = [torch.full_like(life[:1], UNRECRUITED)]
        for step, own in zip(steps.unbind(2), course.unbind(1), strict=True):
            states.append(categorical(step[draw, own, states[-1]].log(), generator))
        state = torch.stack(states[1:], 1).where(~self._is_removed, dead)
        has_begun = state != UNRECRUITED
        attending = has_begun & (state <= self._between.observable)

        season = torch.arange(state.shape[1], device=state.device)[:, None]
        known = {name: x[course, season, (state - 1) * attending] for name, x in self._derived.items()}
        for name in self._between.lifelong:
            known[name] = animals.traits[name].take_along_dim(self._first, 1).expand(state.shape)
        animals = _missed(self._model, values, animals, known, attending & ~self._is_visit, generator)
        recruited = has_begun & ~pad(has_begun, (0, 0, 1, -1))
        alive = has_begun & (state != dead)
        return animals._replace(life={"recruited": recruited, "alive": alive, "attending": attending})


def _missed(
    model: Model, values: Values, animals: DenseAnimals, known: Values, pending: Tensor, generator: Generator
) -> DenseAnimals:
    """Where `pending`, an animal with the `known` traits is simulated until it goes undetected."""
    while most := int(pending.sum(2).max()):
        number = torch.arange(max(2 * most, _FEWEST_TRIES), device=pending.device)
        in_turn = number % pending.sum(2, keepdim=True).clamp(min=1)
        row = pending.byte().argsort(dim=2, descending=True, stable=True).take_along_dim(in_turn, 2)
        traits = {name: _rows(x, row) for name, x in known.items()}
        tried = generate_animals(model, values, len(number), generator, known=traits)
        chosen = torch.full_like(pending, -1, dtype=torch.long)
        chosen.scatter_reduce_(2, row, number.where(~tried.detected.any(3), -1), "amax")
        is_found = pending & (chosen >= 0)
        pairs = zip(tensors_in(simulated(model, tried)), tensors_in(animals), strict=True)
        merged = [_rows(new, chosen.clamp(min=0)).where(_beside(is_found, old), old) for new, old in pairs]
        animals, pending = with_tensors(animals, merged), pending & ~is_found
    return animals


def _rows(x: Tensor, row: Tensor) -> Tensor:
    return x.take_along_dim(_beside(row, x), 2)


def _beside(by_animal: Tensor, x: Tensor) -> Tensor:
    """With an axis of occasions, if `x` is a path."""
    return by_animal if x.ndim == 3 else by_animal[..., None]
