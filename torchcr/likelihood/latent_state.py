"""The hidden Markov process that the recursions carry beside presence: its nodes, initial law and transitions.

What the process emits, survival and detection, comes from the formulas evaluated at its nodes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcr.design.formulas.predictor import Covariates
from torchcr.design.grid import Grid
from torchcr.design.sites import Values
from torchcr.likelihood.profiles import Profiles
from torchcr.model.model import Model
from torchcr.ops.gaussian import normal_log_density, normal_on_nodes
from torchcr.ops.kernels import Kernels
from torchcr.ops.precision import SMALLEST

_LARGEST_TILT = 40.0  # as a logarithm, which single precision can hold


class Tilts(NamedTuple):
    """Where constant covariates shift the changing one, a profile's own kernel is diag(before) · kernel · diag(after).

    All profiles then still share one matrix. Each is (chain, season, profile, occasion, node), and belongs to the step
    that leaves the occasion or to the one that reaches it. The recurrence's results lack their last factor: `after` in
    the forward pass, and `before` in the backward one.
    """

    shift: Tensor  # from the profile's grid, (chain, season, profile)
    before: Tensor  # on leaving
    after: Tensor  # on reaching


class LatentState:
    """As it stands, no state: one node, which an animal never leaves."""

    def __init__(self, model: Model) -> None:
        self.nodes = model.calendar.tensor([0.0])
        self.on_nodes: Covariates = {}

    def initial(self, values: Values, entry: Tensor, tilts: Tilts | None) -> Tensor:
        """The shares that enter on each occasion, spread over the nodes."""
        return entry

    def transition(self, values: Values) -> Kernels | None:
        """The chance of moving from node to node over each interval. None is the identity."""
        return None

    def tilts(self, values: Values, kernel: Kernels | None) -> Tilts | None:
        return None

    def log_first(self, values: Values, forward: Tensor, log_entry: Tensor, tilts: Tilts | None) -> Tensor:
        """log λ, as a density of what is recorded of the state at a first capture."""
        return (forward + SMALLEST).log()


class GridState(LatentState):
    """A covariate that changes, on evenly spaced nodes."""

    def __init__(self, model: Model, profiles: Profiles, grid: Grid, occasions: int) -> None:
        calendar, self._covariate, self._occasions, self._grid = model.calendar, model.latent, occasions, grid
        intervals = calendar.interval[:, : occasions - 1]
        distinct, index = np.unique(intervals, return_inverse=True)
        self.equal_intervals, index = len(distinct) == 1, index.reshape(intervals.shape)
        if self._covariate.season_axes:
            index = index + len(distinct) * np.arange(calendar.seasons)[:, None]
        elif (index == index[0]).all():
            index = index[:1]
        self._distinct = calendar.tensor(distinct).reshape(1, 1, -1, 1, 1)
        self._interval_index = calendar.tensor(index.T[:1] if self.equal_intervals else index.T)
        self._steps = calendar.by_occasion(intervals[:, :1] if self.equal_intervals else intervals)
        self.nodes, self._offset = calendar.tensor(grid.nodes), calendar.tensor(profiles.offset)[None]
        self.on_nodes = {self._covariate.name: self.nodes + self._offset[..., None, None]}
        self._design = self._covariate.design(profiles.traits)
        self._all_newcomers = occasions if model.given_first_capture else 1

    def initial(self, values: Values, entry: Tensor, tilts: Tilts | None) -> Tensor:
        return entry * normal_on_nodes(self.nodes, *self._on_arrival(values, tilts, self._occasions))

    def transition(self, values: Values) -> Kernels:
        start = self.nodes.reshape(1, 1, 1, -1, 1)
        distinct = normal_on_nodes(self.nodes, *self._covariate.step(values, start, self._distinct))
        first_of_chain = torch.arange(len(distinct), device=distinct.device) * distinct.shape[1:3].numel()
        return Kernels(distinct.flatten(0, 2), self._interval_index[:, None] + first_of_chain[:, None])

    def tilts(self, values: Values, kernel: Kernels | None) -> Tilts | None:
        """Each grid already lies where the data put its profile, so the shifts that are left are small."""
        if kernel is None or self._design is None:
            return None
        shift = self._covariate.shift(values, self._design) - self._offset
        centred = self.nodes - self.nodes[len(self.nodes) // 2]
        exponent = shift[..., None, None] * self._covariate.tilt(values, self._steps) * centred
        after = exponent.clamp(-_LARGEST_TILT, _LARGEST_TILT).exp()
        before = (after.movedim(3, 0) @ kernel.distinct[kernel.kind].mT).movedim(0, 3).reciprocal()
        # No step reaches the first occasion or leaves the last, so any factors serve there.
        steps = (-1, -1, -1, self._occasions - 1, -1)
        before, after = before.expand(steps), after.expand(steps)
        return Tilts(shift, torch.cat([before, before[:, :, :, -1:]], 3), torch.cat([after[:, :, :, :1], after], 3))

    def log_first(self, values: Values, forward: Tensor, log_entry: Tensor, tilts: Tilts | None) -> Tensor:
        """While all who are unmarked have just arrived, the density is exact however narrow it is beside the grid."""
        exact = self._all_newcomers
        opening = log_entry[:, :, :, :exact] + normal_log_density(self.nodes, *self._on_arrival(values, tilts, exact))
        later = (forward[:, :, :, exact:] + SMALLEST).log() - np.log(self._grid.spacing)
        return torch.cat([opening.expand(*forward.shape[:3], -1, -1), later], 3)

    def _on_arrival(self, values: Values, tilts: Tilts | None, occasions: int) -> tuple[Tensor, Tensor]:
        mean, variance = (each[:, :, None, :occasions, None] for each in self._covariate.on_arrival(values))
        return mean + tilts.shift[..., None, None] if tilts else mean, variance


class ChainState(LatentState):
    """The states of a multistate model. Where the moves depend on the animals' covariates, each profile has its own."""

    def __init__(self, model: Model, profiles: Profiles, occasions: int) -> None:
        assert model.chain is not None
        self._chain, self._occasions, self._seasons = model.chain, occasions, model.calendar.seasons
        self.nodes = model.calendar.tensor(np.arange(float(len(model.chain.levels))))
        self.on_nodes = {model.chain.name: self.nodes.view(1, 1, 1, 1, -1)}
        self._covariates = model.individuals.covariates(profiles.traits)

    def initial(self, values: Values, entry: Tensor, tilts: Tilts | None) -> Tensor:
        if self._chain.conditioned:
            return entry.expand(*entry.shape[:4], len(self.nodes))
        return entry * self._chain.shares(values)[:, :, :, : self._occasions]

    def transition(self, values: Values) -> Kernels:
        distinct, kind = self._chain.transitions.matrices(values, self._covariates)
        places = (
            torch.arange(distinct.shape[:3].numel(), device=kind.device).view(distinct.shape[:3]) * distinct.shape[3]
        )
        kind = places + kind.T[: self._occasions - 1, None, :, None]
        by_profile = distinct.shape[2] > 1
        return Kernels(distinct.flatten(0, 3), kind.expand(-1, -1, self._seasons, -1) if by_profile else kind[..., 0])
