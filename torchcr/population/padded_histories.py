"""Some or all of the animals seen, as dense tensors."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcr.design.formulas.predictor import Covariates
from torchcr.design.histories import by_season
from torchcr.design.sites import Values
from torchcr.model.model import Model


class PaddedHistories:
    """Tensors are (1, season, animal) or (1, season, animal, occasion). Padding repeats a season's first animal."""

    def __init__(self, model: Model, animals: np.ndarray | None = None) -> None:
        histories, tensor = model.histories, model.calendar.tensor
        animals = np.arange(histories.size) if animals is None else animals
        padded = by_season(animals, histories.season[animals], model.calendar.seasons)
        season_start = (histories.seen.cumsum() - histories.seen).clip(max=histories.size - 1)[:, None]
        self.model, self.animals = model, np.where(padded >= 0, padded, season_start)
        self.real, self.place = tensor(padded >= 0)[None], tensor(self.animals - season_start)[None]
        self.first, self.last, self.lost = map(self.of, (histories.first, histories.last, histories.lost))
        self.occasion = torch.arange(model.calendar.occasions, device=model.device)

    def of(self, per_animal: np.ndarray) -> Tensor:
        return self.model.calendar.tensor(per_animal[self.animals])[None]

    def measured(self, per_detection: np.ndarray) -> Tensor:
        """NaN on the occasions without a detection."""
        detection = self.model.histories.detection(self.animals[..., None], np.arange(len(self.occasion)))
        return self.model.calendar.tensor(np.where(detection >= 0, per_detection[detection], np.nan))[None]

    @cached_property
    def detected(self) -> Tensor:
        return ~self.measured(np.zeros(len(self.model.histories.animal))).isnan()

    @cached_property
    def may_arrive(self) -> Tensor:
        return self.occasion <= self.first[..., None]

    @cached_property
    def may_depart(self) -> Tensor:
        last = self.last[..., None]
        return torch.where(self.lost[..., None], self.occasion == last, self.occasion >= last)

    def log_detection(self, values: Values, covariates: Covariates) -> Tensor:
        return log_detection(self.model, values, covariates, self.detected)


def log_detection(model: Model, values: Values, covariates: Covariates, detected: Tensor) -> Tensor:
    """The log chance of each entry of `detected` for an animal present then, with a node axis added."""
    seen = detected[..., None].double()
    marked = (seen.cumsum(3) > seen).double()
    just_seen = torch.nn.functional.pad(seen, (0, 0, 1, -1))
    return logsigmoid(model.detection.logit(values, covariates, marked, just_seen) * (2 * seen - 1))
