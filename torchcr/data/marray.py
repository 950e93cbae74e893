"""The m-array: when the animals released on each occasion were next detected."""

import numpy as np

from torchcr.data.season import Season


def m_array(season: Season) -> tuple[np.ndarray, np.ndarray]:
    """Releases (T,) and first recaptures (T, T), by occasion of release and of recapture. A loss is not released."""
    size = len(season.occasions)
    again = np.flatnonzero(~season.is_last)
    recaptures = np.bincount(season.occasion[again] * size + season.occasion[again + 1], minlength=size * size)
    return np.bincount(season.occasion[~season.is_loss], minlength=size), recaptures.reshape(size, size)


def multistate_m_array(season: Season, state: np.ndarray, states: int) -> tuple[np.ndarray, np.ndarray]:
    """Releases (T, state) and first recaptures (T, state, T, state), from each detection's `state`, (c,)."""
    size = len(season.occasions) * states
    cell, again = season.occasion * states + state, np.flatnonzero(~season.is_last)
    recaptures = np.bincount(cell[again] * size + cell[again + 1], minlength=size * size)
    released = np.bincount(cell[~season.is_loss], minlength=size).reshape(-1, states)
    return released, recaptures.reshape(*released.shape, *released.shape)
