"""A metric for each chain's own components, under which one Hamiltonian move takes them along with all the rest.

No one metric serves chains whose components differ, and a move's metric may not depend on where the move starts. So
each chain draws an auxiliary copy of its components, and the metric is the information there. The copy's density joins
the target, which keeps the posterior exact.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcr.design.histories import by_season
from torchcr.design.sites import ParameterSpace
from torchcr.inference.reversible_jump.arrival_components import FlockJumps
from torchcr.inference.reversible_jump.auxiliary import NUDGE, Auxiliary, AuxiliaryLaw, MetricBlock
from torchcr.inference.reversible_jump.shear import ShearedPosterior
from torchcr.inference.reversible_jump.slots import Slots
from torchcr.inference.target import Target

_MOST_FOLLOWED = 12  # values of a site, in one season
_PRIOR_PRECISION = 0.6  # of a component's coordinate, where its prior is not normal


class _Scaling(NamedTuple):
    """Coordinates move by spread @ their whitened step, and by follow @ the moves of those that they follow."""

    spread: Tensor  # (chain, row, coordinate, coordinate)
    follow: Tensor  # (chain, season, coordinate, followed)


class Frame(NamedTuple):
    """What each chain holds fixed during one move: where it starts, its metric, and its auxiliaries."""

    start: Tensor
    reference: Tensor
    scalings: list[_Scaling]  # of the groups and then the flocks, where the model has them
    auxiliaries: list[tuple[Tensor, Tensor]]  # each mixture's noisy copy, and one over the noise


class Metric:
    """The information is Σ score scoreᵀ over the animals, plus that of the first captures and counts as Poisson."""

    def __init__(self, sheared: ShearedPosterior, every: list[Slots], flocks: FlockJumps | None) -> None:
        self.sheared, self.flocks, space, calendar = sheared, flocks, sheared.model.space, sheared.model.calendar
        self.is_component = torch.zeros_like(space.start, dtype=torch.bool)
        for slots in every:
            self.is_component[slots.whole] = True
        followed = _followed(space, self.is_component.cpu().numpy(), calendar.seasons)
        self._followed, self._is_followed = calendar.tensor(followed.clip(0)), calendar.tensor(followed >= 0)
        self._laws = [AuxiliaryLaw(slots, sheared, self._followed, self._is_followed) for slots in every]
        groups = [slots.index.flatten(1) for slots in every if not slots.is_flocks]
        self._scaled = [torch.cat(groups, 1)] if groups else []
        self._scaled += [flocks.slots.index.flatten(1)] if flocks else []
        self.target = Target(self._log_density, sheared.batch)
        self._features = Target(self._features_of, sheared.batch)

    def position(self, point: Tensor, frame: Frame) -> Tensor:
        """From a point that has whitened steps from the start in place of the components.

        The map is linear. The groups follow the formulas' coefficients, and the flocks follow both.
        """
        position, moved = frame.start.where(self.is_component, point), (point - frame.start)[:, self._followed, None]
        for index, (spread, follow) in zip(self._scaled, frame.scalings, strict=True):
            pulled = follow @ moved
            step = spread @ point[:, index, None] + (pulled if len(index) > 1 else pulled.sum(1, True))
            position = position.index_add(1, index.flatten(), step.flatten(1))
            moved = torch.cat([step.expand(-1, moved.shape[1], -1, -1), moved], 2)
        return position

    def log_auxiliary(self, position: Tensor, frame: Frame) -> Tensor:
        """The auxiliaries' log density, up to a term that the position does not enter."""
        pairs = zip(self._laws, frame.auxiliaries, strict=True)
        scores = [((law(position, frame.reference) - held) * tension).flatten(1) for law, (held, tension) in pairs]
        return -0.5 * torch.cat(scores, 1).square().sum(1)

    def _log_density(self, point: Tensor, frame: Frame) -> Tensor:
        position = self.position(point, frame)
        return self.sheared.log_posterior.function(position) + self.log_auxiliary(position, frame)

    def frame(self, position: Tensor, reference: Tensor, total: Tensor, generator: torch.Generator) -> Frame:
        """The information is taken with the other parameters at `reference`, which no chain's position may sway."""
        auxiliaries = {law.slots: Auxiliary(law, position, reference, generator) for law in self._laws}
        at_auxiliaries = position.where(self.is_component, reference)
        for slots, auxiliary in auxiliaries.items():
            at_auxiliaries[:, slots.index] = auxiliary.free
        blocks = [auxiliary.block() for slots, auxiliary in auxiliaries.items() if not slots.is_flocks]
        groups = MetricBlock(*(torch.cat(each, -1) for each in zip(*blocks, strict=True))) if blocks else None
        scores = self._scores(at_auxiliaries, groups)
        information, scalings = scores @ scores.mT, []
        if self.flocks:
            block = auxiliaries[self.flocks.slots].block()
            own = self._flock_scores(at_auxiliaries, total)
            scaling, half = self._whitened(block, own @ own.mT, own @ scores[..., : own.shape[3]].mT)
            information, scalings = information - half.mT @ half, [scaling]
        if groups:
            rows, size = groups.coordinates.shape
            own, across = information[..., :size, :size], information[..., :size, size:]
            scalings.insert(0, self._whitened(groups, own if rows > 1 else own.sum(1, True), across)[0])
        return Frame(position, reference[None], scalings, [(each.held, each.tension) for each in auxiliaries.values()])

    def _whitened(self, block: MetricBlock, own: Tensor, across: Tensor) -> tuple[_Scaling, Tensor]:
        """With L Lᵀ the block's precision, its spread is L⁻ᵀ. Also gives L⁻¹ across. Absent slots do not move."""
        precision = block.precision + self.sheared.model.space.precision[block.coordinates].clamp(min=_PRIOR_PRECISION)
        mask = block.moving[..., None]
        root = torch.linalg.cholesky_ex(own * mask * mask.mT + precision.diag_embed()).L
        inverse = torch.linalg.solve_triangular(root, block.moving.double().diag_embed(), upper=False)
        inverse = inverse.nan_to_num(0.0, 0.0, 0.0)
        half = inverse @ across
        return _Scaling(inverse.mT, -inverse.mT @ half), half

    def _scores(self, at_auxiliaries: Tensor, groups: MetricBlock | None) -> Tensor:
        """(chain, season, probe, feature). One probe nudges a coordinate of every season, since they never interact."""
        probed, real = self._followed, self._is_followed
        if groups:
            theirs = groups.coordinates.expand(len(probed), -1)
            probed, real = torch.cat([theirs, probed], 1), torch.cat([theirs >= 0, real], 1)
        nudges = at_auxiliaries.new_zeros(1 + probed.shape[1], at_auxiliaries.shape[1])
        nudges[1:].scatter_reduce_(1, probed.T, NUDGE * real.T.double(), "amax")
        features = self._features((at_auxiliaries[:, None] + nudges).flatten(0, 1)).unflatten(
            0, (len(at_auxiliaries), -1)
        )
        return ((features[:, 1:] - features[:, :1]) / NUDGE).nan_to_num(0.0, 0.0, 0.0).transpose(1, 2) * real[..., None]

    def _features_of(self, position: Tensor) -> Tensor:
        """(chain, season, occasion and then pattern). A pattern's is its log probability given its first capture."""
        evaluator = self.sheared.evaluator
        caught, counted, histories, _ = evaluator(self.sheared.values(position))
        if evaluator.model.given_first_capture:
            return histories() * evaluator.count.sqrt()
        each = histories() - caught.take_along_dim(evaluator.first[None], 2).log()
        rates = caught if counted is None else caught + counted
        return torch.cat([self._of_rates(rates[:, :, None])[:, :, 0], each * evaluator.count.sqrt()], 2)

    def _of_rates(self, rates: Tensor) -> Tensor:
        """2 √(expected number), whose Poisson noise is about one. `rates` is (chain, season, any, occasion)."""
        return 2 * (rates.clamp(min=0) / rates.sum(3, True) * self.sheared.noticed.sum(1)[:, None, None]).sqrt()

    def _flock_scores(self, at_auxiliaries: Tensor, total: Tensor) -> Tensor:
        """(chain, season, coordinate, occasion)"""
        assert self.flocks is not None
        slots, surrogate = self.flocks.slots, self.flocks.surrogate(at_auxiliaries, total)
        nudges = NUDGE * torch.eye(3, dtype=at_auxiliaries.dtype, device=at_auxiliaries.device)[:, 1:]
        free = (at_auxiliaries[:, slots.index[..., None, 1:]] + nudges).flatten(2, 3)
        own = (
            surrogate.rates(slots.natural(free)).unflatten(2, (-1, 3))
            * slots.read(at_auxiliaries).share[..., None, None]
        )
        unmoved = own[:, :, :, :1]
        rates, changes = unmoved.sum(2), torch.cat([unmoved * NUDGE, own[:, :, :, 1:] - unmoved], 3).flatten(2, 3)
        return ((self._of_rates(rates + changes) - self._of_rates(rates)) / NUDGE).nan_to_num(0.0, 0.0, 0.0)


def _followed(space: ParameterSpace, is_component: np.ndarray, seasons: int) -> np.ndarray:
    """The coordinates that the components follow, (season, coordinate), padded with -1: the small unpenalised sites."""
    scales, columns = {site.scale_site for site in space.sites.values()}, [np.zeros((seasons, 0), dtype=np.int64)]
    for name, site in space.sites.items():
        places = np.arange(space.size)[space.slices[name]]
        if is_component[places].any() or site.scale_site or name in scales or name == "unseen":
            continue
        season = np.full(len(places), -1) if site.seasons is None else np.array(site.seasons)
        own = np.flatnonzero(season >= 0)[np.argsort(season[season >= 0], kind="stable")]
        each = np.hstack([np.tile(places[season < 0], (seasons, 1)), by_season(places[own], season[own], seasons)])
        columns += [each] * (each.shape[1] <= _MOST_FOLLOWED)
    return np.hstack(columns)
