"""The stays and states of the animals never seen."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.ops.random import multinomial_counts
from torchcr.population.states.steps import Steps


class UnseenStates(NamedTuple):
    """Groups of like animals, each (group,). `cell` is that of a group's arrival in the tables."""

    cell: Tensor
    departure: Tensor
    size: Tensor
    present: Tensor  # (chain, season, occasion, state)


def draw_unseen(steps: Steps, ending: Tensor, total: Tensor, generator: torch.Generator) -> UnseenStates:
    """`ending` is the chance of being missed and leaving, by population profile. `total` is (chain, season[, stratum]).

    The animals are exchangeable, so they walk back from their departures as counts. Groups that meet are joined again,
    which bounds the cost whatever N is.
    """
    profiles, occasions, size = steps.shape[2:]
    mass = steps.tables.forward[:, :, : ending.shape[2]] * ending
    counts = multinomial_counts(total, mass.reshape(*total.shape, -1), generator).flatten(2).flatten(0, 1)
    cohort, within = counts.nonzero().unbind(1)
    count, row = counts[cohort, within], cohort * (profiles * occasions * size) + within
    departure = row // size % occasions
    chances = torch.cat([steps.earlier, (1 - steps.earlier.sum(1, keepdim=True)).clamp_(min=0)], 1)
    present, arrived = counts.new_zeros(steps.shape.numel()), [(row[:0], row[:0], count[:0])]
    while len(row):
        present.index_add_(0, row, count)
        cell, split = row // size, multinomial_counts(count, chances[row], generator)
        new = split[:, -1].nonzero()[:, 0]
        arrived.append((cell[new], departure[new], split[new, -1]))
        group, state = split[:, :-1].nonzero().unbind(1)
        keys, place = (((cell[group] - 1) * size + state) * occasions + departure[group]).unique(return_inverse=True)
        row, departure = keys // occasions, keys % occasions
        count = count.new_zeros(len(keys)).index_add_(0, place, split[group, state])
    cell, departure, count = map(torch.cat, zip(*arrived, strict=True))
    return UnseenStates(cell, departure, count, present.view(steps.shape).sum(2))
