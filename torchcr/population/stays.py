"""Stays under a changing covariate, drawn a few lags at a time from the recursions' own tables.

At lag k the forward table holds the animals that have been present unseen for more than k occasions, and the backward
table those that will be. Each lag settles a share of the animals, and the walk ends when none is left.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.tables import Tables
from torchcr.ops.precision import SMALLEST
from torchcr.ops.random import multinomial_counts, uniform_like
from torchcr.population.padded_histories import PaddedHistories


class SeenEnds:
    """Where each animal's first and last detection lie in the tables, between the nodes."""

    def __init__(self, likelihood: Likelihood, padded: PaddedHistories) -> None:
        model, grid, profiles = likelihood.model, likelihood.resolution.grid, likelihood.profiles
        histories, tensor = model.histories, model.calendar.tensor
        self.padded, self._step = padded, torch.stack([padded.first, model.calendar.occasions - 1 - padded.last])
        ends = np.stack([histories.first_detection, histories.last_detection])[
            :, profiles.example[profiles.option_pattern]
        ]
        assert grid is not None
        x = (model.latent.measured[ends] - profiles.option_offset).clip(grid.low, grid.high)
        node, share = grid.stencil(np.nan_to_num(x, nan=grid.low), points=6)
        self._node, self._share = tensor(node)[:, :, None], tensor(share)[:, :, None].float()  # by option
        self._unknown = torch.stack([padded.real, padded.real & ~padded.lost])[..., None, None]
        self._option_profile = tensor(profiles.option_profile)
        self._option_weight = tensor(profiles.option_weight).float()

    def reads(self, shape: torch.Size, option: Tensor, drawn: Tensor | None) -> tuple[Tensor, Tensor]:
        """Places in a flattened (step, direction, season, profile, node) table, and their weights.

        Both are (direction, chain or 1, season, animal, corner). An unmeasured end is read at its `drawn` node.
        """
        _, _, seasons, profiles, nodes = shape
        batch = torch.arange(2 * seasons, device=option.device).view(2, 1, seasons, 1)
        within = ((self._step * (2 * seasons) + batch) * profiles)[..., None] + self._option_profile[option]
        # An unmeasured end has all its weight on its first corner, and the others may lie past the last node.
        node, share = self._node[:, option], self._share[:, option] * self._unknown
        node = node if drawn is None else (node + drawn[..., None, None]).clamp_(max=nodes - 1)
        place = (within[..., None] * nodes + node).flatten(4)
        return place, (share * self._option_weight[option][..., None]).flatten(4).expand_as(place)


class SeenWalk:
    """Given the covariate at an animal's first and last detection, its arrival and departure are independent.

    P(arrival < f − k) = forward_k / λ_f, and P(departure > l + k) = s_l backward_k / χ_l. The chains lie innermost, so
    that where they all read the same places an animal's chances are one short row.
    """

    def __init__(
        self,
        ends: SeenEnds,
        tables: Tables,
        option: Tensor,
        drawn: Tensor | None,
        dtype: torch.dtype,
        generator: torch.Generator,
    ) -> None:
        arriving, moving_on = (tables.tilts.after, tables.tilts.before) if tables.tilts else (1.0, 1.0)
        scales = [
            arriving / (tables.forward + SMALLEST),
            (tables.survival * moving_on / (tables.backward + SMALLEST)).flip(3),
        ]
        scale = torch.stack(scales).clamp_(max=torch.finfo(dtype).max).to(dtype)
        self._padded, self._scale, chains = ends.padded, scale.movedim(4, 0), scale.shape[1]
        place, weight = ends.reads(self._scale.movedim(2, 5).shape[:5], option, drawn)
        self._shape = (*place.shape[:4], chains // place.shape[1])
        self._row_size = self._scale[0].numel() // self._shape[4]
        if place.shape[1] > 1:
            place = place * chains + torch.arange(chains, device=place.device)[:, None, None, None]
        self._lag = weight.new_zeros(self._shape).flatten(0, 3)
        who, level = torch.arange(len(self._lag), device=place.device), uniform_like(self._lag, generator)
        self._pending: tuple[Tensor, ...] = (who, place.flatten(0, 3), weight.flatten(0, 3), level)

    def advance(self, first: int, block: Tensor) -> bool:
        """`block` is (step, lag, direction, chain, season, profile, node), from step `first`. True if any are left."""
        who, place, weight, level = self._pending
        by_place = block.permute(0, 2, 4, 5, 6, 3, 1)
        chance = torch.empty(by_place.shape, dtype=block.dtype, device=block.device)
        torch.mul(by_place, self._scale[first:].movedim(2, 5)[..., None], out=chance)
        rows, place = chance.view(-1, level.shape[1] * block.shape[1]), place - first * self._row_size
        chances = embedding_bag(place, rows, mode="sum", per_sample_weights=weight).view(*level.shape, -1)
        longer = chances.gt_(level[..., None])
        self._lag.index_add_(0, who, longer.sum(2))
        going_on = longer[..., -1].any(1).nonzero()[:, 0]
        self._pending = tuple(each.index_select(0, going_on) for each in self._pending)
        return len(going_on) > 0

    def stays(self) -> tuple[Tensor, Tensor]:
        """Arrival and departure, (chain, season, animal)."""
        before, after = self._lag.view(self._shape).movedim(4, 1).flatten(1, 2).contiguous().long()
        return self._padded.first - before, self._padded.last + after


class UnseenWalk:
    """The animals never seen are exchangeable, so they walk as counts, and cost nothing however many they are.

    `ending` is the chance of being missed and then leaving, times the profile's weight: (chain, season, profile,
    occasion, node). `departing` and `mass` are the counts and their chances, (chain, season, class, occasion).
    """

    def __init__(
        self, ending: Tensor, class_of_profile: Tensor, departing: Tensor, mass: Tensor, generator: torch.Generator
    ) -> None:
        self._ending, self._class_of_profile, self._generator = ending.movedim(3, 0), class_of_profile, generator
        self._pending, self._mass = departing.movedim(3, 0), mass.movedim(3, 0)
        self._settled: list[Tensor] = []

    def advance(self, first: int, block: Tensor) -> Tensor:
        """`block` is as for the animals seen. True if any are left."""
        steps, lags = block.shape[:2]
        forward = block[:, :, 0, :, :, : len(self._class_of_profile)]
        by_profile = (forward * self._ending[first:, None]).sum(5).movedim(1, 4).double()
        longer = self._mass.new_zeros(*self._mass.shape, lags).index_add_(3, self._class_of_profile, by_profile)
        at_least = torch.cat([self._mass[..., None], longer], 4)
        exactly = (at_least - pad(longer, (0, 1))).clamp_(min=0)
        counts = multinomial_counts(self._pending, exactly, self._generator)
        lag, step = torch.triu_indices(lags, steps, device=block.device)
        self._settled.append(counts.movedim(4, 1)[step, lag])
        self._pending, self._mass = counts[lags:, ..., -1], longer[lags:, ..., -1]
        return self._pending.any()

    def counts(self) -> Tensor:
        """(chain, season, class, stay), ordered by length and then by arrival, up to the longest."""
        return torch.cat(self._settled).movedim(0, 3)
