"""The stays and states of the animals seen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcr.likelihood.likelihood import Likelihood
from torchcr.ops.random import uniform_like
from torchcr.population.states.gaps import Gaps
from torchcr.population.states.steps import Steps, read

ABSENT = -1


class SeenStates(NamedTuple):
    arrival: Tensor  # (chain or 1, animal)
    departure: Tensor  # (chain, animal)
    states: Tensor | None  # (chain, animal, occasion), int8, `ABSENT` outside the stay


class SeenSampler:
    """For some `animals`, on one flat axis. Unless it draws `whole` paths, it draws only what the stays need.

    The gaps in each record come first. From its ends an animal then walks back to its arrival and on to its departure,
    so the cost is that of the occasions on which it was present unseen.
    """

    def __init__(self, likelihood: Likelihood, animals: np.ndarray, whole: bool) -> None:
        model, profiles = likelihood.model, likelihood.profiles
        assert model.chain is not None
        histories, tensor = model.histories, model.calendar.tensor
        self._model, self._gaps = model, Gaps(model, animals, only_last=model.given_first_capture and not whole)
        recorded = np.nan_to_num(model.chain.recorded, nan=ABSENT).astype(np.int64)
        self._first, self._last = tensor(histories.first[animals]), tensor(histories.last[animals])
        self._at_ends = tensor(recorded[np.stack([histories.first_detection, histories.last_detection])[:, animals]])
        self._released = tensor(np.flatnonzero(~histories.lost[animals]))
        self._marked_late = tensor(np.flatnonzero((histories.first[animals] > 0) & (not model.given_first_capture)))
        self._season = tensor(histories.season[animals] * profiles.size)[:, None]
        self._option_profile, self._option_weight = tensor(profiles.option_profile), tensor(profiles.option_weight)
        self._recorded = None
        if whole:
            self._recorded = tensor(np.nan_to_num(histories.by_occasion(recorded)[animals], nan=ABSENT).astype(np.int8))
        per_animal = 12 + 3 * len(model.chain.levels) + 2 * whole * model.calendar.occasions
        self.numbers_per_chain = self._gaps.numbers_per_chain + len(animals) * per_animal

    def __call__(self, steps: Steps, option: Tensor, generator: torch.Generator) -> SeenStates:
        """`option` is (chain or 1, animal)."""
        chains, size = steps.shape[0], len(self._first)
        chain = torch.arange(chains, device=option.device)[:, None]
        origin = (self._season + self._option_profile[option]) * steps.occasions
        origin = origin + chain[..., None] * steps.shape[1:4].numel()
        weight = self._option_weight[option].expand_as(origin) if origin.shape[2] > 1 else None
        states = None if self._recorded is None else self._recorded.repeat(chains, 1, 1)
        at_ends = self._at_ends[:, None].repeat(1, chains, 1)
        for animal, occasion, state in self._gaps(steps, origin, weight, generator):
            for at_end, end in zip(at_ends, (self._first, self._last), strict=True):
                is_end = end[animal] == occasion
                at_end[:, animal[is_end]] = state[:, is_end]
            if states is not None:
                states[:, animal, occasion] = state.to(states.dtype)

        def walked(animals: Tensor, end: Tensor, state: Tensor, way: int, table: Callable[[int], Tensor]) -> Tensor:
            """The occasion at which each animal's walk from one end of its record stops."""
            who, stop, lag = (chain * size + animals).flatten(), end.repeat(chains), 0
            cell, state = (origin + end[:, None]).flatten(0, 1)[who], state.flatten()[who]
            own = None if weight is None else weight.flatten(0, 1)[who]
            while len(who):
                cumulative = read(table(lag), cell * steps.states + state[:, None], own)
                state = (cumulative <= uniform_like(cumulative[:, :1], generator)).sum(1)
                going_on, lag = (state < steps.states).nonzero()[:, 0], lag + 1
                who, cell, state = who[going_on], cell[going_on] + way, state[going_on]
                own = None if own is None else own[going_on]
                stop[who] += way
                if states is not None:
                    states.view(chains * size, -1)[who, stop[who]] = state.to(states.dtype)
            return stop.view(chains, size)

        arrival = self._first[None]
        if len(self._marked_late):
            earlier = steps.earlier.cumsum(1)
            arrival = walked(self._marked_late, self._first, at_ends[0], -1, lambda lag: earlier)
        later = steps.after_detection.cumsum(1), steps.later.cumsum(1)
        departure = walked(self._released, self._last, at_ends[1], 1, lambda lag: later[lag > 0])
        return SeenStates(arrival, departure, states)
