"""Many proposals at once, each accepted or not by itself, under a surrogate whose masses they add to."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcr.inference.kernels.surrogate import Surrogate
from torchcr.ops.random import uniform_like

_AT_ONCE = 5


def accepted_changes(
    mass: Tensor, changes: Tensor, log_ratio: Tensor, surrogate: Surrogate, generator: torch.Generator
) -> Tensor:
    """Which of the `changes`, (row, proposal, cell), to make to `mass`, (row, 1, cell): (row, proposal).

    `log_ratio` is all of each one's Metropolis–Hastings ratio but the likelihood's part. They are taken a few at a
    time, in random order, by a Gibbs draw among all the subsets that could be accepted.
    """
    (rows, size), bits = log_ratio.shape, torch.arange(_AT_ONCE, device=mass.device)
    subsets = (torch.arange(2**_AT_ONCE, device=mass.device)[:, None] >> bits & 1).to(mass.dtype)
    spare = -size % _AT_ONCE
    order = torch.randperm(size + spare, generator=generator, device=mass.device)
    scores = pad(log_ratio, (0, spare))[:, order].view(rows, -1, _AT_ONCE) @ subsets.T
    scores -= uniform_like(scores, generator).log_().neg_().log_()
    chosen, each_row = [], subsets.expand(rows, -1, -1)
    for change, score in zip(
        pad(changes, (0, 0, 0, spare))[:, order].split(_AT_ONCE, 1), scores.unbind(1), strict=True
    ):
        candidates = torch.baddbmm(mass, each_row, change)
        chosen.append((surrogate.log_likelihood(candidates) + score).argmax(1, keepdim=True))
        mass = candidates.gather(1, chosen[-1][..., None].expand_as(mass))
    return subsets[torch.cat(chosen, 1)].flatten(1)[:, order.argsort()[:size]] > 0
