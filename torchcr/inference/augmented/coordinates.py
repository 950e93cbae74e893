"""The coordinates of the augmented sampler: the model's, and log(N − n) where the model has summed that out."""

import torch
from pyro.distributions.transforms import ExpTransform
from torch import Tensor

from torchcr.design.sites import ParameterSpace, Site, Values
from torchcr.inference.subspace import Subspace
from torchcr.model.model import Model


class AugmentedCoordinates:
    """A position is (chain, the model's dimension + added). `moving` is what Hamiltonian moves change."""

    def __init__(self, model: Model, frozen: list[Tensor], needs_unseen: bool) -> None:
        self.model, space, added = model, model.space, []
        if model.abundance and needs_unseen and "unseen" not in space.sites:
            seasons, start = tuple(range(model.calendar.seasons)), model.abundance.seen / 2 + 1
            added.append(Site("unseen", ("N",) * len(seasons), start, transform=ExpTransform(), seasons=seasons))
        whole = ParameterSpace([*space.sites.values(), *added], model.device)
        moves = torch.ones_like(whole.start, dtype=torch.bool)
        for mask in frozen:
            moves[: space.size] &= ~mask
        self.size, self.start, self.moving = space.size, whole.start, Subspace(whole, moves)

    def log_prior(self, position: Tensor) -> tuple[Tensor, Values]:
        """With completed values. The prior of N is the likelihood's affair, and here it has only its Jacobian."""
        log_prior, values = self.model.space.log_prior(position[:, : self.size])
        return log_prior + position[:, self.size :].sum(1), self._completed(values, position)

    def values(self, position: Tensor) -> Values:
        return self._completed(self.model.space.constrain(position[:, : self.size]), position)

    def _completed(self, values: Values, position: Tensor) -> Values:
        added = {"unseen": position[:, self.size :].exp()} if position.shape[1] > self.size else {}
        return self.model.complete(values) | added
