"""The states between an animal's first and last detection that went unrecorded."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchcr.likelihood.segments import cut_segments
from torchcr.likelihood.sufficient_statistics import Contributions, detection_state
from torchcr.model.model import Model
from torchcr.ops.precision import SMALLEST
from torchcr.ops.random import uniform_like
from torchcr.population.states.steps import Steps, read


class Gaps:
    """Given the recorded states, the stretches between them are independent.

    They lie longest first, so that those still open at a step are the first so many. With `only_last`, they are just
    the stretches that end an animal's history unrecorded.
    """

    def __init__(self, model: Model, animals: np.ndarray, only_last: bool) -> None:
        assert model.chain is not None
        histories, tensor, size = model.histories, model.calendar.tensor, len(model.chain.levels)
        own = np.arange(len(animals))
        table = cut_segments(model, Contributions(own, animals, own, own, 0.0 * own), model.chain.recorded)
        table = table.assign(entry=table["entry"] - table["start_x"].notna())
        table = table.assign(length=table["exit"] - table["entry"])
        is_open = table["end_x"].isna() | ((table["start_x"].isna() | (table["length"] > 1)) & (not only_last))
        table = table[is_open].sort_values("length", ascending=False, kind="stable")
        place, animal, entry, length, start, end = (
            table[name].to_numpy() for name in ("option", "animal", "entry", "length", "start_x", "end_x")
        )
        self.size, self._tables = len(table), sorted(set(model.table_of_state))
        self._open = [int((length >= step).sum()) for step in range(length.max(initial=-1) + 1)]
        self.numbers_per_chain = sum(self._open) * size * (size + 4)
        self._place, self._entry, self._exit = tensor(place), tensor(entry), tensor(entry + length)
        self._events, self._is_drawn = [], []
        for step, n in enumerate(self._open):
            detection = histories.detection(animal[:n], entry[:n] + step)
            state = np.searchsorted(self._tables, detection_state(model, animal[:n], entry[:n] + step))
            self._events.append(tensor(2 * state + (detection >= 0))[:, None])
            self._is_drawn.append(tensor(np.flatnonzero((detection < 0) | np.isnan(model.chain.recorded[detection]))))
        self._start, self._end = (tensor(1.0 * (x[:, None] == np.arange(size))) for x in (start, end))
        self._start_unknown = tensor(np.isnan(start))[:, None]
        self._end_unknown, self._lost = tensor(np.isnan(end))[:, None], tensor(histories.lost[animal])[:, None]

    def __call__(
        self, steps: Steps, origin: Tensor, weight: Tensor | None, generator: torch.Generator
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Some animals' places among those given, an occasion of each, and its state then: (chain, animal).

        `origin` is each animal's cell on the first occasion, (chain, animal, corner), and `weight` the corners'.
        """
        if not self.size:
            return
        tables, only_kernel = steps.tables, steps.only_kernel
        cell = origin[:, self._place] + self._entry[:, None]
        weight = None if weight is None else weight[:, self._place]
        chances = [log[table].exp() for table in self._tables for log in (tables.log_missed, tables.log_caught)]
        events, survival = torch.cat(list(map(steps.by_cell, chances))), steps.by_cell(tables.survival)

        ending = read(steps.by_cell(tables.backward), origin[:, self._place] + self._exit[:, None], weight)
        ending = torch.where(self._end_unknown, torch.where(self._lost, 1.0, ending), self._end)
        reached = torch.where(self._start_unknown, read(steps.by_cell(tables.forward), cell, weight), self._start)
        filtered, kernels = [], []
        for step, (n, going_on) in enumerate(zip(self._open, [*self._open[1:], 0], strict=True)):
            here, own = cell[:, :n] + step, None if weight is None else weight[:, :n]
            mass = reached * read(events, here + self._events[step] * len(survival), own)
            mass = mass * torch.cat([read(survival, here, own)[:, :going_on], ending[:, going_on:n]], 1)
            filtered.append(mass / (mass.sum(2, keepdim=True) + SMALLEST))
            leaving = filtered[-1][:, :going_on]
            if only_kernel is None:
                matrix = steps.kernels(here[:, :going_on])
                matrix = matrix[:, :, 0] if own is None else (matrix * own[:, :going_on, :, None, None]).sum(2).clamp(0)
                kernels.append(matrix)
                reached = (leaving[..., None] * matrix).sum(2)
            else:
                kernels.append(only_kernel[:, None])
                reached = leaving @ only_kernel

        state = cell.new_zeros(len(cell), 0)
        for step in reversed(range(len(self._open))):
            mass, going_on = filtered[step], state.shape[1]
            if going_on:
                mass[:, :going_on] *= kernels[step].take_along_dim(state[..., None, None], 3)[..., 0]
            cumulative = mass.cumsum(2)
            level = uniform_like(cumulative[..., :1], generator) * cumulative[..., -1:]
            state, drawn = (cumulative[..., :-1] <= level).sum(2), self._is_drawn[step]
            yield self._place[drawn], self._entry[drawn] + step, state[:, drawn]
