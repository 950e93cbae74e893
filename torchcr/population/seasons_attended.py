"""Which seasons the animals of a robust design attended, by backward filtering and forward sampling of counts."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchcr.likelihood.linked.animals import LinkedAnimals
from torchcr.likelihood.linked.chain import ChainTables
from torchcr.likelihood.profiles import Profiles
from torchcr.ops.precision import SMALLEST
from torchcr.ops.random import multinomial_counts

UNRECRUITED, LIVING, DEAD = 0, slice(1, -1), -1


class Occupancy(NamedTuple):
    """Numbers of animals that were not seen in the season."""

    living: Tensor  # (chain, course, season, living state), as in `SeasonRates`
    recruited: Tensor  # (chain, course, season)


class Courses:
    """Animals of one value and origin that will next be seen in the same season and state, or never, move as one count.

    Such a *course* is that of marked animals or of unmarked ones. `of_leg` is the course of each leg of an option's
    life, and `never_seen` that of each kind in the quadrature. An animal enters its course at one of the `entries`:
    unrecruited, or released in some season and state. `leg_entry` is each leg's.
    """

    def __init__(self, profiles: Profiles, animals: LinkedAnimals) -> None:
        classes, legs, calendar = profiles.classes, animals.legs, profiles.model.calendar
        assert classes is not None
        tensor, self._seasons, self._observable = calendar.tensor, calendar.seasons, classes.derived_at.shape[3]
        row, origin = np.divmod(np.arange(classes.quadrature * classes.origins), classes.origins)
        own = animals.option_value[legs.option], animals.option_origin[legs.option]
        of_legs = np.column_stack([*own, legs.start >= 0, legs.end, legs.end_state])
        every = np.vstack([of_legs, np.column_stack([row, origin, 0 * row, 0 * row + self._seasons, 0 * row])])
        courses, place = np.unique(every, axis=0, return_inverse=True)
        self.of_leg, self.never_seen = np.split(place.ravel(), [len(legs.option)])
        self.entries = 1 + self._seasons * self._observable
        self.leg_entry = (legs.start >= 0) * (1 + legs.start * self._observable + legs.start_state)
        value, origin, marked, end, end_state = courses.T
        self.size, self._end, self._marked = len(courses), tensor(end), tensor(marked > 0)[:, None, None]
        self._end_state = tensor(np.eye(self._observable)[end_state])[:, None]
        self._is_before = tensor((np.arange(self._seasons) < end[:, None]) * 1.0)[..., None]
        rows, weights = classes.value_rows[value], classes.value_weights[value]
        self._kinds, self._weights = tensor(rows * classes.origins + origin[:, None]), tensor(weights)
        # The stays of a measured animal in the seasons when it was missed are those of the nearest node.
        row = classes.nearest_row[value, None, None]
        self.class_at = row * classes.derived + classes.derived_at[marked, origin]  # (course, season, state)

    def steps(self, tables: ChainTables) -> tuple[Tensor, Tensor]:
        """Each step's chances given how the course ends, (chain, course, season, from, to), and the chance of that end.

        That is for an animal not yet recruited, (chain, course). Each step leads into its season.
        """
        recruited, moving, dying, *missed = map(self._read, (*tables.rates, *tables.missed))
        missed_now = torch.where(self._marked, missed[1], missed[0]).clamp(min=SMALLEST)
        matrix = pad(torch.cat([moving, dying[..., None]], 4).roll(1, 2), (1, 0, 1, 1))
        matrix[..., UNRECRUITED, UNRECRUITED].fill_(1)
        matrix[..., DEAD, DEAD].fill_(1)
        matrix[..., UNRECRUITED, 1 : 1 + self._observable] = recruited
        around = (1, matrix.shape[4] - 1 - self._observable)
        emitted = pad(missed_now, around, value=1.0) * self._is_before
        emitted = emitted + pad(self._end_state, around) * (1 - self._is_before)

        later, steps = pad(torch.ones_like(emitted[:, :, 0, 1:]), (1, 0)), []
        for season in reversed(range(self._seasons)):
            later = torch.where(self._end[:, None] == season, 1.0, later)
            steps.append(matrix[:, :, season] * (emitted[:, :, season] * later)[:, :, None])
            later = steps[-1].sum(3)
        return torch.stack(steps[::-1], 2), later[..., UNRECRUITED]

    def occupancy(
        self, steps: Tensor, entering: Tensor, generator: Generator | None, course: Tensor | None = None
    ) -> Occupancy:
        """Drawn, or without a generator expected. `entering` is (chain, course, entry).

        Its rows are for each `course`, if those are listed.
        """
        end, size = self._end if course is None else self._end[course], steps.shape[4]
        counts, living, recruited = pad(entering[..., :1], (0, size - 1)), [], []
        releases = pad(entering[..., 1:].unflatten(2, (self._seasons, -1)), (1, size - 1 - self._observable))
        for season, step in enumerate(steps.unbind(2)):
            step = step if course is None else step[:, course]
            if generator is None:
                flows = counts[..., None] * step / (step.sum(3, keepdim=True) + SMALLEST)
            else:
                flows = multinomial_counts(counts, step, generator)
            counts = flows.sum(2) * (season < end)[:, None]
            living.append(counts[..., LIVING])
            recruited.append(flows[..., UNRECRUITED, LIVING].sum(2))
            counts = counts + releases[:, :, season]
        return Occupancy(torch.stack(living, 2), torch.stack(recruited, 2))

    def _read(self, table: Tensor) -> Tensor:
        """(chain, kind, ...) as (chain, course, ...)."""
        if self._kinds.shape[1] == 1:
            return table[:, self._kinds[:, 0]]
        return torch.einsum("ckj...,kj->ck...", table[:, self._kinds], self._weights).clamp(min=0)
