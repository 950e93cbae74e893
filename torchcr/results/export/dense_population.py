"""The augmented population, animal by animal, drawn again from a fit's draws of the parameters and of N."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.inference.augmented.pools import NUMBERS_PER_CELL
from torchcr.inference.augmented.seen import Seen
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.memory import batch_size, in_batches, require_room, working_numbers
from torchcr.likelihood.resolution import CannotCollapse
from torchcr.model.covariates.constant import ARRIVAL
from torchcr.model.covariates.groups import LatentGroups
from torchcr.model.model import Model
from torchcr.model.simulator import generate_animals
from torchcr.ops.trees import map_tensors, tensors_in, with_tensors
from torchcr.population.horvitz_thompson import with_unseen
from torchcr.population.padded_histories import PaddedHistories
from torchcr.population.paths import draw_paths
from torchcr.population.population import AnimalRows, Population
from torchcr.results.record import FitData

_REFRESHES, _REFRESHES_OF_PATHS = 8, 25
_NUMBERS_PER_CELL = 16  # that drawing one animal's occasion takes, at each node
_MOST_CELLS_AT_ONCE = 4_000_000


@dataclass(frozen=True, repr=False)
class DensePopulation:
    """Axes are (draw, season, animal, occasion), or the first three of those.

    A season's first rows are the animals seen, in the order of `ids`. Those never seen follow, and the rows that are
    left in a draw are not members.
    """

    member: Tensor  # sums to N
    seen: Tensor
    present: Tensor  # by occasion
    detected: Tensor  # by occasion
    arrival: Tensor  # the first occasion present, counted from 0; -1 for a row that is present on none
    departure: Tensor  # the last
    groups: dict[str, Tensor]  # categories and latent groups, as indices into `levels`; -1 outside the population
    covariates: dict[str, Tensor]  # numbers that are constant for an animal; NaN outside the population
    paths: dict[str, Tensor]  # what changes, by occasion; NaN where the animal is absent
    levels: dict[str, tuple[str, ...]]  # of the groups, and of the paths that are categories
    ids: tuple[tuple[str, ...], ...]  # by season
    occasions: tuple[tuple[str, ...], ...]  # by season

    def __repr__(self) -> str:
        axes = zip(("draws", "seasons", "animals", "occasions"), self.present.shape, strict=True)
        held = "".join(
            f", {kind}={list(each)}" for kind in ("groups", "covariates", "paths") if (each := vars(self)[kind])
        )
        return (
            f"DensePopulation({', '.join(f'{axis}={size}' for axis, size in axes)}{held}, device={self.member.device})"
        )


class _Animals(NamedTuple):
    """Each is (draw, season, animal), and a path has occasions too."""

    came: Tensor
    arrival: Tensor
    departure: Tensor
    traits: dict[str, Tensor]
    paths: dict[str, Tensor]


def dense_population(fit: FitData, draws: int, seed: int, device: torch.device) -> DensePopulation:
    saved = len(next(iter(fit.values.values())))
    if draws > saved:
        raise InputError(f"This fit keeps {saved:,} draws for its population, so draws cannot be {draws:,}.")
    model = fit.built if device.type == "cpu" else Model(fit.spec, fit.data, device)
    values = {name: value.to(device) for name, value in fit.thinned(draws).items()}
    generator, calendar = torch.Generator(device).manual_seed(seed), model.calendar
    caught = calendar.tensor(model.histories.seen)
    total = values.pop("N").round().long() if "N" in values else caught.expand(draws, -1)
    _require_room(model, total)
    with torch.no_grad():
        seen = _SeenSampler(fit, model)
        animals = _joined([seen(some, generator) for some in in_batches(values, seen.batch)])
        if model.conditional:
            total, animals = _with_copies(model, values, animals, seen.padded, generator)
        else:
            animals = _with_unseen(model, values, animals, total, generator)
        return _described(model, _with_groups_in_order(model, values, animals), total, seen.padded)


def _require_room(model: Model, total: Tensor) -> None:
    rows, changing = int(total.max()), len(model.changing) + bool(model.chain) + len(model.individuals.ageing)
    each = model.calendar.occasions * (0.5 + 2 * changing) + 5 + 2 * len(model.traits)
    what = f"A population of {len(total):,} draws and up to {rows:,} animals a season"
    require_room(total.numel() * rows * each, model.device, what, "Ask for fewer draws")


class _SeenSampler:
    """The animals seen, given their records.

    Forward filtering and backward sampling draws them exactly, with an unmeasured value of a changing covariate on the
    fit's grid. Where there is no grid, numbers that were not measured come from the augmented sampler's moves.
    """

    def __init__(self, fit: FitData, model: Model) -> None:
        self.model, self.padded = model, PaddedHistories(model)
        self._collapsed: Collapsed | None = None
        has_gaps = any(not trait.discrete and np.isnan(trait.observed).any() for trait in model.traits)
        try:
            if model.changing or model.chain or not has_gaps:
                self._collapsed = fit.collapsed if model is fit.built else Collapsed(model, fit.collapsed.saved)
        except CannotCollapse:
            pass
        if self._collapsed:
            cells = (
                self.padded.animals.size * model.calendar.occasions * len(self._collapsed.likelihood.tabulator.nodes)
            )
            numbers = _NUMBERS_PER_CELL * cells + self._collapsed.population_sampler.numbers_per_chain
        else:
            self._moves = Seen(model)
            numbers = NUMBERS_PER_CELL * self._moves.cells
        require_room(numbers, model.device, "One draw of the animals seen")
        self.batch = batch_size(numbers, model.device)

    def __call__(self, values: Values, generator: Generator) -> _Animals:
        if self._collapsed and (chain := self.model.chain):
            rows = self._collapsed.population(values, generator, paths=True).seen
            assert rows.states is not None
            arrival, departure, traits = rows.arrival, rows.departure, rows.traits
            paths = {chain.name: rows.states.double()[..., None]}
        elif self._collapsed:
            tabulator = self._collapsed.likelihood.tabulator
            traits = self._collapsed.population_sampler.draw_traits(values, tabulator(values), generator)[1]
            arrival, departure, paths = draw_paths(tabulator, values, self.padded, traits, generator)
        else:
            latents = self._moves.propose(values, generator)
            for _ in range(_REFRESHES_OF_PATHS if self.model.changing else _REFRESHES):
                latents = self._moves.refresh(values, latents, generator)
            rows, paths = self._moves.with_paths(values, latents, generator)
            arrival, departure, traits = rows.arrival, rows.departure, rows.traits
        shape = (len(next(iter(values.values()))), *self.padded.animals.shape)
        return _whole(self.model, _Animals(self.padded.real, arrival, departure, traits, paths), shape)


def _with_unseen(model: Model, values: Values, seen: _Animals, total: Tensor, generator: Generator) -> _Animals:
    """By rejection: animals are simulated from the model, and those that it never detects fill the rows up to N."""
    (draws, seasons), rows = total.shape, int(total.max())

    def widened(x: Tensor) -> Tensor:  # with a spare row, which takes whatever is not kept
        return torch.cat([x, x.new_zeros(draws, seasons, rows + 1 - x.shape[2], *x.shape[3:])], 2)

    animals: _Animals = map_tensors(widened, seen)
    filled = model.calendar.tensor(model.histories.seen).repeat(draws, 1)
    most = min(_MOST_CELLS_AT_ONCE, working_numbers(model.device) // (4 * _NUMBERS_PER_CELL))
    most = max(1, most // model.calendar.within.size)
    # About N candidates hold N − n that are never detected.
    count, size = min(rows, most), max(1, most // rows)
    season = torch.arange(seasons, device=model.device)[:, None]
    while len(short := (filled < total).any(1).nonzero()[:size, 0]):
        tried = generate_animals(model, {name: value[short] for name, value in values.items()}, count, generator)
        is_unseen = ~tried.detected.any(3)
        place = filled[short, :, None] + is_unseen.cumsum(2) - 1
        is_kept = is_unseen & (place < total[short, :, None])
        new = _whole(
            model, _Animals(tried.came, tried.arrival, tried.departure, tried.traits, tried.changing), place.shape
        )
        for whole, part in zip(tensors_in(animals), tensors_in(new), strict=True):
            whole[short[:, None, None], season, place.where(is_kept, rows)] = part
        filled[short] += is_kept.sum(2)
    return map_tensors(lambda x: x[:, :, :rows], animals)


def _with_copies(
    model: Model, values: Values, seen: _Animals, padded: PaddedHistories, generator: Generator
) -> tuple[Tensor, _Animals]:
    """Huggins's likelihood has no law for the covariates, so each animal never seen is a copy of one that was."""
    rows = AnimalRows(padded.real.double(), seen.arrival, seen.departure, seen.traits)
    copies = with_unseen(model, values, Population.of_seen_alone(rows, len(seen.came)), generator).unseen.count.long()
    caught = padded.real.sum(2, keepdim=True)
    total = (caught + copies.sum(2, keepdim=True))[..., 0]
    _require_room(model, total)
    row = torch.arange(int(total.max()), device=model.device).expand(*total.shape, -1)
    original = torch.searchsorted(copies.cumsum(2), (row - caught).contiguous(), right=True)
    source = row.where(row < caught, original).clamp(max=copies.shape[2] - 1)
    animals = map_tensors(lambda x: x.take_along_dim(source if x.ndim == 3 else source[..., None], 2), seen)
    season_end = model.calendar.tensor(model.calendar.lengths - 1)[:, None]  # a copy is not lost on capture
    return total, animals._replace(departure=animals.departure.where(row < caught, season_end))


def _with_groups_in_order(model: Model, values: Values, animals: _Animals) -> _Animals:
    """The groups of `mixture()` lie in any slots, and the summary numbers them by their rising intercepts."""
    traits = dict(animals.traits)
    for groups in (trait for trait in model.traits if isinstance(trait, LatentGroups)):
        rank = groups.part.group_intercepts(values).where(groups.mixture.present(values), math.inf).argsort().argsort()
        traits[groups.name] = rank.take_along_dim(traits[groups.name].long(), 2)
    return animals._replace(traits=traits)


def _described(model: Model, animals: _Animals, total: Tensor, padded: PaddedHistories) -> DensePopulation:
    row, individuals = torch.arange(animals.came.shape[2], device=model.device), model.individuals
    member, seen = row < total[..., None], row < padded.real.sum(2, keepdim=True)
    came = member & animals.came
    arrival, departure = animals.arrival.where(came, -1), animals.departure.where(came, -1)
    present = (arrival[..., None] <= padded.occasion) & (padded.occasion <= departure[..., None])
    detected = torch.nn.functional.pad(
        padded.detected & padded.real[..., None], (0, 0, 0, len(row) - padded.real.shape[2])
    )
    paths = animals.paths | {
        name: each.classes(animals.traits[name], arrival.clamp(min=0)) for name, each in individuals.ageing.items()
    }
    traits = {name: x for name, x in animals.traits.items() if name != ARRIVAL and name not in paths}
    levels = {trait.name: trait.levels for trait in model.traits} | {
        name: individuals.variables[name].levels for name in paths
    }

    def named(each: dict[str, Any]) -> dict[str, Any]:
        return {name.strip("`"): x for name, x in each.items()}

    return DensePopulation(
        member,
        seen.expand_as(member),
        present,
        detected.expand_as(present),
        arrival,
        departure,
        named({name: x.long().where(member, -1) for name, x in traits.items() if levels[name]}),
        named({name: x.where(member, math.nan) for name, x in traits.items() if not levels[name]}),
        named({name: x.double().where(present, math.nan) for name, x in paths.items()}),
        named({name: tuple(each) for name, each in levels.items() if each}),
        tuple(tuple(map(str, season.ids)) for season in model.data.seasons),
        tuple(tuple(season.occasions) for season in model.data.seasons),
    )


def _whole(model: Model, animals: _Animals, shape: tuple[int, ...]) -> _Animals:
    """With no axis left to broadcasting or to nodes, and the same order of names whoever drew them."""
    traits = {trait.name: animals.traits[trait.name].expand(shape) for trait in model.traits}
    paths = {name: animals.paths[name][..., 0].expand(*shape, -1) for name in sorted(animals.paths)}
    return _Animals(
        animals.came.expand(shape), animals.arrival.expand(shape), animals.departure.expand(shape), traits, paths
    )


def _joined(parts: list[_Animals]) -> _Animals:
    return with_tensors(parts[0], [torch.cat(each) for each in zip(*map(tensors_in, parts), strict=True)])
