"""Studies like the real one, animal by animal, for the models that have no collapsed tables."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.histories import by_season
from torchcr.design.sites import Values
from torchcr.model.model import Model
from torchcr.model.simulator import generate_animals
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
