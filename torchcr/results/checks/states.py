"""Statistics of the states in capture histories. Each has a leading axis of studies."""

import numpy as np

from torchcr.results.checks.detections import Detections

M_ARRAY, MEMORY = "m-array by state", "memory"
_LONGEST_GAP = 3  # longer ones are pooled with it


def state_statistics(detections: Detections) -> dict[str, np.ndarray]:
    """Its occasions are counted among those sampled."""
    if detections.states is None or detections.levels < 2:
        return {}
    return {M_ARRAY: _m_array(detections, detections.states), MEMORY: _returning(detections, detections.states)}


def _m_array(detections: Detections, states: np.ndarray) -> np.ndarray:
    """Releases in a recorded state by the gap and state of their next detection, with never first.

    (study, season, occasion × state, 1 + gap × state or unrecorded)
    """
    size, (studies, seasons, occasions) = detections.levels, detections.shape
    width = 1 + _LONGEST_GAP * (size + 1)
    gap = (np.roll(detections.occasion, -1) - detections.occasion).clip(1, _LONGEST_GAP)
    column = 1 + (gap - 1) * (size + 1) + np.nan_to_num(np.roll(states, -1), nan=size)
    cell = (detections.cell * size + states) * width + np.where(detections.is_last, 0, column)
    released = cell[~(detections.lost | np.isnan(states))].astype(np.int64)
    counts = np.bincount(released, minlength=studies * seasons * occasions * size * width)
    return counts.astype(np.int32).reshape(studies, seasons, occasions * size, width)


def _returning(detections: Detections, states: np.ndarray) -> np.ndarray:
    """Of the animals found in a new state, the share that are back in the one before at their next detection."""
    before, after = np.roll(states, 1), np.roll(states, -1)
    moved = ~(detections.is_first | detections.is_last | np.isnan(before + states + after)) & (before != states)
    return detections.mean_by_study((before == after)[moved] * 1.0, moved)
