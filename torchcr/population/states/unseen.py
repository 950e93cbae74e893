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
    count: Tensor
    present: Tensor  # (chain, season, occasion, state)
    states: Tensor | None  # (group, occasion), int8, -1 outside the stay


def draw_unseen(steps: Steps, ending: Tensor, total: Tensor, generator: torch.Generator, paths: bool) -> UnseenStates:
    """`ending` is the chance of being missed and leaving, for the population's profiles. `total` is (chain, season).

    The animals are exchangeable, so they walk back from their departures as counts. Groups that meet are joined again,
    which bounds the cost whatever N is, unless each is to keep its path.
    """
    (profiles, occasions, size), population = steps.shape[2:], ending.shape[2]
    mass = (steps.tables.forward[:, :, :population] * ending).flatten(2)
    counts = multinomial_counts(total, mass, generator).flatten(0, 1)
    cohort, within = counts.nonzero().unbind(1)
    count, row = counts[cohort, within], cohort * (profiles * occasions * size) + within
    departure = row // size % occasions
    chances = torch.cat([steps.earlier, (1 - steps.earlier.sum(1, keepdim=True)).clamp_(min=0)], 1)
    path = torch.full((len(row), occasions * paths), -1, dtype=torch.int8, device=row.device)
    present, arrived = counts.new_zeros(steps.shape.numel()), [(row[:0], row[:0], count[:0], path[:0])]
    while len(row):
        present.index_add_(0, row, count)
        cell = row // size
        if paths:
            path.scatter_(1, (cell % occasions)[:, None], (row % size).to(path.dtype)[:, None])
        split = multinomial_counts(count, chances[row], generator)
        new = split[:, -1].nonzero()[:, 0]
        arrived.append((cell[new], departure[new], split[new, -1], path[new]))
        group, state = split[:, :-1].nonzero().unbind(1)
        row, departure, count, path = (
            (cell[group] - 1) * size + state,
            departure[group],
            split[group, state],
            path[group],
        )
        if not paths:
            keys, place = (row * occasions + departure).unique(return_inverse=True)
            row, departure = keys // occasions, keys % occasions
            count, path = count.new_zeros(len(keys)).index_add_(0, place, count), path[: len(keys)]
    cell, departure, count, path = map(torch.cat, zip(*arrived, strict=True))
    return UnseenStates(cell, departure, count, present.view(steps.shape).sum(2), path if paths else None)
