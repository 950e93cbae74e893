"""One season of a study, as arrays."""

from dataclasses import dataclass, field, fields
from enum import IntEnum

import numpy as np


class Kind(IntEnum):
    """What was done on an occasion."""

    NONE = 0
    CAPTURE = 1
    RESIGHT = 2


KIND_NAMES = {
    Kind.CAPTURE: ("capture", "captures", "catch", "trapping", "netting"),
    Kind.RESIGHT: ("resight", "resights", "resighting", "resightings"),
    Kind.NONE: ("none", "unsampled", "notsampled"),
}


@dataclass(frozen=True, eq=False)
class Season:
    """One season: T occasions, n animals and their c detections, sorted by animal and then by occasion."""

    label: str  # "" when the study has no seasons
    occasions: tuple[str, ...]  # (T,) unique labels: ISO dates, the user's times, or "1".."T"
    times: np.ndarray  # (T,) float, strictly increasing from 0, in the study's unit of time
    dates: np.ndarray | None  # (T,) datetime64, where the occasions are dated
    kinds: np.ndarray  # (T,) Kind values
    unmarked: np.ndarray  # (T,) float counts of unmarked animals, NaN where there is none
    ids: np.ndarray  # (n,) str
    lost: np.ndarray  # (n,) bool: removed at its last detection
    animal: np.ndarray  # (c,) index into ids
    occasion: np.ndarray  # (c,) index into occasions
    scans: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), dtype=np.int64))  # occasion, marked, checked
    # (animal, occasion) of each dot in a history on an occasion when other animals were sampled
    dots: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))
    planned: np.ndarray | None = None  # (T,) Kind values as planned, in a study that was cut short by `until`

    @property
    def is_first(self) -> np.ndarray:
        """(c,) bool: the detection is the animal's first."""
        return np.diff(self.animal, prepend=-1) != 0

    @property
    def is_last(self) -> np.ndarray:
        """(c,) bool: the detection is the animal's last."""
        return np.diff(self.animal, append=-1) != 0

    @property
    def is_loss(self) -> np.ndarray:
        """(c,) bool: the animal was removed at this detection."""
        return self.is_last & self.lost[self.animal]

    def arrays(self) -> dict[str, np.ndarray]:
        """The fields that are arrays, by name."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def name_occasion(self, index: int | np.integer) -> str:
        """An occasion as a message names it."""
        return f"occasion {self.occasions[index]}" + (f" of season {self.label}" if self.label else "")


def empty_season(label: str, occasions: tuple[str, ...], times: np.ndarray, dates: np.ndarray | None) -> Season:
    """A season of capture occasions on which nothing has been caught yet."""
    nothing = np.zeros(0, dtype=np.int64)
    return Season(
        label=label,
        occasions=occasions,
        times=(times - times[0]).astype(float),
        dates=dates,
        kinds=np.full(len(times), Kind.CAPTURE, dtype=np.int64),
        unmarked=np.full(len(times), np.nan),
        ids=np.zeros(0, dtype=object),
        lost=np.zeros(0, dtype=bool),
        animal=nothing,
        occasion=nothing,
    )
