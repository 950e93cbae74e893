"""Coordinates for the random effects that a normal approximation does not serve: those of arrival, and very many."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchcr.design.sites import ParameterSpace, Site, Values
from torchcr.inference.adaptation.changing import GivenRate
from torchcr.model.arrival.arrival import FormulaArrival
from torchcr.model.model import Model

ARRIVAL_EFFECTS = "arrival_effect[1|occasion]"

_MOST_DENSE = 200  # effects of one site in one season; a matrix over more costs more than the likelihood does
_MOST_SHARED = 100  # effects that share a dense metric with the other parameters, whatever their seasons
_LEAST_INFORMATION = 1e-9

Constants = list[dict[str, Tensor]]


class PartiallyCentred:
    """u = y / √(c + 1/σ²), where c is what the data say of one effect: centred if that is much, and otherwise not."""

    def __init__(self, site: Site, model: Model) -> None:
        self.site, self._model = site, model

    def uninformed(self) -> dict[str, Tensor]:
        """The map's constants before anything is known. With them y = 0 is u = 0."""
        return {"information": torch.full_like(self.site.start, _LEAST_INFORMATION)}

    def fitted(self, values: Values, curvature: Tensor) -> dict[str, Tensor]:
        """From completed values with u = 0, and the log likelihood's mean curvature along one effect there."""
        return {"information": curvature.clamp(min=_LEAST_INFORMATION).expand_as(self.site.start)}

    def __call__(self, y: Tensor, values: Values, constants: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The effects and the log Jacobian. `values` are those of the sites with the effects at zero."""
        scale = self._model.space.scale_of(self.site, values)
        log_width = -0.5 * (constants["information"] + scale**-2).log()
        return y * log_width.exp(), log_width.sum(1)


class SquareRootShares(PartiallyCentred):
    """The arrival effects of single occasions, as smoothed square roots of the numbers arriving.

    The data bound a share from above far more sharply than from below, which on the log scale makes a wall beside a
    plain. On the square-root scale a count's noise is even. So the log share, up to its season's level, is

        w = ŵ + (η − ŵ) / (1 + σ²c) + 2 log[softplus(σy/2 + b) / softplus(b)],   softplus(b) = σ√c,

    where η is the log share under the fixed terms alone, ŵ its value at the mode, and c the information on it. A small
    share is then not centred, and a large one is centred and quadratic in y. The likelihood ignores the mean of a
    season's effects, so that is set from Σ exp(w), which pins the level of w. Tensors are (chain, season, occasion).
    """

    def __init__(self, site: Site, model: Model) -> None:
        super().__init__(site, model)
        calendar = model.calendar
        cells = np.flatnonzero(calendar.within)
        place = np.full(calendar.within.size, len(cells))
        place[cells] = np.arange(len(cells))
        self._cells, self._place, self._within = map(calendar.tensor, (cells, place, calendar.within * 1.0))
        self._occasions, self._seen = (
            calendar.tensor(x * 1.0)[:, None] for x in (calendar.lengths, model.histories.seen)
        )

    def uninformed(self) -> dict[str, Tensor]:
        return {"information": torch.full_like(self._within, _LEAST_INFORMATION), "pivot": 0 * self._within}

    def fitted(self, values: Values, curvature: Tensor) -> dict[str, Tensor]:
        log_share = self._log_shares(values)[0]
        of_one_animal = (curvature * len(self._cells) / self._seen.sum()).clamp(0.02, 1) / 2
        information = of_one_animal * (self._seen * log_share.exp()).clamp(min=0.1)
        return {"information": information, "pivot": log_share * self._within}

    def __call__(self, y: Tensor, values: Values, constants: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        information, within = constants["information"], self._within
        scale, fixed = self._scale(values), self._log_shares(values)
        root = scale * information.sqrt()
        shift = (constants["pivot"] - fixed) * (within * (1 - 1 / (1 + root.square())))
        log_root, log_slopes = _log_softplus(self.roots(y, values, constants))
        change = 2 * (log_root - root.log()) * within
        level = (fixed + shift + change).logsumexp(2, True) - (fixed + shift).logsumexp(2, True)
        # The level may vary as much as the prior's mean of the effects, or as a Poisson total, whichever is less.
        gain = (1 + scale.square() * (information * within).sum(1, True) / self._occasions).sqrt()
        effects = shift + change
        effects = effects + (gain * level - effects.sum(2, True) / self._occasions)
        log_jacobian = ((log_slopes + scale.log()) * within).sum((1, 2)) + gain.log().sum((1, 2))
        return self._listed(effects), log_jacobian

    def roots(self, y: Tensor, values: Values, constants: dict[str, Tensor]) -> Tensor:
        """σy/2 + b. Where it is large, it is the square root of the share on a scale that all occasions have alike."""
        return self._scale(values) * self._by_season(y) / 2 + self._origin(values, constants)

    def from_roots(self, roots: Tensor, values: Values, constants: dict[str, Tensor]) -> Tensor:
        return self._listed((roots - self._origin(values, constants)) * (2 / self._scale(values)))

    def sizes(self, roots: Tensor) -> Tensor:
        """About in proportion to each season's shares."""
        return softplus(roots).square() * self._within

    def log_prior(self, effects: Tensor, roots: Tensor, values: Values) -> Tensor:
        """Of the `roots` that give these effects, but for terms in σ alone: (chain, season)."""
        scores = self._by_season(effects) / self._scale(values)
        return ((_log_softplus(roots)[1] - scores.square() / 2) * self._within).sum(2)

    def _scale(self, values: Values) -> Tensor:
        return values[str(self.site.scale_site)][..., None]

    def _origin(self, values: Values, constants: dict[str, Tensor]) -> Tensor:
        root = self._scale(values) * constants["information"].sqrt()
        return root + (-(-root).expm1()).log()

    def _by_season(self, listed: Tensor) -> Tensor:
        return pad(listed, (0, 1)).index_select(1, self._place).view(-1, *self._within.shape)

    def _listed(self, by_season: Tensor) -> Tensor:
        return by_season.flatten(1).index_select(1, self._cells)

    def _log_shares(self, values: Values) -> Tensor:
        arrival, values = self._model.arrival, dict(values)
        assert isinstance(arrival, FormulaArrival)
        arrival.complete(values)
        return arrival.log_shares(values, arrival.typical_animals()[0])[..., 0].mean(2)


class EffectCoordinates:
    """A point of `space` has y in place of such effects, and is otherwise the model's position, but for `GivenRate`.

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
        return [each.uninformed() for each in self._maps] + [each.uninformed() for each in self._given_rate]

    def fitted(self, log_posterior: Any, position: Tensor) -> Constants:
        """The maps' constants at one of the model's positions, (dimension,), whose effects are zero.

        A step of random signs along a site shows its mean curvature (Hutchinson's estimate of a trace).
        """
        space, constants = self._model.space, []
        for each in self._maps:
            signs = self._model.calendar.tensor(np.random.default_rng(0).choice([-0.01, 0.01], space.size))
            step = signs * space.mask([each.site.name])
            probes = torch.stack([position - step, position, position + step])
            log_likelihood = log_posterior(probes) - space.log_prior(probes)[0]
            curvature = -log_likelihood.diff(n=2)[0] / (step * space.unit).square().sum()
            constants.append(each.fitted(space.constrain(position[None]), curvature))
        return constants + [each.fitted(space.constrain(position[None])) for each in self._given_rate]

    def given_to_shares(self, point: Tensor, constants: Constants) -> tuple[Values, dict[str, Tensor]]:
        """The values and the constants that the methods of `shares` take."""
        assert self.shares is not None
        return self._model.space.constrain(point * ~self.mapped), constants[self._maps.index(self.shares)]

    def __call__(self, point: Tensor, constants: Constants) -> tuple[Tensor, Tensor]:
        """The model's position, and the log Jacobian."""
        space, position, log_jacobian = self._model.space, point, torch.zeros_like(point[:, 0])
        values = space.constrain(point * ~self.mapped) if self else {}
        # A run saved without their constants goes on in the model's own coordinates.
        for given_rate, own in zip(self._given_rate, constants[len(self._maps) :], strict=False):
            position, own_jacobian = given_rate(position, values, own)
            log_jacobian = log_jacobian + own_jacobian
        for each, own in zip(self._maps, constants, strict=False):
            at = space.slices[each.site.name]
            effects, own_jacobian = each(point[:, at], values, own)
            position = torch.cat([position[:, : at.start], effects / each.site.unit, position[:, at.stop :]], 1)
            log_jacobian = log_jacobian + own_jacobian - (at.stop - at.start) * math.log(each.site.unit)
        return position, log_jacobian


def _log_softplus(x: Tensor) -> tuple[Tensor, Tensor]:
    """With the log of its derivative."""
    smoothed = softplus(x, threshold=40)
    result = (smoothed + 1e-300).log()
    return result, x - smoothed - result


def _is_wide(site: Site) -> bool:
    return np.unique(site.seasons or (-1,) * len(site.start), return_counts=True)[1].max() > _MOST_DENSE


def _unpenalised(site: Site) -> Site:
    return replace(site, scale_site=None, unit=1.0, seasons=site.seasons if len(site.start) > _MOST_SHARED else None)
