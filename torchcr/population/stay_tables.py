"""The numbers of animals with each arrival and departure in some of a run's draws, without the empty cells."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcr.population.population import Population


class StayTables(NamedTuple):
    """An entry for each occupied cell of so many `draws`."""

    draws: int
    draw: np.ndarray
    is_unseen: np.ndarray
    season: np.ndarray
    arrival: np.ndarray
    departure: np.ndarray
    animals: np.ndarray

    @classmethod
    def of(cls, tallies: dict[str, Any], seasons: int, occasions: int) -> "StayTables":
        chains, sweeps = tallies["draws"] // tallies["sweeps"], [sweep.cpu().numpy() for sweep in tallies["stays"]]
        cells, animals = np.concatenate(sweeps, 1)
        chain, is_unseen, *rest = np.unravel_index(cells.astype(np.int64), (chains, 2, seasons, occasions, occasions))
        draw = chain + chains * np.arange(len(sweeps)).repeat([sweep.shape[1] for sweep in sweeps])
        return cls(chains * len(sweeps), draw, is_unseen > 0, rest[0], rest[1], rest[2], animals)


def occupied_cells(population: Population, occasions: int) -> Tensor:
    """(2, cell): each cell's place in (chain, seen or unseen, season, arrival, departure), and its count."""
    chains, seasons = population.never_present.shape
    tables = torch.arange(2 * chains * seasons, device=population.never_present.device).view(chains, 2, seasons, 1)
    places, counts = [], []
    for table, animal_rows in zip(tables.unbind(1), (population.seen, population.unseen), strict=True):
        place = (table * occasions + animal_rows.arrival) * occasions + animal_rows.departure
        place, count = torch.broadcast_tensors(place, animal_rows.count)
        places.append(place.flatten())
        counts.append(count.flatten())
    place, count, size = torch.cat(places), torch.cat(counts), tables.numel() * occasions**2
    if size < len(place):  # the whole table is then cheaper than sorting
        whole = count.new_zeros(size).scatter_add_(0, place, count)
        return torch.stack([whole.nonzero()[:, 0].double(), whole[whole > 0]])
    cells, index = place[count > 0].unique(return_inverse=True)
    return torch.stack([cells.double(), count.new_zeros(len(cells)).index_add_(0, index, count[count > 0])])
