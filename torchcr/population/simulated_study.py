"""A whole study simulated from a model: the data that would be recorded, and the population behind them."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcr.data.captures import STATE, Captures, Kind
from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import CannotCollapse, resolution_at
from torchcr.model.linked.simulator import generate_lives
from torchcr.model.model import Model
from torchcr.model.simulator import Animals, generate_animals
from torchcr.population.population import AnimalRows, Population
from torchcr.readers.build import with_animals


def simulate_study(
    model: Model, values: Values, totals: Tensor, generator: torch.Generator
) -> tuple[Captures, Population]:
    """On the model's occasions, from completed values for one chain and each season's N, (season,).

    In a model that conditions on first capture, N animals are released in turn on the capture occasions but the last.
    In a robust design `totals` is N_total alone.
    """
    size = int(totals.max())
    lives = generate_lives(model, values, size, generator) if model.between else None
    releases = _releases(model, size) if model.given_first_capture else None
    animals = lives.within if lives else generate_animals(model, values, size, generator, releases)
    real = lives.attending if lives else torch.arange(size, device=model.device) < totals[:, None]
    seen = animals.detected.any(3) & real
    seasons = [_records(model, animals, seen, season) for season in range(model.calendar.seasons)]
    data = with_animals(
        model.data, seasons, _counts(model, values, totals, generator), _scans(model, values, generator)
    )
    unseen = AnimalRows((real & animals.came & ~seen).double(), animals.arrival, animals.departure, animals.traits)
    seen_rows = _seen_first(animals, seen)
    data = replace(data, has_states=model.state_chain.label == STATE) if model.state_chain else data
    if chain := model.chain:
        state = animals.changing[chain.name] == torch.arange(len(chain.levels), device=model.device)
        seen_rows, unseen = (
            replace(rows, by_state=(state & (animals.present & which[..., None])[..., None]).sum(2).double())
            for rows, which in ((seen_rows, seen), (unseen, real & ~seen))
        )
    numbers = (real & ~animals.came, *((lives.absent, lives.recruited) if lives else ()))
    return data, Population(seen_rows, unseen, *(each.sum(2).double() for each in numbers))


def _releases(model: Model, size: int) -> Tensor:
    calendar = model.calendar
    catching = (calendar.kinds == Kind.CAPTURE) & calendar.has_next
    return calendar.tensor([np.resize(np.flatnonzero(row), size) for row in catching])[None]


def _seen_first(animals: Animals, seen: Tensor) -> AnimalRows:
    """A drawn population lists the animals seen in the data's order."""
    order = seen.byte().argsort(dim=2, descending=True, stable=True)[..., : int(seen.sum(2).max())]
    count, arrival, departure = (x.take_along_dim(order, 2) for x in (seen, animals.arrival, animals.departure))
    traits = {name: value.take_along_dim(order, 2) for name, value in animals.traits.items()}
    return AnimalRows(count.double(), arrival, departure, traits)


def _records(
    model: Model, animals: Animals, seen: Tensor, season: int
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Each detection's animal, occasion and measurements. Only an animal in the hand is measured."""
    detected = animals.detected[0, season] & seen[0, season, :, None]
    animal, occasion = np.nonzero(detected.cpu().numpy())
    columns, covariates = {}, model.individuals.covariates(animals.traits)
    for trait in model.traits:
        if trait.name in model.individuals.measurements or trait is model.individuals.season_state:
            by_occasion = covariates[trait.name][0, season, :, :, 0].expand(detected.shape)
            value, levels = by_occasion.cpu().numpy()[animal, occasion], trait.variable.levels
            columns[trait.label] = np.array(levels, dtype=object)[value.astype(int)] if levels else value
    in_hand = model.calendar.kinds[season, occasion] == Kind.CAPTURE
    for covariate in model.changing:
        path = animals.changing[covariate.name][0, season, :, :, 0].cpu().numpy()
        columns[covariate.label] = np.where(in_hand, path[animal, occasion], np.nan)
    if chain := model.chain:
        path = animals.changing[chain.name][0, season, :, :, 0].cpu().numpy()
        columns[chain.label] = np.array(chain.levels, dtype=object)[path[animal, occasion].astype(int)]
    earlier = int(seen[0, :season].sum())  # each season has animals of its own
    return animal if model.between else earlier + np.unique(animal, return_inverse=True)[1], occasion, columns


def _counts(model: Model, values: Values, totals: Tensor, generator: torch.Generator) -> list[np.ndarray] | None:
    """Binomial(N, ζ_t), on the occasions that have a count."""
    if not (model.abundance and model.abundance.has_counts):
        return None
    try:
        likelihood = Likelihood(model, resolution_at(model, values, 1))
    except CannotCollapse as cause:
        raise InputError(f"This model cannot simulate counts, because {cause}. Leave out `unmarked`.") from None
    assert likelihood.seasons is not None
    share = likelihood.seasons.counted(values, likelihood.tabulator(values))[0]
    counts = torch.binomial(totals[:, None].to(share).expand_as(share), share, generator).cpu().numpy()
    counts = np.where(np.isnan(model.calendar.unmarked), np.nan, counts)
    return [row[:length] for row, length in zip(counts, model.calendar.lengths, strict=True)]


def _scans(model: Model, values: Values, generator: torch.Generator) -> list[np.ndarray] | None:
    """As many animals are checked in each scan as were in the model's data."""
    if not model.marked_share:
        return None
    shares = model.marked_share.logit(values)[0].sigmoid().expand(model.calendar.seasons, model.calendar.occasions)
    scans = [season.scans.copy() for season in model.data.seasons]
    for rows, share in zip(scans, shares, strict=True):
        occasion, _, checked = model.calendar.tensor(rows).T
        rows[:, 1] = torch.binomial(checked.to(share), share[occasion], generator).cpu().numpy()
    return scans
