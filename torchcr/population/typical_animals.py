"""A few animals that stand for the whole population, for work that needs no grid and no capture history."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.design.formulas.predictor import Covariates
from torchcr.design.sites import Values
from torchcr.likelihood.profiles import Profiles
from torchcr.model.covariates.constant import ARRIVAL
from torchcr.model.model import UNMARKED, Model
from torchcr.model.part import LOG_ZERO


class Typical(NamedTuple):
    """Tensors broadcast over (chain, season, animal, occasion), unless they say otherwise."""

    traits: dict[str, Tensor]  # (chain, season, animal)
    covariates: Covariates
    log_weight: Tensor  # of the animal among those that enter on the occasion
    log_survival: Tensor
    logit: Tensor  # of capture, while it is unmarked

    @property
    def log_unseen_since_start(self) -> Tensor:
        """C_t, such that one present on occasion a is still there and unseen on reaching t with exp(C_t − C_a)."""
        step = self.log_survival + torch.nn.functional.logsigmoid(-self.logit)
        return step.cumsum(3) - step


class TypicalAnimals:
    """Every combination of the traits' coarsest nodes. A changing covariate is held at its mean."""

    def __init__(self, model: Model) -> None:
        self.model, self._profiles = model, Profiles(model, 0)
        self._occasion = torch.arange(model.calendar.occasions, device=model.device)

    def __call__(self, values: Values) -> Typical:
        model, population = self.model, self._profiles.population
        traits, log_weight = self._profiles.evaluate(values)
        traits = {name: x[:, :, :population] for name, x in traits.items()}
        log_weight = log_weight[:, :, :population, None]
        if model.individuals.arrival_occasion:
            log_weight = torch.where(traits[ARRIVAL][..., None] == self._occasion, log_weight, LOG_ZERO)
        covariates = model.individuals.covariates(traits)
        for each in model.changing:
            means = each.on_arrival(values)[0][:, :, None] + each.shift(values, each.design(traits))[..., None]
            covariates[each.name] = means[..., None]
        log_survival = model.survival.log_survival(values, covariates)[..., 0]
        logit = model.detection_logits(values, covariates)[UNMARKED][..., 0]
        return Typical(traits, covariates, log_weight, log_survival, logit)
