"""The animals never seen, under Huggins's conditional likelihood."""

from dataclasses import replace

import torch

from torchcr.design.sites import Values
from torchcr.likelihood.huggins import log_never_caught
from torchcr.model.model import Model
from torchcr.ops.precision import SMALLEST
from torchcr.ops.random import uniform_like
from torchcr.population.population import Population


def with_unseen(model: Model, values: Values, population: Population, generator: torch.Generator) -> Population:
    """Each animal seen stands for a geometric number of unseen ones with its own covariates.

    N then has the mean Σ 1 / p*_i of Horvitz and Thompson, and its sampling variance Σ (1 − p*_i) / p*_i².
    """
    seen = population.seen
    log_missed = log_never_caught(model, values, seen.traits).clamp(max=-SMALLEST)
    log_missed = log_missed.expand(*population.never_present.shape, seen.count.shape[2])
    count = ((-uniform_like(log_missed, generator)).log1p() / log_missed).floor()
    return replace(population, unseen=replace(seen, count=count * seen.count))
