"""Moves of the arrival parameters on a cheap stand-in for the likelihood, accepted on the likelihood itself."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace, Values
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.kernels.additive import accepted_changes
from torchcr.inference.memory import in_batches
from torchcr.model.arrival.arrival import FormulaArrival
from torchcr.model.model import UNMARKED, Model
from torchcr.ops.precision import SMALLEST

_DAILY_EFFECTS = "arrival_effect[1|occasion]"


class ArrivalBlock:
    """The arrival parameters' part of a position."""

    def __init__(self, model: Model) -> None:
        assert isinstance(model.arrival, FormulaArrival)
        self.model, self.arrival = model, model.arrival
        names = [site.name for site in model.arrival.sites]
        self.space = ParameterSpace(model.arrival.sites, model.device)
        self.others = ParameterSpace([s for s in model.space.sites.values() if s.name not in names], model.device)
        start = model.space.slices[names[0]].start
        self._place = slice(start, start + self.space.size)
        first = model.histories.first_captures
        self.counts = model.calendar.tensor(np.column_stack([first, -first.sum(1)]))

    def split(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The arrival parameters' coordinates, and the others'."""
        place = self._place
        return position[..., place], torch.cat([position[..., : place.start], position[..., place.stop :]], -1)

    def join(self, arrivals: Tensor, others: Tensor) -> Tensor:
        start = self._place.start
        return torch.cat([others[:, :start], arrivals.expand(len(others), -1), others[:, start:]], 1)

    def stand_in(self, collapsed: Collapsed, others: Tensor, reference: Tensor) -> "StandIn":
        """The means q and p are taken at fixed `reference` arrivals, so that a move and its reverse share them."""
        model = self.model
        values = model.values_at(self.join(reference, others))
        means = torch.cat([self._means(collapsed, some) for some in in_batches(values, collapsed.batch)], 1)
        log_staying, caught = means[0].clamp(min=1e-30).log(), means[1]
        elapsed = log_staying.cumsum(2) - log_staying
        # Row a, column f. The floor keeps subnormal numbers out of the products.
        lingering = (elapsed[:, :, None] - elapsed[..., None]).clamp(-300, 0).exp().triu()
        return StandIn(self, torch.cat([lingering, lingering @ caught[..., None]], 3))

    @staticmethod
    def _means(collapsed: Collapsed, values: Values) -> Tensor:
        """q and p, (2, chain, season, occasion)."""
        tabulator = collapsed.likelihood.tabulator
        tables = tabulator(values)
        chances = (tables.log_missed[UNMARKED].exp() * tables.survival, tables.log_caught[UNMARKED].exp())
        sums = torch.stack([tabulator.population_sum(tables, tables.unmarked * chance) for chance in chances])
        return sums / (tabulator.population_sum(tables, tables.unmarked) + SMALLEST)


class StandIn:
    """It treats the unmarked animals present as alike, so that it needs only the first captures n_f:

    log L = Σ_f n_f log λ_f − n log Σ_f λ_f p_f,  with  λ_f = Σ_a β_a Π_{a ≤ t < f} q_t,

    where q_t is the mean chance of being missed and staying. Without individual covariates it is exact.
    `to_cells`, (chain, season, occasion, cell), takes β to each λ_f and then to their weighted sum.
    """

    def __init__(self, block: ArrivalBlock, to_cells: Tensor) -> None:
        self._block, self._to_cells = block, to_cells

    def __call__(self, arrivals: Tensor) -> Tensor:
        log_prior, values = self._block.space.log_prior(arrivals)
        mass = self._log_shares(values).exp() @ self._to_cells
        return log_prior + (mass + SMALLEST).log().flatten(1) @ self._block.counts.flatten()

    def swapped(self, arrivals: Tensor, generator: torch.Generator) -> Tensor:
        """Neighbouring occasions trade their shares, by a move that is reversible under the stand-in.

        The data may show a flock but not its day. Hamiltonian moves seldom cross between the two, since on the way
        both days must have a large effect.
        """
        space, calendar = self._block.space, self._block.model.calendar
        if _DAILY_EFFECTS not in space.sites:
            return arrivals
        site, values, within = space.sites[_DAILY_EFFECTS], space.constrain(arrivals), calendar.tensor(calendar.within)
        log_shares = self._log_shares(values)[:, :, 0]
        effects = torch.zeros_like(log_shares).masked_scatter(within, values[site.name])
        phase = torch.randint(2, (), generator=generator, device=arrivals.device)
        later = 2 * torch.arange(calendar.occasions // 2, device=arrivals.device) + phase + 1
        is_pair = later < within.sum(1, keepdim=True)
        later = later.clamp(max=calendar.occasions - 1)
        earlier = later - 1

        def gap(x: Tensor) -> Tensor:
            return x.index_select(2, later) - x.index_select(2, earlier)

        shift = gap(log_shares) * is_pair  # what the earlier one's effect gains, and the later one's loses
        log_ratio = shift * (gap(effects) - shift) / values[str(site.scale_site)][..., None].square()
        changes = (gap(log_shares.exp()) * is_pair)[..., None] * -gap(self._to_cells)
        mass, counts = log_shares[:, :, None].exp() @ self._to_cells, self._block.counts.repeat(len(arrivals), 1)
        mass, changes, log_ratio = (x.flatten(0, 1) for x in (mass, changes, log_ratio))
        shift = shift * accepted_changes(mass, changes, log_ratio, counts[..., None], generator).view_as(shift)
        effects = effects.index_add(2, earlier, shift).index_add(2, later, -shift)
        moved = arrivals.clone()
        moved[:, space.slices[site.name]] = effects[:, within] / site.unit
        return moved

    def _log_shares(self, values: Values) -> Tensor:
        """(chain, season, 1, occasion)"""
        self._block.arrival.complete(values)
        return self._block.arrival.log_shares(values, {})[..., 0]
