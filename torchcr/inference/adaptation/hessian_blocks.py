"""The block structure of a position: coordinates that the seasons share, and those of one season alone.

Given the shared layer the seasons are independent, so their matrices are a batch and cost is linear in seasons.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torchcr.design.histories import by_season
from torchcr.design.sites import ParameterSpace, Site

# A random effect this small stays with its intercept, since its scale is too loosely known to part them.
_MOST_EFFECTS_KEPT_SHARED = 32


class HessianBlock:
    """`index` is (slot,) for the shared layer. For the seasons' it is (season, slot), padded with -1.

    `penalised_sites` has the slots of each penalised site, and `penalised` all of those slots.
    """

    def __init__(self, space: ParameterSpace, by_site: dict[str, np.ndarray], scale_of: np.ndarray) -> None:
        index = np.concatenate(list(by_site.values()), -1)
        ends = np.cumsum([places.shape[-1] for places in by_site.values()]).tolist()
        self.penalised_sites = [
            slice(end - places.shape[-1], end)
            for (name, places), end in zip(by_site.items(), ends, strict=True)
            if space.sites[name].scale_site and places.size
        ]
        penalised = np.array(
            [slot for site_slots in self.penalised_sites for slot in range(site_slots.start, site_slots.stop)],
            dtype=np.int64,
        )
        self.places, self.slots = index, index.shape[-1]
        self.index, self.real, self.penalised, self.scale = (
            torch.tensor(array, device=space.device)
            for array in (index.clip(0), index >= 0, penalised, scale_of[index[..., penalised]])
        )
        self.is_whole = index.shape == (space.size,)

    def take(self, rows: Tensor) -> Tensor:
        """(row, dimension) -> ([season,] row, slot), zero in the padding."""
        return rows if self.is_whole else gathered(rows, self.index) * self.real[..., None, :]


class HessianBlocks:
    """The shared layer, which may be empty, and then the seasons' if there is one."""

    def __init__(self, space: ParameterSpace) -> None:
        self.penalised = [site for site in space.sites.values() if site.scale_site]
        seasons = {name: _seasons(site, space) for name, site in space.sites.items()}
        count = 1 + max(int(own.max(initial=-1)) for own in seasons.values())
        scale_of, scales = np.zeros(space.size, dtype=np.int64), 0
        for site in self.penalised:
            size = len(space.sites[str(site.scale_site)].start)
            scale_of[space.slices[site.name]] = scales + (seasons[site.name] if size > 1 else 0)
            scales += size
        shared, own = {}, {}
        for name, season in seasons.items():
            places = np.arange(space.size)[space.slices[name]]
            is_own = (season >= 0) & (count > 1)
            order = np.argsort(season[is_own], kind="stable")
            shared[name] = places[~is_own]
            own[name] = by_season(places[is_own][order], season[is_own][order], max(count, 1))
        self.each = [HessianBlock(space, shared, scale_of)]
        if not self.each[0].is_whole:
            self.each.append(HessianBlock(space, own, scale_of))
        places = np.concatenate([block.places.ravel() for block in self.each])
        self._order = torch.tensor(np.argsort(places)[-space.size :], device=space.device)

    def join(self, parts: list[Tensor]) -> Tensor:
        """The inverse of each layer's `take`."""
        if len(parts) == 1:
            return parts[0]
        return torch.cat([part.movedim(-2, 0).flatten(1) for part in parts], 1).index_select(1, self._order)


@lru_cache(maxsize=4)
def blocks_of(space: ParameterSpace) -> HessianBlocks:
    return HessianBlocks(space)


def gathered(rows: Tensor, index: Tensor) -> Tensor:
    """The columns of (row, column) at `index`, ([season,] slot), as ([season,] row, slot)."""
    picked = rows.index_select(1, index.flatten())
    return picked if index.ndim == 1 else picked.unflatten(1, index.shape).transpose(0, 1)


def _seasons(site: Site, space: ParameterSpace) -> np.ndarray:
    where = space.slices[site.name]
    size = where.stop - where.start
    one_scale = site.scale_site is not None and len(space.sites[site.scale_site].start) == 1
    if site.seasons is None or (one_scale and size <= _MOST_EFFECTS_KEPT_SHARED):
        return np.full(size, -1)
    return np.array(site.seasons, dtype=np.int64)
