"""The collapsed posterior in coordinates that follow the ridge which counts of unmarked animals make through N."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.families.model import UNMARKED
from torchcr.families.tables import Tables
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.memory import in_chunks


class Point(NamedTuple):
    values: Values
    tables: Tables
    log_prior: Tensor  # (chain,), as if N's coordinate were not shifted
    shift: Tensor | None  # (chain, season)
    log_jacobian: Tensor | float  # what the shift adds to the log prior, (chain, season)


class Ridge:
    """Given the rest, the counts fix N to a fraction of a percent, so nothing else can move unless N moves with it.

    Here N's coordinate is measured from the value that the rest imply. That is a shear, whose Jacobian is one.
    Without counts the coordinates are the model's own.
    """

    def __init__(self, collapsed: Collapsed) -> None:
        model = self.model = collapsed.model
        self.likelihood, self.batch = collapsed.likelihood, collapsed.batch
        self.log_posterior = in_chunks(self._log_posterior, collapsed.batch)
        calendar, histories = model.calendar, model.histories
        self.has_counts = bool(model.abundance and model.abundance.has_counts)
        self._is_counted = calendar.tensor(np.isfinite(calendar.unmarked))
        self.counts = calendar.tensor(np.nan_to_num(calendar.unmarked) * self.has_counts)
        first = np.bincount(histories.season * calendar.occasions + histories.first, minlength=calendar.within.size)
        self.noticed = self.counts + calendar.tensor(first.reshape(calendar.within.shape))  # unmarked, by occasion
        self._season, self._seen = calendar.tensor(histories.season), calendar.tensor(histories.seen.astype(float))
        if self.has_counts:
            self._unseen, self._transform = model.space.slices["unseen"], model.space.transforms["unseen"]
            assert self._transform is not None
            self._least, self._most = (self._transform(torch.full_like(self._seen, x)) for x in (-np.inf, np.inf))

    def at(self, position: Tensor) -> Point:
        model = self.model
        log_prior, values = model.space.log_prior(position)
        values = model.complete(values)
        tables = self.likelihood.tabulator(values)
        if not self.has_counts:
            return Point(values, tables, log_prior, None, 0.0)
        assert self._transform is not None
        free, shift = position[:, self._unseen], self._implied(values, tables)
        unseen, jacobian = self._transform(free + shift), self._transform.log_abs_det_jacobian
        log_jacobian = jacobian(free + shift, unseen) - jacobian(free, values["unseen"])
        return Point(values | {"unseen": unseen}, tables, log_prior, shift, log_jacobian)

    def shifted(self, position: Tensor, direction: int) -> Tensor:
        """The model's position from one on the ridge if `direction` is 1, and the reverse if it is -1."""
        if not self.has_counts:
            return position
        position = position.clone()
        for some in position.split(self.batch):
            some[:, self._unseen] += direction * self.at(some).shift
        return position

    def by_season(self, position: Tensor) -> Tensor:
        """All of the log posterior that a jump changes but the mixtures' own prior, (chain, season)."""
        return torch.cat([self._by_season(self.at(some)) for some in position.split(self.batch)])

    def chance_noticed(self, values: Values, tables: Tables) -> Tensor:
        """That an unmarked animal which is present is caught or counted, shaped as a table."""
        chance = tables.log_caught[UNMARKED].exp()
        if not self.has_counts:
            return chance
        return (
            chance + self.model.detection.counted(values, tables.rates.covariates) * self._is_counted[:, None, :, None]
        )

    def _log_posterior(self, position: Tensor) -> Tensor:
        point = self.at(position)
        total = point.log_prior + self.likelihood(point.values, point.tables)
        return total + point.log_jacobian.sum(1) if isinstance(point.log_jacobian, Tensor) else total

    def _by_season(self, point: Point) -> Tensor:
        abundance, (values, tables) = self.model.abundance, point[:2]
        each = self.likelihood.by_animal(values, tables)
        total = each.new_zeros(len(each), len(self._seen)).index_add_(1, self._season, each)
        if not abundance:
            return total
        ever_seen = self.likelihood.tabulator.ever_seen(tables)
        counted = self.likelihood.counted(values, tables) if self.has_counts else None
        return (
            total + self._seen * ever_seen.log() + abundance.log_factor(values, ever_seen, counted) + point.log_jacobian
        )

    def _implied(self, values: Values, tables: Tables) -> Tensor:
        """The coordinate of N = all noticed / the chance of being noticed, kept smoothly within N's bounds."""
        chance = self.likelihood.tabulator.population_sum(tables, tables.unmarked * self.chance_noticed(values, tables))
        noticed = self.noticed.sum(1)
        total = noticed / chance.sum(2).clamp(min=1e-30)
        unseen, blur = total - self._seen, total / noticed.sqrt()
        shift = (_positive(unseen - self._least, blur)).log()
        return shift - _positive(self._most - unseen, blur).log() if self._most.isfinite().all() else shift


def _positive(x: Tensor, blur: Tensor) -> Tensor:
    """x where that is well above `blur`, and always above zero."""
    return blur * (x / (2 * blur)).asinh().exp()
