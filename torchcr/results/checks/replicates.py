"""Studies like the real one, each simulated from one posterior draw."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.histories import by_season
from torchcr.design.sites import Values
from torchcr.families.generate import generate_animals
from torchcr.families.model import JUST_SEEN, MARKED, UNMARKED, Model
from torchcr.families.tables import Tables
from torchcr.ops.random import binomial, uniform_like
from torchcr.results.checks.detections import Detections


def whole_population(model: Model, values: Values, total: Tensor, generator: torch.Generator) -> Detections:
    """All `total` animals, (study, season), are simulated, seen or not."""
    count = max(1, int(total.max()))
    real = torch.arange(count, device=model.device) < total[..., None]
    return _generated(model, values, real, None, generator)


def released_again(model: Model, values: Values, observed: Detections, generator: torch.Generator) -> Detections:
    """As many animals are marked on each occasion as in the real study."""
    firsts = observed.select(observed.is_first)
    marked_on = model.calendar.tensor(by_season(firsts.occasion, firsts.cohort, model.calendar.seasons))[None]
    return _generated(model, values, marked_on >= 0, marked_on.clamp(min=0), generator)


def seen_only(model: Model, tables: Tables, population: int, total: Tensor, generator: torch.Generator) -> Detections:
    """Only the animals that get caught are simulated, from their first capture on, so a vast N costs nothing.

    `tables` have no changing covariate, and their first `population` profiles stand for the population.
    """
    studies, seasons, _, occasions, _ = shape = tables.vanishing.shape

    def by_profile(table: Tensor) -> Tensor:
        return table.expand(shape)[:, :, :population, :, 0]

    caught = {state: by_profile(tables.log_caught[table]).exp() for state, table in enumerate(model.table_of_state)}
    weight = tables.log_weight[:, :, :population, None].exp()
    cumulative = (weight * by_profile(tables.unmarked) * caught[UNMARKED]).flatten(2).cumsum(2)
    seen = binomial(total, cumulative[..., -1].clamp(max=1), generator)
    like = cumulative.new_empty(studies, seasons, max(1, int(seen.max())))
    start = torch.searchsorted(cumulative, uniform_like(like, generator) * cumulative[..., -1:])
    profile, first = start // occasions, start % occasions
    real = torch.arange(like.shape[2], device=model.device) < seen[..., None]

    survival, present, history = by_profile(tables.survival), torch.zeros_like(real), [torch.zeros_like(real)]
    for t in range(occasions):
        just_seen, marked, stays = (x[..., t].gather(2, profile) for x in (caught[JUST_SEEN], caught[MARKED], survival))
        again = present & (uniform_like(like, generator) < torch.where(history[-1], just_seen, marked))
        history.append(again | (real & (first == t)))
        present = (present | history[-1]) & (uniform_like(like, generator) < stays)
    return _detections(torch.stack(history[1:], 3), {})


def _generated(
    model: Model, values: Values, real: Tensor, marked_on: Tensor | None, generator: torch.Generator
) -> Detections:
    animals = generate_animals(model, values, real.shape[2], generator, marked_on)
    covariates = {name: x[..., None] for name, x in animals.traits.items()}
    covariates |= {name: x[..., 0] for name, x in animals.changing.items()}
    return _detections(animals.detected & real[..., None], covariates)


def _detections(detected: Tensor, covariates: dict[str, Tensor]) -> Detections:
    """From tensors that broadcast over (study, season, animal, occasion)."""
    studies, seasons, animals, occasions = detected.shape
    flat = np.flatnonzero(detected.numpy())
    row, occasion = np.divmod(flat, occasions)
    where = np.unravel_index(flat, detected.shape) if covariates else ()
    measured = {name: x.expand(detected.shape).numpy()[where] for name, x in covariates.items()}
    is_first = np.diff(row, prepend=-1) != 0
    return Detections((studies, seasons, occasions), row // animals, occasion, is_first, flat < 0, measured)
