"""Maps to the random effects of one site, from coordinates that are easier to sample."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchcr.design.sites import Site, Values
from torchcr.model.arrival.arrival import FormulaArrival
from torchcr.model.model import Model

_LEAST_INFORMATION = 1e-9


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
        self._cells, self._place, self.within = map(calendar.tensor, (cells, place, calendar.within * 1.0))
        self._occasions, self._seen = (
            calendar.tensor(x * 1.0)[:, None] for x in (calendar.lengths, model.histories.seen)
        )

    def uninformed(self) -> dict[str, Tensor]:
        return {"information": torch.full_like(self.within, _LEAST_INFORMATION), "pivot": 0 * self.within}

    def fitted(self, values: Values, curvature: Tensor) -> dict[str, Tensor]:
        log_share = self.log_shares(values)[0]
        of_one_animal = (curvature * len(self._cells) / self._seen.sum()).clamp(0.02, 1) / 2
        information = of_one_animal * (self._seen * log_share.exp()).clamp(min=0.1)
        return {"information": information, "pivot": log_share * self.within}

    def __call__(self, y: Tensor, values: Values, constants: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        information, within = constants["information"], self.within
        scale, fixed = self._scale(values), self.log_shares(values)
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
        return softplus(roots).square() * self.within

    def log_prior(self, effects: Tensor, roots: Tensor, values: Values) -> Tensor:
        """Of the `roots` that give these effects, but for terms in σ alone: (chain, season)."""
        scores = self._by_season(effects) / self._scale(values)
        return ((_log_softplus(roots)[1] - scores.square() / 2) * self.within).sum(2)

    def log_shares(self, values: Values) -> Tensor:
        """Of a typical animal."""
        arrival, values = self._model.arrival, dict(values)
        assert isinstance(arrival, FormulaArrival)
        arrival.complete(values)
        return arrival.log_shares(values, arrival.typical_animals()[0])[..., 0].mean(2)

    def _scale(self, values: Values) -> Tensor:
        return values[str(self.site.scale_site)][..., None]

    def _origin(self, values: Values, constants: dict[str, Tensor]) -> Tensor:
        root = self._scale(values) * constants["information"].sqrt()
        return root + (-(-root).expm1()).log()

    def _by_season(self, listed: Tensor) -> Tensor:
        return pad(listed, (0, 1)).index_select(1, self._place).view(-1, *self.within.shape)

    def _listed(self, by_season: Tensor) -> Tensor:
        return by_season.flatten(1).index_select(1, self._cells)


def _log_softplus(x: Tensor) -> tuple[Tensor, Tensor]:
    """With the log of its derivative."""
    smoothed = softplus(x, threshold=40)
    result = (smoothed + 1e-300).log()
    return result, x - smoothed - result
