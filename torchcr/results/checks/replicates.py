"""Studies like the real one, animal by animal, for the models that have no collapsed tables."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcr.design.histories import by_season
from torchcr.design.sites import Values
from torchcr.likelihood.huggins import Huggins
from torchcr.likelihood.profiles import Profiles
from torchcr.model.model import Model
from torchcr.model.simulator import generate_animals
from torchcr.population.padded_histories import PaddedHistories
from torchcr.results.checks.detections import Detections


def whole_population(model: Model, values: Values, total: Tensor, generator: torch.Generator) -> Detections:
    """All `total` animals, (study, season), are simulated, seen or not."""
    count = max(1, int(total.max()))
    real = torch.arange(count, device=model.device) < total[..., None]
    known = _like_the_seen(model, values, count, generator) if model.conditional else None
    return _generated(model, values, real, None, known, generator)


def released_again(model: Model, values: Values, observed: Detections, generator: torch.Generator) -> Detections:
    """The real animals are marked again, each on its own occasion and with the covariates that are taken as given."""
    firsts = observed.select(observed.is_first)
    tensor, places = (
        model.calendar.tensor,
        by_season(np.arange(len(firsts.cohort)), firsts.cohort, model.calendar.seasons),
    )
    known = {t.name: tensor(firsts.measured[t.name][places])[None] for t in model.traits if t.conditioned}
    if model.chain and model.chain.conditioned and firsts.states is not None:
        known[model.chain.name] = tensor(firsts.states[places])[None]
    return _generated(model, values, tensor(places >= 0)[None], tensor(firsts.occasion[places])[None], known, generator)


def _like_the_seen(model: Model, values: Values, count: int, generator: torch.Generator) -> dict[str, Tensor]:
    """Covariates for `count` animals. Each animal seen stands for 1 / p* like it."""
    padded = PaddedHistories(model)
    log_ever_seen = Huggins(Profiles(model, 0)).by_animal(values)[:, model.calendar.tensor(padded.animals)]
    weights = (-log_ever_seen).where(padded.real, -torch.inf).softmax(2)
    copied = torch.multinomial(weights.flatten(0, 1), count, True, generator=generator).unflatten(0, weights.shape[:2])
    return {t.name: padded.of(t.observed).take_along_dim(copied, 2) for t in model.traits if t.conditioned}


def _generated(
    model: Model,
    values: Values,
    real: Tensor,
    marked_on: Tensor | None,
    known: dict[str, Tensor] | None,
    generator: torch.Generator,
) -> Detections:
    animals = generate_animals(model, values, real.shape[2], generator, marked_on, known)
    covariates = {name: x[..., None] for name, x in animals.traits.items()}
    covariates |= {name: x[..., 0] for name, x in animals.changing.items()}
    detections = _detections(animals.detected & real[..., None], covariates)
    if model.chain:
        return replace(detections, states=detections.measured.pop(model.chain.name), levels=len(model.chain.levels))
    return detections


def _detections(detected: Tensor, covariates: dict[str, Tensor]) -> Detections:
    """From tensors that broadcast over (study, season, animal, occasion)."""
    studies, seasons, animals, occasions = detected.shape
    flat = np.flatnonzero(detected.numpy())
    row, occasion = np.divmod(flat, occasions)
    where = np.unravel_index(flat, detected.shape) if covariates else ()
    measured = {name: x.expand(detected.shape).numpy()[where] for name, x in covariates.items()}
    is_first = np.diff(row, prepend=-1) != 0
    return Detections((studies, seasons, occasions), row // animals, occasion, is_first, flat < 0, measured)
