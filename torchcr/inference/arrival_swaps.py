"""Metropolis–Hastings moves that swap the arrivals of two nearby occasions."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchcr.inference.adaptation.effects import Constants, EffectCoordinates
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.kernels.metropolis import accepts
from torchcr.inference.target import Target
from torchcr.ops.random import uniform_like

_OFFSETS = (-2, -1, -1, -1, 1, 1, 1, 2)  # in occasions
_MOST_SWAPS, _OCCASIONS_PER_SWAP = 16, 5  # in a sweep
_FEWEST_OCCASIONS = 20  # with fewer, each has too many arrivals for a wave to stand out


class ArrivalSwaps:
    """Where the effects vary widely, most animals come in a few waves, each on one occasion.

    Which occasion is often in doubt, and a wave split between two is less likely than either, so a Hamiltonian path
    seldom crosses over. A swap does. Every season picks an occasion by its share and a neighbour at random, and has a
    test of its own. The pair is as likely to be picked after the swap as before, so only the densities enter.
    """

    def __init__(self, effects: EffectCoordinates, collapsed: Collapsed) -> None:
        assert effects.shares is not None
        self.collapsed, self._effects, self._shares = collapsed, effects, effects.shares
        self._at, calendar = effects.space.slices[effects.shares.site.name], collapsed.model.calendar
        self._last, self._offsets = calendar.tensor(calendar.lengths - 1)[:, None], calendar.tensor(_OFFSETS)
        self._swaps = min(_MOST_SWAPS, calendar.occasions // _OCCASIONS_PER_SWAP)
        self._by_season = Target(self._log_density, collapsed.batch)

    @staticmethod
    def suits(effects: EffectCoordinates, collapsed: Collapsed) -> bool:
        seasons, is_long = collapsed.likelihood.seasons, collapsed.model.calendar.occasions >= _FEWEST_OCCASIONS
        return effects.shares is not None and is_long and seasons is not None and seasons.factorises

    def __call__(self, point: Tensor, constants: Constants, generator: Generator) -> Tensor:
        """The point of the `EffectCoordinates` after several swaps in each season."""
        target = replace(self._by_season, shared=(constants,), by_chain=(point,))
        given = self._effects.given_to_shares(point, constants)
        roots = self._shares.roots(point[:, self._at], *given)
        log_p = target(roots.flatten(1))
        picks, steps = uniform_like(log_p[..., None].expand(2, self._swaps, -1, -1, -1), generator)
        for pick, offset in zip(picks, self._offsets[(steps * len(_OFFSETS)).long()], strict=True):
            cumulative = self._shares.sizes(roots).cumsum(2)
            one = torch.searchsorted(cumulative, pick * cumulative[..., -1:]).minimum(self._last)
            other = one + offset
            pair = torch.cat([one, other.where((other >= 0) & (other <= self._last), one)], 2)
            proposed = roots.scatter(2, pair.flip(2), roots.gather(2, pair))
            new = target(proposed.flatten(1))
            accepted = accepts(new - log_p, generator)
            roots, log_p = proposed.where(accepted[..., None], roots), new.where(accepted, log_p)
        return self._with_effects(point, self._shares.from_roots(roots, *given))

    def _with_effects(self, point: Tensor, y: Tensor) -> Tensor:
        return torch.cat([point[:, : self._at.start], y, point[:, self._at.stop :]], 1)

    def _log_density(self, roots: Tensor, constants: Constants, point: Tensor) -> Tensor:
        """The terms that the effects enter, (chain, season)."""
        roots, given = roots.unflatten(1, (len(self._last), -1)), self._effects.given_to_shares(point, constants)
        position = self._effects(self._with_effects(point, self._shares.from_roots(roots, *given)), constants)[0]
        values = self.collapsed.model.values_at(position)
        log_prior = self._shares.log_prior(values[self._shares.site.name], roots, given[0])
        return self.collapsed.likelihood.by_season(values) + log_prior
