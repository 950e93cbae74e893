"""Where each node's value and adjoint lie. A slot is used again once its node is dead, so that most stay in cache."""

from collections.abc import Sequence

import numpy as np


def reused_slots(results: Sequence[np.ndarray], last_read: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, int]:
    """The slot of each `chosen` node, (node,), and how many slots that takes.

    Instruction i writes `results[i]`, and a node lives from there until the instruction `last_read` has ended.
    """
    nodes = np.flatnonzero(chosen)
    nodes = nodes[np.argsort(last_read[nodes], kind="stable")]
    bounds = np.searchsorted(last_read[nodes], np.arange(len(results) + 1))
    slot, free, top, used = np.zeros(len(chosen), dtype=np.int64), np.empty(len(nodes), dtype=np.int64), 0, 0
    for i, own in enumerate(results):
        own = own[chosen[own]]
        again = min(top, len(own))
        top -= again
        slot[own[:again]] = np.sort(free[top : top + again])
        slot[own[again:]] = np.arange(used, used + len(own) - again)
        used += len(own) - again
        dead = nodes[bounds[i] : bounds[i + 1]]
        free[top : top + len(dead)] = slot[dead]
        top += len(dead)
    return slot, used
