"""Counts and test statistics of capture histories. Each has a leading axis of studies."""

from dataclasses import replace

import numpy as np

from torchcr.results.checks.detections import Detections
from torchcr.results.checks.states import state_statistics

LONGEST_GAP = MOST_DETECTIONS = 12  # larger ones are pooled with these
Score = tuple[np.ndarray, np.ndarray]  # a standard score, and how much one more animal would add to it


def history_statistics(detections: Detections, sampled: np.ndarray) -> dict[str, np.ndarray]:
    """`sampled` is (season, occasion). Gaps between detections are counted in sampled occasions."""
    order = (sampled.cumsum(1) - 1).clip(0)
    packed = replace(detections, occasion=order.ravel()[detections.cell % sampled.size])
    first = detections.count(detections.is_first)
    scores = {
        "transients": _transience(packed),
        "trap response": _trap_response(packed),
        "lasting trap response": _lasting_response(packed),
    }
    return {
        "animals marked": first.sum((1, 2)),
        "first captures": first,
        "captures per occasion": detections.count(),
        "captures per animal": _frequencies(detections),
        "m-array": _m_array(packed),
        **state_statistics(packed),
        **{name: score for name, (score, _) in scores.items()},
        **{f"step of {name}": step for name, (_, step) in scores.items()},
    }


def freeman_tukey(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Σ (√count − √expected)², (study,)."""
    return np.square(np.sqrt(counts) - np.sqrt(expected)).reshape(len(counts), -1).sum(1)


def _frequencies(detections: Detections) -> np.ndarray:
    """The number of animals detected once, twice, ..., (study, MOST_DETECTIONS)."""
    studies, seasons, _ = detections.shape
    times = np.bincount(detections.animal).clip(max=MOST_DETECTIONS)
    cell = detections.cohort[detections.is_first] // seasons * MOST_DETECTIONS + times - 1
    return np.bincount(cell, minlength=studies * MOST_DETECTIONS).reshape(studies, -1)


def _m_array(detections: Detections) -> np.ndarray:
    """Releases by the gap to their next detection, with never at gap 0: (study, season, occasion, gap)."""
    width = min(LONGEST_GAP + 1, detections.shape[2])
    cell = detections.cell * width + _gap(detections).clip(max=width - 1)
    counts = np.bincount(cell[~detections.lost], minlength=np.prod(detections.shape) * width)
    return counts.reshape(*detections.shape, width)


def _transience(detections: Detections) -> Score:
    """Positive where newly marked animals are seen again less often than others released with them (Test 3.SR)."""
    count, new, again = detections.count, detections.is_first, ~detections.is_last
    released = ~detections.lost
    return _mantel_haenszel(count(~new & again), count(~new & released), count(new & again), count(new & released))


def _trap_response(detections: Detections) -> Score:
    """Positive where being caught makes capture on the next occasion likelier (Test 2.CT).

    Only marked animals that are detected later take part, so all of them were present.
    """
    count, gap = detections.count, _gap(detections)
    returns = detections.cell + gap
    missed = (count(gap > 0, detections.cell + 1) - count(gap > 0, returns)).cumsum(2)
    return _mantel_haenszel(count(gap == 1), count(gap > 0), count(gap > 1, returns - 1), missed)


def _lasting_response(detections: Detections) -> Score:
    """Positive where marked animals are caught more often than those still to be marked, in a closed population."""
    new, lost = detections.count(detections.is_first), detections.count(detections.lost)
    marked_before, removed = new.cumsum(2) - new, lost.cumsum(2) - lost
    unmarked = new.sum(2, keepdims=True) - marked_before
    return _mantel_haenszel(detections.count() - new, marked_before - removed, new, unmarked)


def _gap(detections: Detections) -> np.ndarray:
    """Occasions until the animal's next detection, or 0."""
    return np.where(detections.is_last, 0, np.roll(detections.occasion, -1) - detections.occasion)


def _mantel_haenszel(hits: np.ndarray, size: np.ndarray, other_hits: np.ndarray, other_size: np.ndarray) -> Score:
    """The standard score of one group's excess of hits, over a 2 × 2 table for each season and occasion."""
    total = (size + other_size).clip(1)
    rate = (hits + other_hits) / total
    variance = (size * other_size * rate * (1 - rate) / (total - 1).clip(1)).sum((1, 2))
    step = 1 / np.sqrt(variance.clip(1e-12))
    return (hits - size * rate).sum((1, 2)) * step, step
