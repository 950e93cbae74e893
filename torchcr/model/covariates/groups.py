"""The latent groups of `mixture()`, whose number is unknown."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcr.design.formulas.variables import Variable
from torchcr.design.quantities import Quantity
from torchcr.design.sites import Values
from torchcr.model.covariates.constant import STAYERS, Trait
from torchcr.model.linear import Linear
from torchcr.model.mixture import Mixture, MixturePart, number_prior
from torchcr.model.part import Study
from torchcr.ops.random import categorical

_STARTING_GROUPS, _MORE_GROUPS, _MOST_GROUPS = 2, 1, 6


class LatentGroups(Trait, MixturePart):
    """An animal's slot in a mixture. The groups' intercepts are coefficients of the formula for `role`."""

    part: Linear  # whose formula has the groups; the model sets it

    def __init__(self, role: str, study: Study) -> None:
        calendar = study.calendar
        log_number = number_prior(role, _MORE_GROUPS, _MOST_GROUPS, study)
        mixture = Mixture(role, log_number, (f"{role} groups",), _STARTING_GROUPS, study, calendar.separate)
        self.levels = tuple(str(slot + 1) for slot in range(mixture.slots))
        variable = Variable(
            mixture.name, np.arange(float(mixture.slots)), self.levels, latent=True, unknown_number=True
        )
        super().__init__(variable, np.full(study.histories.size, np.nan), study)
        self.mixture, self.sites, self.counted = mixture, mixture.sites, mixture.name == STAYERS

    def nodes(self, level: int) -> np.ndarray:
        return self.variable.values

    def complete(self, values: Values) -> None:
        self.mixture.complete(values)

    def log_density(self, values: Values, x: Tensor, design: Tensor | None = None) -> Tensor:
        return self.mixture.log_share(values).take_along_dim(x.long(), 2)

    def draw(self, values: Values, like: Tensor, generator: torch.Generator, design: Tensor | None = None) -> Tensor:
        return categorical(self.mixture.log_share(values)[:, :, None].expand(*like.shape, -1), generator).to(like.dtype)

    def by_level(self, what: str, draws: Tensor, values: Values) -> Quantity:
        return self.mixture.in_order(what, draws, values, self.part.group_intercepts(values))

    def report(self, values: Values) -> list[Quantity]:
        intercept = self.part.group_intercepts(values)
        own = {"intercept": intercept, "probability": self.part.by_group(values)}
        return [*self.mixture.report(values, intercept), *(self.by_level(*each, values) for each in own.items())]

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        mixture = self.mixture
        values = mixture.given(named)
        for row, slot in mixture.present(values)[0].nonzero().tolist():
            named[mixture.named_as(named, mixture.role, row, slot, "group=")]  # refuses a group without an intercept
        return values
