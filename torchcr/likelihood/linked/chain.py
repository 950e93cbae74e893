"""The forward and backward recursions over the seasons, for every kind of animal.

An animal is unrecruited, attending, absent or dead. One that is seen was attending, so its chance is a product of
terms that each run from one sighting to the next.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcr.design.sites import Values
from torchcr.likelihood.profiles import Profiles
from torchcr.model.linked.between_seasons import SeasonRates
from torchcr.model.part import LOG_ZERO
from torchcr.ops.precision import SMALLEST


class ChainTables(NamedTuple):
    """Unless it says otherwise, each is (chain, kind, season, state), over the observable states."""

    log_seasonal: Tensor  # each profile's mass within its class, (chain, season, profile)
    log_mass: Tensor  # of the lifelong traits and the age class among recruits, (chain, kind)
    weight: Tensor  # the same as the share of all recruits, which is zero outside the quadrature
    rates: SeasonRates
    seen: Tensor  # p*, of one that attends without a mark
    missed: Tensor  # 1 − p*: (marked earlier, chain, kind, season, state)
    first: Tensor  # attending, and not seen in an earlier season
    attending: Tensor
    gaps: Tensor  # attending later, and unseen since a sighting: (chain, kind, lag − 1, season, from, to)
    last: Tensor  # χ: never seen after the season

    @property
    def ever_seen(self) -> Tensor:
        """(chain, kind)"""
        return (self.first * self.seen).sum((2, 3))


class SeasonChain:
    def __init__(self, profiles: Profiles) -> None:
        model, classes = profiles.model, profiles.classes
        assert model.between is not None and classes is not None
        self._profiles, self._between, self._classes = profiles, model.between, classes
        tensor, seasons, links = model.calendar.tensor, model.calendar.seasons, model.between.links
        row, origin = np.divmod(np.arange(classes.lifelong * classes.origins), classes.origins)
        self.kinds, self._count = len(row), classes.lifelong * classes.derived
        self._on_recruitment = tensor((row * classes.derived + classes.origin_derived[origin]) * classes.seasonal)
        self._in_quadrature = tensor(np.where(row < classes.quadrature, 0.0, LOG_ZERO))
        self.class_at = row[:, None, None] * classes.derived + classes.derived_at[:, origin]
        self._place = tensor((np.arange(seasons)[:, None] * self._count + self.class_at).ravel())

        traits = {name: profiles.traits[name][:, 0, self._on_recruitment] for name in model.between.linked}
        recruited = classes.origin_season[origin]
        self._recruits = model.between.covariates(traits)
        self._covariates = (
            model.between.covariates(traits, tensor(recruited)[None]) if model.between.timed else self._recruits
        )
        is_own = recruited[:, None, None] == np.arange(seasons)[:, None]
        self._may_enter = tensor(is_own * 1.0) if model.between.timed else None
        self._modelled = [t.name for t in model.traits if t.name in model.between.linked and not t.conditioned]
        self.seasonal = [trait.name for trait in model.traits if trait.name not in model.between.linked]
        histories = links.histories
        self.lags = int(np.diff(histories.occasion)[np.diff(histories.animal) == 0].max(initial=1))

    def __call__(self, values: Values, seen: Tensor, missed: Tensor) -> ChainTables:
        """From each profile's chance of being seen in a season and of being missed, (chain, season, profile)."""
        log_seasonal = self._profiles.log_mass(values, self.seasonal)
        chances = torch.stack([seen, missed]) * log_seasonal.exp()
        seen, missed = self.of_kinds(chances.flatten(0, 1)).unflatten(1, (2, -1)).unbind(1)
        shape = seen.shape[1:]
        log_mass = self._profiles.log_mass(values, self._modelled)[:, 0].expand(shape[0], self._profiles.size)
        log_mass = log_mass.index_select(1, self._on_recruitment)

        recruited, moving, dying = self._between.rates(values, self._recruits, self._covariates)
        recruited = recruited if self._may_enter is None else recruited * self._may_enter
        living, observable = (*shape[:3], moving.shape[-1]), shape[3]
        rates = SeasonRates(recruited.expand(shape), moving.expand(*living, living[3]), dying.expand(living))
        others = (0, living[3] - observable)
        unseen = pad(missed, others, value=1.0)  # what each living state emits
        leaving = unseen[..., None] * rates.moving  # unseen in a season, and on to the next

        # The two forward passes, one blind to detection, and the time-reversed backward pass run as one.
        entering = pad(rates.recruited, others)
        sources = torch.stack([entering, entering, rates.dying.flip(2)])
        reaching = (rates.moving[:, :, :-1] * unseen[1, :, :, 1:, None]).flip(2).mT
        steps = torch.stack([leaving[0, :, :, :-1], rates.moving[:, :, :-1], reaching])
        passes = [sources[:, :, :, 0]]
        for source, step in zip(sources.unbind(3)[1:], steps.unbind(3), strict=True):
            passes.append(source + _times(passes[-1], step))
        first, attending, last = torch.stack(passes, 3)[..., :observable].unbind()

        gaps = [rates.moving[:, :, :, :observable]]
        for lag in range(1, self.lags):
            gaps.append(_times(gaps[-1], pad(leaving[1, :, :, lag:, None], (0, 0, 0, 0, 0, 0, 0, lag))))
        weight = (log_mass + self._in_quadrature).exp()
        return ChainTables(
            log_seasonal, log_mass, weight, rates, seen[0], missed, first, attending,
            torch.stack(gaps, 2)[..., :observable], last.flip(2),
        )  # fmt: skip

    def of_kinds(self, by_profile: Tensor) -> Tensor:
        """Sums within each class: from (chain, season, profile) to (marked earlier, chain, kind, season, state)."""
        by_class = by_profile[:, :, : self._profiles.population].unflatten(2, (self._count, -1)).sum(3)
        return by_class.flatten(1).index_select(1, self._place).unflatten(1, self.class_at.shape).movedim(1, 0)

    def log_attending(self, tables: ChainTables) -> Tensor:
        """Each profile's share of the animals that attend a season, (chain, season, profile)."""
        shares = torch.stack([tables.first, (tables.attending - tables.first).clamp(min=0)], 1)
        shares = (shares * tables.weight[:, None, :, None, None]).flatten(1)
        by_class = shares.new_zeros(len(shares), tables.first.shape[2] * self._count).index_add(1, self._place, shares)
        by_class = by_class.unflatten(1, (-1, self._count)) + SMALLEST
        log_shares = (by_class / by_class.sum(2, keepdim=True)).log()[..., None]
        log_shares = log_shares.expand(-1, -1, -1, self._classes.seasonal).flatten(2)
        return tables.log_seasonal + pad(log_shares, (0, self._profiles.size - self._profiles.population))


def _times(row: Tensor, matrix: Tensor) -> Tensor:
    return (row[..., None] * matrix).sum(-2)
