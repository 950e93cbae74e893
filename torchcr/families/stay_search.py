"""Arrivals and departures of many animals, drawn by binary search in tables of their distribution functions."""

import numpy as np
import torch
from torch import Tensor

from torchcr.families.likelihood import Likelihood
from torchcr.families.roster import Roster
from torchcr.families.tables import SMALLEST, Tables
from torchcr.ops.random import uniform_like


class StaySearch:
    """Given the covariate at its first and last detection, an animal's arrival and departure are independent.

    With the recurrences' sources admitted only up to step r, the forward pass over λ_f is P(arrival ≤ r), and the
    backward pass times s_l / χ_l is P(departure ≥ T − 1 − r). Both are interpolated as the likelihood is.
    """

    def __init__(self, likelihood: Likelihood, roster: Roster) -> None:
        model, grid, profiles = likelihood.model, likelihood.resolution.grid, likelihood.profiles
        histories, tensor = model.histories, model.calendar.tensor
        self._roster, self._occasions = roster, model.calendar.occasions
        self._step = torch.stack([roster.first, self._occasions - 1 - roster.last])
        ends = np.stack([histories.first_detection, histories.last_detection])[:, None, roster.animals]
        node, share = np.zeros((*ends.shape, 1), dtype=np.int64), np.ones((*ends.shape, 1))
        if grid:
            node, share = grid.stencil(np.nan_to_num(model.changing[0].measured[ends], nan=grid.low))
        self._node, self._share = tensor(node)[..., None, :], tensor(share)[..., None, :]
        self._option_profile, self._option_weight = tensor(profiles.option_profile), tensor(profiles.option_weight)

    def __call__(
        self, tables: Tables, cumulative: Tensor, option: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """`cumulative` is (step, direction, chain, season, profile, r, node); `option` is (chain, season, animal)."""
        steps, _, chains, seasons, profiles, _, nodes = cumulative.shape
        scale = [1 / (tables.unmarked + SMALLEST), (tables.survival / (tables.vanishing + SMALLEST)).flip(3)]
        batch = torch.arange(2 * chains * seasons, device=option.device).view(2, chains, seasons, 1)
        block = ((self._step * (2 * chains * seasons) + batch) * profiles)[..., None] + self._option_profile[option]
        scales = torch.stack([table.movedim(3, 0) for table in scale], 1).take(block[..., None] * nodes + self._node)
        weight = (scales * (self._share * self._option_weight[option][..., None])).flatten(4)
        start = (block[..., None] * (steps * nodes) + self._node).flatten(4)

        level = uniform_like(weight[..., 0], generator)
        below = torch.zeros_like(start[..., 0])
        for bit in reversed(range((steps - 1).bit_length())):
            trial = torch.minimum(below + 2**bit, self._step)
            entries = cumulative.take(start + ((trial - 1).clamp(min=0) * nodes)[..., None])
            below = torch.where((entries * weight).sum(4) < level, trial, below)
        roster = self._roster
        arrival = roster.first if roster.model.from_marking else below[0]
        return arrival.expand_as(below[0]), torch.where(roster.lost, roster.last, steps - 1 - below[1])
