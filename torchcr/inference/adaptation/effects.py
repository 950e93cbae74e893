"""Coordinates for the random effects that a normal approximation does not serve: those of arrival, and very many."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace, Site, Values
from torchcr.inference.adaptation.arrival_terms import GivenScale
from torchcr.inference.adaptation.changing import GivenRate
from torchcr.inference.adaptation.effect_maps import PartiallyCentred, SquareRootShares
from torchcr.model.model import Model

ARRIVAL_EFFECTS = "arrival_effect[1|occasion]"

_MOST_DENSE = 200  # effects of one site in one season; a matrix over more costs more than the likelihood does
_MOST_SHARED = 100  # effects that share a dense metric with the other parameters, whatever their seasons

Constants = list[dict[str, Tensor]]


class EffectCoordinates:
    """A point of `space` has y in place of such effects, and is otherwise the model's position, but for
    `GivenRate` and `GivenScale`.

    `mapped` marks their coordinates, and `with_scales` those of their scales too. It `is_wide` if they are too many
    for a dense metric. The arrival effects are best moved with the formula's other terms, `beside_arrivals`, unless
    that would put a spline among so many.
    """

    def __init__(self, model: Model) -> None:
        self._model, sites = model, model.space.sites
        every_share_is_free = "arrival" in model.predictors and not model.predictors["arrival"].fixed.each
        self._maps = [
            (SquareRootShares if name == ARRIVAL_EFFECTS and every_share_is_free else PartiallyCentred)(site, model)
            for name, site in sites.items()
            if site.scale_site and (name == ARRIVAL_EFFECTS or _is_wide(site))
        ]
        self.shares = next((each for each in self._maps if isinstance(each, SquareRootShares)), None)
        self._given_rate = [GivenRate(c, model.space) for c in model.changing if GivenRate.suits(c, model.space)]
        self._given_scale = [GivenScale(self.shares, model)] if self.shares and GivenScale.terms(model) else []
        plain = {each.site.name: _unpenalised(each.site) for each in self._maps}
        self.space = ParameterSpace(list((sites | plain).values()), model.device)
        self.mapped = self.space.mask(plain)
        self.with_scales = self.space.mask([*plain, *(str(each.site.scale_site) for each in self._maps)])
        self.is_wide = any(_is_wide(each.site) for each in self._maps)
        is_plain = all(site.name == ARRIVAL_EFFECTS or not site.scale_site for site in model.arrival.sites)
        together = ARRIVAL_EFFECTS in plain and (is_plain or not self.is_wide)
        self.beside_arrivals = self.space.mask(site.name for site in model.arrival.sites if together)

    def __bool__(self) -> bool:
        return bool(self._maps or self._given_rate)

    def leaves(self, names: list[str]) -> bool:
        """Whether these sites keep the model's own coordinates."""
        return all(each.site.name not in names for each in self._maps)

    def uninformed(self) -> Constants:
        return [each.uninformed() for each in self._maps + self._given_rate + self._given_scale]

    def fitted(self, log_posterior: Any, position: Tensor) -> Constants:
        """The maps' constants at one of the model's positions, (dimension,), whose effects are zero.

        A step of random signs along a site shows its mean curvature (Hutchinson's estimate of a trace).
        """
        space, constants = self._model.space, []

        def log_likelihood(probes: Tensor) -> Tensor:
            return log_posterior(probes) - space.log_prior(probes)[0]

        for each in self._maps:
            signs = self._model.calendar.tensor(np.random.default_rng(0).choice([-0.01, 0.01], space.size))
            step = signs * space.mask([each.site.name])
            probes = torch.stack([position - step, position, position + step])
            curvature = -log_likelihood(probes).diff(n=2)[0] / (step * space.unit).square().sum()
            constants.append(each.fitted(space.constrain(position[None]), curvature))
        constants += [each.fitted(space.constrain(position[None])) for each in self._given_rate]
        return constants + [each.fitted(log_likelihood, position) for each in self._given_scale]

    def given_to_shares(self, point: Tensor, constants: Constants) -> tuple[Values, dict[str, Tensor]]:
        """The values and the constants with which `shares` passes between y and the roots."""
        assert self.shares is not None
        return self._model.space.constrain(point * ~self.mapped), constants[self._maps.index(self.shares)]

    def __call__(self, point: Tensor, constants: Constants) -> tuple[Tensor, Tensor]:
        """The model's position, and the log Jacobian."""
        space, position, log_jacobian = self._model.space, point, torch.zeros_like(point[:, 0])
        values = space.constrain(point * ~self.mapped) if self else {}
        # A run saved without their constants goes on in the model's own coordinates.
        for given, own in zip(self._given_rate + self._given_scale, constants[len(self._maps) :], strict=False):
            position, own_jacobian = given(position, values, own)
            log_jacobian = log_jacobian + own_jacobian
        values = space.constrain(position * ~self.mapped) if self._given_scale else values
        for each, own in zip(self._maps, constants, strict=False):
            at = space.slices[each.site.name]
            effects, own_jacobian = each(point[:, at], values, own)
            position = torch.cat([position[:, : at.start], effects / each.site.unit, position[:, at.stop :]], 1)
            log_jacobian = log_jacobian + own_jacobian - (at.stop - at.start) * math.log(each.site.unit)
        return position, log_jacobian


def _is_wide(site: Site) -> bool:
    return np.unique(site.seasons or (-1,) * len(site.start), return_counts=True)[1].max() > _MOST_DENSE


def _unpenalised(site: Site) -> Site:
    return replace(site, scale_site=None, unit=1.0, seasons=site.seasons if len(site.start) > _MOST_SHARED else None)
