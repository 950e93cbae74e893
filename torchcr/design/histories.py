"""The animals of every season on one flat axis."""

import numpy as np

from torchcr.data.captures import Captures, Column


class Histories:
    """n animals and their c detections, sorted by season, animal and occasion."""

    def __init__(self, data: Captures) -> None:
        seasons = data.seasons
        self.seen = np.array([len(season.ids) for season in seasons])
        self.size = int(self.seen.sum())
        self.season = np.repeat(np.arange(len(seasons)), self.seen)
        self.lost = np.concatenate([season.lost for season in seasons]).astype(bool)
        offsets = self.seen.cumsum() - self.seen
        self.animal = np.concatenate([s.animal + offset for s, offset in zip(seasons, offsets, strict=True)])
        self.occasion = np.concatenate([season.occasion for season in seasons]).astype(np.int64)
        self.detections = np.bincount(self.animal, minlength=self.size)
        self.last_detection = self.detections.cumsum() - 1
        self.first_detection = self.last_detection - self.detections + 1
        self.first, self.last = self.occasion[self.first_detection], self.occasion[self.last_detection]
        self._stride = max(len(season.times) for season in seasons) + 1
        self._keys = self.animal.astype(np.int64) * self._stride + self.occasion

    def detection(self, animal: np.ndarray, occasion: np.ndarray) -> np.ndarray:
        """The index of each animal's detection on the occasion, or -1 where it was not detected."""
        keys = animal * self._stride + occasion
        index = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[index] == keys, index, -1)

    def by_occasion(self, values: np.ndarray) -> np.ndarray:
        """A value for each detection, (c,), as (n, occasion), with NaN where the animal was not detected."""
        table = np.full((self.size, self._stride - 1), np.nan)
        table[self.animal, self.occasion] = values
        return table

    def count(self, animal: np.ndarray, occasion: np.ndarray) -> np.ndarray:
        """How many of these pairs fall on each (season, occasion)."""
        shape = len(self.seen), self._stride - 1
        return np.bincount(self.season[animal] * shape[1] + occasion, minlength=np.prod(shape)).reshape(shape) * 1.0

    @property
    def first_captures(self) -> np.ndarray:
        return self.count(np.arange(self.size), self.first)

    def first_known(self, values: np.ndarray) -> np.ndarray:
        """Each animal's first detection at which `values`, (c,), is not NaN, (n,); -1 if there is none."""
        known, source = np.flatnonzero(~np.isnan(values)), np.full(self.size, -1)
        animals, first = np.unique(self.animal[known], return_index=True)
        source[animals] = known[first]
        return source

    def first_recorded(self, values: np.ndarray) -> np.ndarray:
        """Each animal's first known value, (n,); NaN if there is none."""
        return np.append(values, np.nan)[self.first_known(values)]

    def per_animal(self, column: Column) -> np.ndarray:
        """Each animal's mean of a number, or its last level of a category, (n,); NaN if it has none."""
        values = np.concatenate(column.values)
        known = ~np.isnan(values)
        animal, result = self.animal[known], np.full(self.size, np.nan)
        if column.changes:
            counts = np.bincount(animal, minlength=self.size)
            return np.divide(np.bincount(animal, values[known], self.size), counts, out=result, where=counts > 0)
        result[animal] = values[known]
        return result


def ranges(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every range starts[i] .. starts[i] + lengths[i] - 1 end to end: each entry's i, and its value."""
    owner = np.repeat(np.arange(len(starts)), lengths)
    return owner, np.arange(len(owner)) + (starts - (lengths.cumsum() - lengths))[owner]


def by_season(items: np.ndarray, season: np.ndarray, seasons: int) -> np.ndarray:
    """Items, which are sorted by their season, as a (season, item) array padded with -1."""
    counts = np.bincount(season, minlength=seasons)
    padded = np.full((seasons, counts.max()), -1, dtype=np.int64)
    padded[np.arange(counts.max()) < counts[:, None]] = items
    return padded
