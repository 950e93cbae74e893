"""The augmented population, animal by animal, drawn again from a fit's draws of the parameters and of N."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.inference.memory import in_batches, require_room
from torchcr.model.covariates.constant import ARRIVAL
from torchcr.model.covariates.groups import LatentGroups
from torchcr.model.detection import MARKED_EARLIER
from torchcr.model.model import Model
from torchcr.ops.trees import map_tensors, tensors_in, with_tensors
from torchcr.population.horvitz_thompson import with_unseen
from torchcr.population.padded_histories import PaddedHistories
from torchcr.population.population import AnimalRows, Population
from torchcr.results.export.dense_animals import DenseAnimals
from torchcr.results.export.dense_lives import visits
from torchcr.results.export.dense_seen import SeenAnimals
from torchcr.results.export.dense_unseen import with_never_seen
from torchcr.results.record import FitData


@dataclass(frozen=True, repr=False)
class DensePopulation:
    """Axes are (draw, season, animal, occasion), or the first three of those.

    A season's first rows are the animals seen, in the order of `ids`. Those never seen follow, and the rows that are
    left in a draw are not members. In a robust design a row is one animal in every season, `ids` are all that were
    ever seen, and a season's members are those that attend it.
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
    alive: Tensor | None = None  # in a robust design: attending or absent
    recruited: Tensor | None = None  # true in an animal's first season

    def __repr__(self) -> str:
        axes = zip(("draws", "seasons", "animals", "occasions"), self.present.shape, strict=True)
        held = "".join(
            f", {kind}={list(each)}" for kind in ("groups", "covariates", "paths") if (each := vars(self)[kind])
        )
        return (
            f"DensePopulation({', '.join(f'{axis}={size}' for axis, size in axes)}{held}, device={self.member.device})"
        )


def dense_population(fit: FitData, draws: int, seed: int, device: torch.device) -> DensePopulation:
    saved = len(next(iter(fit.values.values())))
    if draws > saved:
        raise InputError(f"This fit keeps {saved:,} draws for its population, so draws cannot be {draws:,}.")
    if fit.built.between and fit.built.conditional:
        raise InputError(
            "A RobustDesign of Closed(conditional=True) says nothing of the animals never seen, so it has no whole "
            "population. Fit it without conditional, or use animals() for the chances of those seen."
        )
    model = fit.built if device.type == "cpu" else Model(fit.spec, fit.data, device)
    values = {name: value.to(device) for name, value in fit.thinned(draws, "N_total" if model.between else "N").items()}
    generator, calendar = torch.Generator(device).manual_seed(seed), model.calendar
    caught = calendar.tensor(model.histories.seen)
    total = values.pop("N").round().long() if "N" in values else caught
    total = total.expand(draws, calendar.seasons)
    _require_room(model, total)
    with torch.no_grad():
        seen = SeenAnimals(fit, model)
        animals = _joined([seen(some, generator) for some in in_batches(values, seen.batch)])
        if model.conditional:
            total, animals = _with_copies(model, values, animals, seen.padded, generator)
        else:
            animals = with_never_seen(model, values, animals, total, generator)
        return _described(model, _with_groups_in_order(model, values, animals), total, seen.padded)


def _require_room(model: Model, total: Tensor) -> None:
    rows, changing = (
        int(total.max()),
        len(model.changing) + bool(model.chain) + bool(model.chain) + len(model.individuals.ageing),
    )
    each = model.calendar.occasions * (0.5 + 2 * changing) + 5 + 2 * len(model.traits)
    what = f"A population of {len(total):,} draws and up to {rows:,} animals a season"
    require_room(total.numel() * rows * each, model.device, what, "Ask for fewer draws")


def _with_copies(
    model: Model, values: Values, seen: DenseAnimals, padded: PaddedHistories, generator: Generator
) -> tuple[Tensor, DenseAnimals]:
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


def _with_groups_in_order(model: Model, values: Values, animals: DenseAnimals) -> DenseAnimals:
    """The groups of `mixture()` lie in any slots, and the summary numbers them by their rising intercepts."""
    traits = dict(animals.traits)
    for groups in (trait for trait in model.traits if isinstance(trait, LatentGroups)):
        rank = groups.part.group_intercepts(values).where(groups.mixture.present(values), math.inf).argsort().argsort()
        traits[groups.name] = rank.take_along_dim(traits[groups.name].long(), 2)
    return animals._replace(traits=traits)


def _described(model: Model, animals: DenseAnimals, total: Tensor, padded: PaddedHistories) -> DensePopulation:
    row, individuals = torch.arange(animals.came.shape[2], device=model.device), model.individuals
    is_animal, detected = row < total[..., None], padded.detected & padded.real[..., None]
    ids = [season.ids for season in model.data.seasons]
    if model.between:
        place, is_visit = visits(padded)
        detected = detected.take_along_dim(place[..., None], 2) & is_visit[..., None]
        ids = [model.between.links.data.seasons[0].ids] * len(ids)
    detected = torch.nn.functional.pad(detected, (0, 0, 0, len(row) - detected.shape[2]))
    life = {name: x & is_animal for name, x in animals.life.items()}
    member, seen = life.pop("attending", is_animal), detected.any(3)
    came = member & animals.came
    arrival, departure = animals.arrival.where(came, -1), animals.departure.where(came, -1)
    present = (arrival[..., None] <= padded.occasion) & (padded.occasion <= departure[..., None])
    paths = animals.paths | {
        name: each.classes(animals.traits[name], arrival.clamp(min=0)) for name, each in individuals.ageing.items()
    }
    traits = {name: x for name, x in animals.traits.items() if name not in (ARRIVAL, MARKED_EARLIER, *paths)}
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
        tuple(tuple(map(str, each)) for each in ids),
        tuple(tuple(season.occasions) for season in model.data.seasons),
        **life,
    )


def _joined(parts: list[DenseAnimals]) -> DenseAnimals:
    return with_tensors(parts[0], [torch.cat(each) for each in zip(*map(tensors_in, parts), strict=True)])
