"""The data, reduced once to weights on the logarithms of the tables."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from torchcr.design.grid import Grid
from torchcr.design.histories import ranges
from torchcr.likelihood.profiles import Profiles
from torchcr.model.model import JUST_SEEN, MARKED, UNMARKED, Model

_CELLS_AT_ONCE = 1_000_000


class Contributions(NamedTuple):
    """Each option of each pattern, once for every profile that it is interpolated from."""

    option: np.ndarray
    animal: np.ndarray  # an animal with the pattern
    profile: np.ndarray
    weight: np.ndarray
    offset: np.ndarray  # of the option's grid of the changing covariate

    @classmethod
    def of(cls, profiles: Profiles) -> "Contributions":
        option, corner = np.nonzero(profiles.option_weight)
        animal = profiles.example[profiles.option_pattern[option]]
        profile, weight = profiles.option_profile[option, corner], profiles.option_weight[option, corner]
        return cls(option, animal, profile, weight, profiles.option_offset[option])


class SufficientStatistics(NamedTuple):
    """An option's log probability gains weight × the entry at `place` of the flattened section."""

    section: str
    option: np.ndarray
    place: np.ndarray
    weight: np.ndarray


def detection_state(model: Model, animal: np.ndarray, occasion: np.ndarray) -> np.ndarray:
    """Which detection table applies to each animal on an occasion."""
    histories = model.histories
    state = np.where(histories.detection(animal, occasion - 1) >= 0, JUST_SEEN, MARKED)
    return np.array(model.table_of_state)[np.where(occasion > histories.first[animal], state, UNMARKED)]


class HistoryStatistics:
    """log P(h) = log λ_f + Σ_{f ≤ t < l} log s_t + Σ_{f ≤ t ≤ l} log(p_t or 1 − p_t) + log χ_l.

    A table that depends on the latent state is read only where that is known; bridges or stretches carry the rest.
    """

    def __init__(self, model: Model, shapes: Mapping[str, tuple[int, ...]], grid: Grid | None) -> None:
        self.model, self.shapes, self.grid = model, shapes, grid

    def __call__(self, contributions: Contributions) -> Iterator[SufficientStatistics]:
        histories = self.model.histories
        cells = (histories.last - histories.first + 1)[contributions.animal].cumsum()
        cuts = np.searchsorted(cells, np.arange(_CELLS_AT_ONCE, cells[-1], _CELLS_AT_ONCE))
        for chunk in zip(*(np.split(column, cuts) for column in contributions), strict=True):
            yield from self._statistics(Contributions(*chunk))

    def _statistics(self, contributions: Contributions) -> Iterator[SufficientStatistics]:
        model, histories = self.model, self.model.histories
        first, last = histories.first[contributions.animal], histories.last[contributions.animal]
        contribution, occasion = ranges(first, last - first + 1)
        cells = Contributions(*(column[contribution] for column in contributions))
        detection = histories.detection(cells.animal, occasion)
        x = None
        if self.grid:
            x = np.where(detection >= 0, model.latent.measured[detection] - cells.offset, np.nan)
            x = x.clip(self.grid.low, self.grid.high)
        elif model.chain:
            x = np.where(detection >= 0, model.chain.recorded[detection], np.nan)
        is_first, is_last = occasion == first[contribution], occasion == last[contribution]
        state = detection_state(model, cells.animal, occasion)
        masks = {
            "weight": is_first,
            "first": is_first,
            "last": is_last & ~histories.lost[cells.animal],
            "stay": ~is_last,
        }
        for trait in model.traits:
            if (section := f"known {trait.name}") in self.shapes:
                masks[section] = is_first & ~np.isnan(trait.observed[cells.animal])
        for table in set(model.table_of_state):
            modelled = state == table
            masks[f"caught {table}"] = modelled & (detection >= 0)
            masks[f"missed {table}"] = modelled & (detection < 0)
        for section, mask in masks.items():
            shape = self.shapes[section]
            on_grid = x is not None and shape[-1] > 1
            keep = np.flatnonzero(mask & ~np.isnan(x) if on_grid and x is not None else mask)
            position = (histories.season[cells.animal[keep]], cells.profile[keep], occasion[keep], 0)
            index = np.ravel_multi_index(position, shape, mode="clip")  # an axis of length one serves every index
            option, weight = cells.option[keep], cells.weight[keep]
            if on_grid and self.grid and x is not None:
                node, share = self.grid.stencil(x[keep])
                option, index, weight = option.repeat(node.shape[1]), index[:, None] + node, weight[:, None] * share
            elif on_grid and x is not None:
                index = index + x[keep].astype(np.int64)
            yield SufficientStatistics(section, option, index.ravel(), weight.ravel())
