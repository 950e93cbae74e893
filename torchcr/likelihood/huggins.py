"""The divisor of Huggins's conditional likelihood for a closed population."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcr.design.sites import Values
from torchcr.likelihood.profiles import Profiles
from torchcr.model.model import UNMARKED, Model
from torchcr.ops.precision import SMALLEST


def log_never_caught(model: Model, values: Values, traits: dict[str, Tensor]) -> Tensor:
    """log(1 − p*) = Σ_t log(1 − p_t) of animals with these traits, (chain, season, animal)."""
    logit = model.detection_logits(values, model.individuals.covariates(traits))[UNMARKED]
    return logsigmoid(-logit).sum((3, 4))


class Huggins:
    """log p*(x_i), where p* is the chance that an animal with the known covariates x_i is ever caught.

    Latent groups and the random effect of an animal are summed over, as they are in its history.
    """

    def __init__(self, profiles: Profiles) -> None:
        model, tensor = profiles.model, profiles.model.calendar.tensor
        self._profiles, self._model = profiles, model
        season = model.histories.season[profiles.example][profiles.option_pattern]
        known = [trait.observed[profiles.example] for trait in model.traits if trait.conditioned]
        kinds = np.column_stack([model.histories.season[profiles.example], *known])
        _, example, kind = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        self._kind_of_animal = kind.ravel()[profiles.pattern]
        self._count = tensor(np.bincount(self._kind_of_animal) * 1.0)
        place = profiles.option_profile + season[:, None] * profiles.size

        # Each kind of animal has its own run of options, padded here by one of weight zero.
        counts = profiles.option_count[example]
        self._has_latents, slot = bool(counts.max() > 1), np.arange(counts.max())
        option = profiles.first_option[example, None] + slot % counts[:, None]
        self._place, self._weight = tensor(place[option]), tensor(profiles.option_weight[option])
        self._padding = tensor(np.where(slot < counts[:, None], 0.0, -1e4))
        weights = profiles.option_weight * profiles.count[profiles.option_pattern, None]
        self._pooled = tensor(np.bincount(place.ravel(), weights.ravel(), model.calendar.seasons * profiles.size))

    def total(self, values: Values) -> Tensor:
        """Summed over the animals seen, (chain,)."""
        return self._by_kind(values) @ self._count if self._has_latents else self._table(values) @ self._pooled

    def by_animal(self, values: Values) -> Tensor:
        """(chain, n)"""
        return self._by_kind(values).index_select(1, self._kinds)

    @cached_property
    def _kinds(self) -> Tensor:
        return self._model.calendar.tensor(self._kind_of_animal)

    def _by_kind(self, values: Values) -> Tensor:
        corners = self._table(values).index_select(1, self._place.flatten()).unflatten(1, self._place.shape)
        return torch.logsumexp((corners * self._weight).sum(3) + self._padding, 2)

    def _table(self, values: Values) -> Tensor:
        """log(latent traits' mass × p*), (chain, season × profile)."""
        profiles = self._profiles
        traits, log_weight = profiles.evaluate(values)
        log_weight = sum((table[..., 0, 0] for table in profiles.sections(values).values()), log_weight)
        table = log_weight + (SMALLEST - log_never_caught(self._model, values, traits).expm1()).log()
        return table.expand(-1, self._model.calendar.seasons, profiles.size).flatten(1)
