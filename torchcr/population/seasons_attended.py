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

UNRECRUITED, ATTENDING, ABSENT, DEAD = range(4)


class Occupancy(NamedTuple):
    """Numbers of animals, (chain, course, season)."""

    missed: Tensor  # attending, and not seen
    absent: Tensor
    recruited: Tensor


class Courses:
    """Animals of one value and origin that will next be seen in the same season, or never, move as one count.

    Such a *course* is that of marked animals or of unmarked ones. `of_leg` is the course of each leg of an option's
    life, and `never_seen` that of each kind in the quadrature.
    """

    def __init__(self, profiles: Profiles, animals: LinkedAnimals) -> None:
        classes, legs, calendar = profiles.classes, animals.legs, profiles.model.calendar
        assert classes is not None
        tensor, self._seasons = calendar.tensor, calendar.seasons
        row, origin = np.divmod(np.arange(classes.quadrature * classes.origins), classes.origins)
        of_legs = animals.option_value[legs.option], animals.option_origin[legs.option], legs.start >= 0, legs.end
        every = np.vstack([np.column_stack(of_legs), np.column_stack([row, origin, 0 * row, 0 * row + self._seasons])])
        courses, place = np.unique(every, axis=0, return_inverse=True)
        self.of_leg, self.never_seen = np.split(place.ravel(), [len(legs.option)])
        value, origin, marked, end = courses.T
        self.size, self._end, self._marked = len(courses), tensor(end), tensor(marked > 0)[:, None]
        rows, weights = classes.value_rows[value], classes.value_weights[value]
        self._kinds, self._weights = tensor(rows * classes.origins + origin[:, None]), tensor(weights)
        # The stays of a measured animal in the seasons when it was missed are those of the nearest node.
        self.class_at = (
            classes.nearest_row[value, None] * classes.derived + classes.derived_at[marked, origin]
        )  # (course, season)

    def steps(self, tables: ChainTables) -> tuple[Tensor, Tensor]:
        """Each step's chances given how the course ends, (chain, course, season, from, to), and the chance of that end.

        That is for an animal not yet recruited, (chain, course). Each step leads into its season.
        """
        recruited, moving, dying, *missed = map(self._read, (*tables.rates, *tables.missed))
        missed_now = torch.where(self._marked, missed[1], missed[0]).clamp(min=SMALLEST)
        states, ones = moving.shape[-1], torch.ones_like(dying)
        living = torch.cat([pad(moving, (1, 2 - states)), dying[..., None, None].expand(*moving.shape[:-1], 1)], 4)
        matrix = pad(living.roll(1, 2), (0, 0, 1, 3 - states))
        matrix[..., UNRECRUITED, UNRECRUITED], matrix[..., DEAD, DEAD] = ones, ones
        matrix[..., UNRECRUITED, ATTENDING] = recruited
        is_before = (torch.arange(self._seasons, device=ones.device) < self._end[:, None]).to(ones)
        unseen = is_before.expand_as(ones)
        emitted = torch.stack([unseen, missed_now * is_before + (1 - is_before), unseen, unseen], 3)

        later, steps = pad(torch.ones_like(emitted[:, :, 0, 1:]), (1, 0)), []
        for season in reversed(range(self._seasons)):
            later = torch.where(self._end[:, None] == season, 1.0, later)
            steps.append(matrix[:, :, season] * (emitted[:, :, season] * later)[:, :, None])
            later = steps[-1].sum(3)
        return torch.stack(steps[::-1], 2), later[..., UNRECRUITED]

    def occupancy(
        self, steps: Tensor, entering: Tensor, generator: Generator | None, course: Tensor | None = None
    ) -> Occupancy:
        """Drawn, or without a generator expected. `entering` is (chain, course, 1 + season): the unrecruited, and then
        those released in each season. Its rows are for each `course`, if those are listed."""
        end = self._end if course is None else self._end[course]
        counts, each = pad(entering[..., :1], (0, 3)), []
        for season, step in enumerate(steps.unbind(2)):
            step = step if course is None else step[:, course]
            if generator is None:
                flows = counts[..., None] * step / (step.sum(3, keepdim=True) + SMALLEST)
            else:
                flows = multinomial_counts(counts, step, generator)
            counts = flows.sum(2) * (season < end)[:, None]
            each.append(torch.stack([counts[..., ATTENDING], counts[..., ABSENT], flows[..., UNRECRUITED, ATTENDING]]))
            counts = counts + pad(entering[..., 1 + season, None], (ATTENDING, 3 - ATTENDING))
        return Occupancy(*torch.stack(each, 3))

    def _read(self, table: Tensor) -> Tensor:
        """(chain, kind, ...) as (chain, course, ...)."""
        if self._kinds.shape[1] == 1:
            return table[:, self._kinds[:, 0]]
        return torch.einsum("ckj...,kj->ck...", table[:, self._kinds], self._weights).clamp(min=0)
