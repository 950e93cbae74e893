"""Simulated histories of animals that move between states, by code that shares nothing with torchcr."""

import numpy as np
import pandas as pd

import torchcr as cr


def marked_animals(moves, animals, occasions, seed, survival=0.85, capture=0.6, go_back=0.0, transients=0.0):
    """(animal, occasion) codes: 0 for a miss, or the state from 1. Marking is spread over all occasions but the last.

    With the chance `go_back`, an animal that has just moved returns. `transients` leave as soon as they are marked.
    """
    random, moves = np.random.default_rng(seed), np.array(moves)
    codes = np.zeros((animals, occasions), dtype=int)
    for history in codes:
        first = random.integers(occasions - 1)
        state = before = random.integers(len(moves))
        history[first] = state + 1
        for t in range(first + 1, occasions if random.random() >= transients else 0):
            if random.random() > survival:
                break
            returns = state != before and random.random() < go_back
            state, before = before if returns else random.choice(len(moves), p=moves[state]), state
            history[t] = (state + 1) * (random.random() < capture)
    return codes


def as_captures(codes, **options):
    """A code of -1 is a capture with no state."""
    histories = ["".join(row) for row in np.array(list("0ABCDEFG?"))[codes]]
    return cr.read_captures(pd.DataFrame({"ch": histories}), states=True, **options)
