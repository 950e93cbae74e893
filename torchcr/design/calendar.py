"""The occasions of every season on one padded axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcr.data.captures import Captures, Kind
from torchcr.design.quantities import Axis


class Calendar:
    """When a study sampled, and the device that its tensors live on.

    Arrays are (season, occasion). A short season is padded with unsampled occasions outside `within`.
    With `separate`, the seasons share no parameter. One that runs `over_seasons` has them for its occasions.
    """

    def __init__(
        self, data: Captures, device: torch.device, separate: bool = False, over_seasons: bool = False
    ) -> None:
        self.data, self.device, self.separate, self.over_seasons = data, device, separate, over_seasons
        seasons = data.seasons
        self.lengths = np.array([len(season.times) for season in seasons])
        self.seasons, self.occasions = len(seasons), int(self.lengths.max())
        self.within = np.arange(self.occasions) < self.lengths[:, None]
        self.has_next = np.arange(self.occasions) < self.lengths[:, None] - 1
        self.kinds = self.pad([season.kinds for season in seasons], Kind.NONE)
        planned = [season.kinds if season.planned is None else season.planned for season in seasons]
        self.planned = self.pad(planned, Kind.NONE)  # differs from `kinds` only in a study that was cut short
        self.unmarked = self.pad([season.unmarked for season in seasons], np.nan)

        # Rounded, so that intervals which differ by floating-point error alone count as equal.
        gaps = [np.array([float(f"{gap:.10g}") for gap in np.diff(season.times)]) for season in seasons]
        typical = [np.median(gap) if len(gap) else 1.0 for gap in gaps]
        self.interval = self.pad(gaps, np.nan)
        self.interval = np.where(self.has_next, self.interval, np.array(typical)[:, None])
        self.typical_interval = float(np.median(typical))
        self.interval_before = np.column_stack([typical, self.interval[:, :-1]])
        self.times = self.interval.cumsum(1) - self.interval
        self.span = self.times[np.arange(self.seasons), self.lengths - 1]  # (season,)
        self.stay_weights = self.pad([_stay_weights(gap) for gap in gaps], 0.0)

    def pad(self, rows: Sequence[np.ndarray], fill: float) -> np.ndarray:
        padded = np.full((self.seasons, self.occasions), fill)
        for season, row in enumerate(rows):
            padded[season, : len(row)] = row
        return padded

    def tensor(self, values: Any) -> Tensor:
        """A copy on the study's device; floats are float64."""
        return torch.tensor(np.array(values), device=self.device)

    def by_occasion(self, values: np.ndarray) -> Tensor:
        """A (season, occasion) array shaped to broadcast over (chain, season, animal, occasion, node)."""
        return self.tensor(values)[None, :, None, :, None]

    @staticmethod
    def at(by_occasion: Tensor, occasion: Tensor | None) -> Tensor:
        """Given `occasion`, (chain, season, cell), those cells in place of the occasion axis."""
        return by_occasion if occasion is None else by_occasion.take_along_dim(occasion[:, :, None, :, None], 3)

    @property
    def season_axes(self) -> tuple[Axis, ...]:
        """The season axis of a result, which a study without seasons does not have."""
        labels = tuple(season.label for season in self.data.seasons)
        return (Axis("season", labels),) if labels != ("",) else ()

    @property
    def occasion_axis(self) -> Axis:
        """The axis of a result that has a value for each occasion of each season."""
        return Axis("season" if self.over_seasons else "occasion", self.occasion_labels(self.within))

    def occasion_labels(self, cells: np.ndarray) -> tuple[str, ...]:
        """Labels of the (season, occasion) cells of a mask, season first where there are seasons."""
        seasons = self.data.seasons
        prefixes = [f"{season.label}," if self.season_axes else "" for season in seasons]
        return tuple(prefixes[s] + seasons[s].occasions[t] for s, t in np.argwhere(cells))


def _stay_weights(gaps: np.ndarray) -> np.ndarray:
    """Half the interval on each side of an occasion; the end occasions mirror their one interval."""
    if not len(gaps):
        return np.ones(1)
    mirrored = np.concatenate([gaps[:1], gaps, gaps[-1:]])
    return (mirrored[:-1] + mirrored[1:]) / 2
