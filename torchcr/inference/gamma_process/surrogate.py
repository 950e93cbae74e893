"""A cheap surrogate for the likelihood of the atoms, under which they take many steps for each exact evaluation."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.inference.kernels.surrogate import Surrogate
from torchcr.model.arrival.gamma_process_arrival import GammaProcessArrival
from torchcr.model.model import Model
from torchcr.ops.arrival_integral import roughly_still_there
from torchcr.population.typical_animals import TypicalAnimals

_ONE_OVER_ROOT_TWO_PI = (2 * np.pi) ** -0.5
_LONGEST_RIDGE = 48
_FLOOR = 1e-12  # keeps a cell's mass above the rounding error of the sums that update it


class AtomSurrogate(Surrogate):
    """Its cells are first captures by occasion and then any counts of unmarked animals. Rows are chains × seasons."""

    def __init__(self, edges: Tensor, hazard: Tensor, to_cells: Tensor, counts: Tensor, ridge_length: int) -> None:
        super().__init__(to_cells, counts)
        self._opens, self._closes = edges
        self._hazard, self.ridge_length = hazard, ridge_length
        # What passes over the end of each interval, less what survives from there to the end of the next.
        lasting = (hazard * (self._opens - self._closes)).clamp(min=-300).exp()[:, 0, 1:]
        self._over_edges = torch.diag_embed(torch.ones_like(hazard[:, 0])) - torch.diag_embed(lasting, 1)
        self._powers = torch.cat([torch.ones_like(hazard), hazard, hazard.square()], 1).mT

    def masses(self, log_precision: Tensor, mean: Tensor) -> Tensor:
        """What atoms of weight one, (row, atom), put in each cell: (row, atom, cell)."""
        sd = (-0.5 * log_precision).exp()[..., None]
        entering = roughly_still_there(self._opens, self._closes, mean[..., None], sd, self._hazard)
        return torch.bmm(entering, self.to_cells).add_(_FLOOR)

    def grad(self, atoms: Tensor) -> Tensor:
        """The gradient of the log likelihood, shaped as the atoms.

        With f the wave's density, ∂β/∂μ = hβ − f(b) + f(a) exp(−h (b − a)), and ∂β/∂σ² is half of ∂²β/∂μ².
        """
        weight, sd, mean = atoms[0].exp(), (-0.5 * atoms[1]).exp(), atoms[2, ..., None]
        entering = roughly_still_there(self._opens, self._closes, mean, sd[..., None], self._hazard)
        mass = (weight[:, None] @ entering @ self.to_cells)[:, 0] + _FLOOR * weight.sum(1, True)
        by_cell = self.counts / mass - self.animals / mass.sum(1, True)
        by_entry = torch.bmm(self.to_cells, by_cell[..., None]) * self._powers
        score = (self._closes - mean).div_(sd[..., None])
        density = score.square().clamp_(max=300).mul_(-0.5).exp_()
        by_edge = torch.bmm(self._over_edges, by_entry[..., :2])
        level, first, second = torch.bmm(entering, by_entry).unbind(2)
        edge, edge_first = (torch.bmm(density, by_edge) * (_ONE_OVER_ROOT_TWO_PI / sd[..., None])).unbind(2)
        edge_slope = torch.bmm(density.mul_(score), by_edge[..., :1])[..., 0] * _ONE_OVER_ROOT_TWO_PI
        by_log_precision = torch.addcmul(edge_slope, edge_first - second, sd.square()).mul_(0.5)
        return torch.stack([level, by_log_precision, first - edge]).mul_(weight)


class AtomSurrogates:
    """Makes the surrogate for given values of the other parameters. It never depends on the atoms or on N."""

    def __init__(self, model: Model, part: GammaProcessArrival) -> None:
        calendar, counts = model.calendar, model.histories.first_captures
        self._model, self._part, self._typical = model, part, TypicalAnimals(model)
        self._counted = np.isfinite(calendar.unmarked).any()
        counts = np.column_stack([counts, np.nan_to_num(calendar.unmarked)]) if self._counted else counts
        self._counts = calendar.tensor(counts)
        # In steps of what the data allow an atom by itself, which shrink as 1/√n.
        self._ridge_length = int(np.clip(np.sqrt(counts.sum(1).max()) / 5 + 4, 4, _LONGEST_RIDGE))
        self._has_count = calendar.tensor(np.isfinite(calendar.unmarked))[:, None]
        self._edges = (torch.stack([part.opens, part.closes])[:, 0, :, 0, :, 0] - part.centre) / part.unit
        self._interval = calendar.tensor(calendar.interval_before)[:, None]
        self._not_before = calendar.tensor(np.triu(np.ones((calendar.occasions,) * 2)))
        self._within = calendar.tensor(calendar.within)[:, :, None]

    def __call__(self, values: Values, power: Tensor | float = 1.0) -> AtomSurrogate:
        """The surrogate is raised to `power`, (chain, 1, 1)."""
        typical, chains = self._typical(values), len(next(iter(values.values())))
        hazard, weight = self._part.hazards(typical.log_survival[..., None])[:, :, :, :-1, 0], typical.log_weight.exp()
        if hazard.shape[2] > 1:
            # One hazard stands for all. Each animal's share is corrected as if arrivals were even over an interval.
            outlasting = _outlasting(hazard * self._interval)
            among_entrants = (typical.log_weight + outlasting.log()).softmax(2)
            hazard = (among_entrants * hazard).sum(2, keepdim=True)
            weight = weight * outlasting / _outlasting(hazard * self._interval)
        unseen, noticed = typical.log_unseen_since_start, [typical.logit.sigmoid()]
        if self._counted:
            noticed.append(self._model.detection.counted(values, typical.covariates)[..., 0] * self._has_count)
        lasting = (unseen[..., None, :] - unseen[..., None]).clamp(-300, 0).exp() * weight[..., None]
        cells = [(lasting * each[..., None, :]).sum(2) * self._not_before * self._within for each in noticed]
        to_cells = torch.cat(torch.broadcast_tensors(*cells), 3)

        def rows(by_season: Tensor) -> Tensor:
            return by_season.expand(chains, -1, -1, -1).flatten(0, 1)

        edges = self._edges.repeat(1, chains, 1)[:, :, None]
        hazard = hazard * self._part.unit[:, None]
        counts = rows((self._counts * power)[..., None])[..., 0]
        return AtomSurrogate(edges, rows(hazard), rows(to_cells), counts, self._ridge_length)


def _outlasting(scaled_hazard: Tensor) -> Tensor:
    return -(-scaled_hazard).expm1() / scaled_hazard
