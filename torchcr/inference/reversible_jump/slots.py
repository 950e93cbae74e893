"""A mixture's components, read from the position and written back to it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchcr.design.priors import support_of, unchecked
from torchcr.design.sites import ParameterSpace, Site
from torchcr.model.mixture import FLAG, Mixture
from torchcr.ops.random import drawn_by, exponential_like, normal_like, uniform_like


class Components(NamedTuple):
    """What a jump changes. An absent slot has share zero, and parameters that mean nothing."""

    share: Tensor  # (chain, row, slot)
    parameters: Tensor  # (chain, row, slot, parameter)

    def where(self, chosen: Tensor, other: "Components") -> "Components":
        """These in the `chosen` rows, (chain, row), and the other's in the rest."""
        share = self.share.where(chosen[..., None], other.share)
        return Components(share, self.parameters.where(chosen[..., None, None], other.parameters))


class Slots:
    """`index` is where each slot's weight and parameters lie in the position, (row, slot, 1 + parameter).

    `whole` has the slot's flag as well, where the number of components varies.
    """

    def __init__(self, mixture: Mixture, space: ParameterSpace) -> None:
        self.mixture, self.shape = mixture, (mixture.rows, mixture.slots)
        self.is_flocks = mixture.role == "arrival"  # and otherwise the groups of a formula
        every = torch.arange(space.size, device=space.device)
        names = (mixture.weights, *mixture.parameters)
        self.index = torch.stack([every[space.slices[name]].view(self.shape) for name in names], -1)
        self.flags = every[space.slices[mixture.flags]].view(self.shape) if mixture.varies else None
        self.whole = self.index if self.flags is None else torch.cat([self.index, self.flags[..., None]], -1)
        self.row_of = torch.zeros_like(every).index_put_((self.whole,), every[: mixture.rows, None, None])
        self.transforms = [space.transforms[name] or torch.distributions.identity_transform for name in names[1:]]
        sites = [space.sites[name] for name in mixture.parameters]
        self.priors = [_by_row(site.prior, mixture.rows, space.device) for site in sites]
        one_slot = [
            Site(site.name, (), site.start.reshape(self.shape)[:, :1], prior)
            for site, prior in zip(sites, self.priors, strict=True)
        ]
        self._one_slot = ParameterSpace(one_slot, space.device)
        self.log_number = torch.nn.functional.pad(mixture.log_number, (1, 1), value=-torch.inf)  # of 0, 1, 2, ...

    def present(self, position: Tensor) -> Tensor:
        if self.flags is None:
            return torch.ones(len(position), *self.shape, dtype=torch.bool, device=position.device)
        return position[:, self.flags] > 0

    def natural(self, free: Tensor) -> Tensor:
        """Parameters from their coordinates, (..., row, slot, parameter)."""
        return torch.stack([transform(x) for transform, x in zip(self.transforms, free.unbind(-1), strict=True)], -1)

    def read(self, position: Tensor) -> Components:
        free = position[:, self.index]
        share = free[..., 0].where(self.present(position), -torch.inf).softmax(2)
        return Components(share, self.natural(free[..., 1:]))

    def write(self, position: Tensor, components: Components, rows: Tensor, generator: torch.Generator) -> Tensor:
        """The position with these components in some `rows`, (chain, row).

        All that the likelihood does not see, the absent slots and the weights' total, is drawn from its prior.
        """
        present = components.share > 0
        weights = exponential_like(components.share, generator)
        weights = weights.where(~present, components.share * (weights * present).sum(2, True))
        parameters = components.parameters.where(present[..., None], self.draw(len(position), self.shape[1], generator))
        free = [transform.inv(x) for transform, x in zip(self.transforms, parameters.unbind(-1), strict=True)]
        columns = [weights.log(), *free]
        if self.flags is not None:
            columns.append(normal_like(weights, generator) + torch.where(present, FLAG, -FLAG))
        whole = torch.stack(columns, -1).where(rows[..., None, None], position[:, self.whole])
        return position.index_copy(1, self.whole.flatten(), whole.flatten(1))

    def packed(self, position: Tensor) -> Tensor:
        """The same mixture with its components in the first slots. The posterior does not tell slots apart."""
        order = self.present(position).argsort(dim=2, descending=True, stable=True)
        whole = position[:, self.whole].take_along_dim(order[..., None], 2)
        return position.index_copy(1, self.whole.flatten(), whole.flatten(1))

    def draw(self, chains: int, count: int, generator: torch.Generator) -> Tensor:
        """Parameters from their prior, (chain, row, count, parameter)."""

        def draw(chains: int, generator: torch.Generator) -> Tensor:
            try:  # by inversion, which is many times quicker than lending a distribution the generator
                like = self.log_number.new_empty(len(self.priors), chains, self.shape[0], count)
                levels = uniform_like(like, generator).clamp_(min=1e-16)
                return torch.stack([prior.icdf(level) for prior, level in zip(self.priors, levels, strict=True)], -1)
            except NotImplementedError:
                drawn = torch.cat(list(self._one_slot.draw(chains * count, generator).values()), -1)
                return drawn.unflatten(0, (chains, count)).transpose(1, 2)

        return drawn_by(draw, chains, generator)

    def log_prior(self, parameters: Tensor) -> Tensor:
        """(chain, row, count, parameter) -> (chain, row, count)"""
        first, *rest = map(log_density_within, self.priors, parameters.unbind(-1))
        return sum(rest, first)


def log_density_within(prior: Distribution, x: Tensor) -> Tensor:
    """Minus infinity outside the prior's support."""
    return prior.log_prob(x).where(support_of(prior).check(x), -torch.inf)


def _by_row(prior: Distribution | None, rows: int, device: torch.device) -> Distribution:
    """A prior that is the same for every slot of a row, batched as (row, 1)."""
    assert prior is not None
    if not prior.batch_shape:
        return prior
    parameters = {name: getattr(prior, name).reshape(rows, -1)[:, :1] for name in prior.arg_constraints}
    return unchecked(type(prior)(**parameters), device)
