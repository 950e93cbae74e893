"""A metric for each chain's own components, under which a Hamiltonian move takes them along with everything else.

No one metric serves chains whose components differ, and a move's metric may not depend on where it starts. So each
chain draws an anchor, a noisy copy of its components, and the metric is the information there. The anchor is an
auxiliary variable: the move feels its density as a weak tether, which keeps the posterior exact.
"""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.histories import by_season
from torchcr.design.sites import ParameterSpace
from torchcr.inference.jumps.flocks import FlockJumps
from torchcr.inference.jumps.ridge import Ridge
from torchcr.inference.jumps.slots import Slots
from torchcr.ops.random import normal_like

_NUDGE = 1e-5
_MOST_FOLLOWED = 12  # values of a site, in one season
# The anchor's noise. A flock's mean has it in units of the flock's width.
_FLOCK_NOISE, _GROUP_NOISE = (0.35, 0.3, 0.35), (0.5, 0.6)


class Anchor:
    """A noisy copy of one mixture's weights and parameters, (chain, row, slot, 1 + parameter)."""

    def __init__(self, slots: Slots, position: Tensor, interval: float, generator: torch.Generator) -> None:
        self.slots, self.present = slots, slots.present(position)[..., None]
        is_flocks, free, locate = slots.mixture.role == "arrival", position[:, slots.index], slots.transforms[0]
        spread = position.new_tensor(_FLOCK_NOISE if is_flocks else _GROUP_NOISE).expand_as(free).clone()
        noise = normal_like(free, generator)
        if is_flocks:
            width = slots.transforms[1]((free + spread * noise)[..., 2])
            spread[..., 1] *= (width.square() + interval**2).sqrt()
        self._held, self._tension = self._tethered(position) + spread * noise, self.present / spread
        self.free = self._held.clone()
        self.free[..., 1] = locate.inv(self._held[..., 1]).nan_to_num(-torch.inf)
        if locate.codomain is not torch.distributions.constraints.real:  # the noise may have crossed a bound
            self.free[..., 1].clamp_(-5, 5)
        self.precision = self._tension.square()
        self.precision[..., 1] *= ((locate(self.free[..., 1] + _NUDGE) - locate(self.free[..., 1])) / _NUDGE).square()

    def log_density(self, position: Tensor) -> Tensor:
        return -0.5 * ((self._tethered(position) - self._held) * self._tension).square().sum((1, 2, 3))

    def _tethered(self, position: Tensor) -> Tensor:
        weight, location, *rest = position[:, self.slots.index].unbind(3)
        return torch.stack([weight, self.slots.transforms[0](location), *rest], 3)


class Frame:
    """Maps (the other parameters, whitened steps in place of the components) to a position, by a shear and a scaling.

    Each block, the groups and then the flocks, is (index, spread, follow): it moves by spread @ its whitened step, and
    by follow @ the moves of the `followed` parameters and the blocks before it.
    """

    def __init__(
        self,
        start: Tensor,
        is_component: Tensor,
        anchors: list[Anchor],
        followed: Tensor,
        blocks: list[tuple[Tensor, ...]],
    ):
        self._start, self._is_component = start, is_component
        self._anchors, self._followed, self._blocks = anchors, followed, blocks

    def __call__(self, point: Tensor) -> Tensor:
        moved = (point - self._start)[:, self._followed, None]
        position = self._start.where(self._is_component, point)
        for index, spread, follow in self._blocks:
            pulled = follow @ moved
            step = spread @ point[:, index, None] + (pulled if len(index) == pulled.shape[1] else pulled.sum(1, True))
            position = position.index_copy(1, index.flatten(), (self._start[:, index] + step[..., 0]).flatten(1))
            moved = torch.cat([step.expand(-1, moved.shape[1], -1, -1), moved], 2)
        return position

    def log_tether(self, position: Tensor) -> Tensor:
        first, *rest = (anchor.log_density(position) for anchor in self._anchors)
        return sum(rest, first)


class Metric:
    """The information is Σ score scoreᵀ over the animals, plus that of the first captures and counts as Poisson."""

    def __init__(self, ridge: Ridge, every: list[Slots], flocks: FlockJumps | None) -> None:
        model, self.ridge, self.every, self.flocks = ridge.model, ridge, every, flocks
        calendar = model.calendar
        self._groups = [slots for slots in every if slots.mixture.role != "arrival"]
        self.is_component = torch.zeros_like(model.space.start, dtype=torch.bool)
        for slots in every:
            self.is_component[slots.index] = True
            if slots.flags is not None:
                self.is_component[slots.flags] = True
        followed = _followed(model.space, self.is_component.cpu().numpy(), calendar.seasons)
        self._followed, self._is_followed = calendar.tensor(followed.clip(0)), calendar.tensor(followed >= 0)

    def frame(self, position: Tensor, reference: Tensor, generator: torch.Generator) -> Frame:
        """The information is taken with the other parameters at `reference`, which no chain's position may sway."""
        interval = self.ridge.model.calendar.typical_interval
        anchors = {slots: Anchor(slots, position, interval, generator) for slots in self.every}
        anchored = position.where(self.is_component, reference)
        for slots, anchor in anchors.items():
            anchored[:, slots.index] = anchor.free
        groups = [_in_use(anchors[slots]) for slots in self._groups]
        index, moving, precision = (torch.cat(each, -1) for each in zip(*groups, strict=True)) if groups else [None] * 3
        seasons = len(self._followed)
        probed = self._followed if index is None else torch.cat([index.expand(seasons, -1), self._followed], 1)
        scores = self._scores(anchored, probed)
        scores[:, :, scores.shape[2] - self._followed.shape[1] :] *= self._is_followed[..., None]
        blocks: list[tuple[Tensor, ...]] = []
        information = scores @ scores.mT
        if self.flocks:
            anchor = anchors[self.flocks.slots]
            own_index, own_moving, own_precision = _in_use(anchor)
            own = self._flock_scores(anchor, anchored).flatten(2, 3)[:, :, : own_index.shape[1]]
            across = own @ scores[..., : own.shape[3]].mT
            spread, half = _whitened(own @ own.mT, across, own_moving, own_precision + self._prior(own_index))
            blocks.append((own_index, spread, -spread @ half))
            information = information - half.mT @ half
        if index is not None:
            size = index.shape[1]
            own, across = information[..., :size, :size], information[..., :size, size:]
            own = own if len(index) == seasons else own.sum(1, True)
            spread, half = _whitened(own, across, moving, precision + self._prior(index))
            blocks.insert(0, (index, spread, -spread @ half))
        return Frame(position, self.is_component, list(anchors.values()), self._followed, blocks)

    def _prior(self, index: Tensor) -> Tensor:
        return self.ridge.model.space.precision[index].clamp(min=0.6)

    def _scores(self, anchored: Tensor, probed: Tensor) -> Tensor:
        """(chain, season, probe, feature). One probe nudges a coordinate of every season, since they never interact."""
        nudges = anchored.new_zeros(1 + probed.shape[1], anchored.shape[1])
        real = torch.cat(
            [torch.ones_like(probed, dtype=torch.bool)[:, self._followed.shape[1] :], self._is_followed], 1
        )
        nudges[1:].scatter_reduce_(1, probed.T, _NUDGE * real.T.double(), "amax")
        nudged = (anchored[:, None] + nudges).flatten(0, 1).split(self.ridge.batch)
        features = torch.cat([self._features(some) for some in nudged]).unflatten(0, (len(anchored), -1))
        return ((features[:, 1:] - features[:, :1]) / _NUDGE).nan_to_num(0.0, 0.0, 0.0).transpose(1, 2)

    def _features(self, position: Tensor) -> Tensor:
        """(chain, season, occasion and then pattern). A pattern's is its log probability given its first capture."""
        reader = self.ridge.reader
        caught, counted, histories, _ = reader(self.ridge.values(position))
        if reader.model.from_marking:
            return histories() * reader.count.sqrt()
        each = histories() - caught.take_along_dim(reader.first[None], 2).log()
        rates = caught if counted is None else caught + counted
        return torch.cat([self._of_rates(rates[:, :, None])[:, :, 0], each * reader.count.sqrt()], 2)

    def _of_rates(self, rates: Tensor) -> Tensor:
        """2 √(expected number), whose noise is about one wherever the anchor is. `rates` is (chain, season, any, occasion)."""
        return 2 * (rates.clamp(min=0) / rates.sum(3, True) * self.ridge.noticed.sum(1)[:, None, None]).sqrt()

    def _flock_scores(self, anchor: Anchor, anchored: Tensor) -> Tensor:
        """(chain, season, slot, 3, occasion)"""
        assert self.flocks is not None
        slots, response = anchor.slots, self.flocks.response(anchored)
        share = slots.read(anchored).share[..., None, None]
        nudges = _NUDGE * torch.eye(3, dtype=anchored.dtype, device=anchored.device)[:, 1:]
        free = (anchor.free[..., None, 1:] + nudges).flatten(2, 3)
        own = self.flocks.rates(slots.natural(free), response).unflatten(2, (-1, 3)) * share
        rates = own[:, :, :, 0].sum(2, True)
        changes = torch.cat([own[:, :, :, :1] * _NUDGE, own[:, :, :, 1:] - own[:, :, :, :1]], 3).flatten(2, 3)
        scores = (self._of_rates(rates + changes) - self._of_rates(rates)) / _NUDGE
        return scores.nan_to_num(0.0, 0.0, 0.0).unflatten(2, (-1, 3))


def _in_use(anchor: Anchor) -> tuple[Tensor, Tensor, Tensor]:
    """Coordinates, whether each is present, and its tether's precision, up to the last slot that any chain fills."""
    used = int(anchor.present.flatten(0, 1).any(0).nonzero()[-1, 0]) + 1
    moving = anchor.present.expand_as(anchor.precision)
    index, moving, precision = (x[..., :used, :].flatten(-2) for x in (anchor.slots.index, moving, anchor.precision))
    return index, moving, precision


def _whitened(own: Tensor, across: Tensor, moving: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """With L Lᵀ = own + precision: L⁻ᵀ and L⁻¹ across. Absent slots do not move."""
    mask = moving[..., None]
    root = torch.linalg.cholesky_ex(own * mask * mask.mT + precision.diag_embed()).L
    inverse = torch.linalg.solve_triangular(root, moving.double().diag_embed(), upper=False).nan_to_num(0.0, 0.0, 0.0)
    return inverse.mT, inverse @ across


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
