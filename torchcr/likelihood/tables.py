"""The forward and backward recursions, for every profile and every node of the changing covariate."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcr.design.grid import Grid
from torchcr.design.sites import Values
from torchcr.likelihood.profiles import Profiles
from torchcr.model.model import JUST_SEEN, MARKED, UNMARKED, Model, Rates
from torchcr.model.part import LOG_ZERO
from torchcr.ops.gaussian import normal_log_density, normal_on_nodes
from torchcr.ops.kernels import Kernels
from torchcr.ops.precision import SMALLEST, lowered
from torchcr.ops.scan import scan

_LARGEST_TILT = 40.0  # as a logarithm, which single precision can hold


class Recurrence(NamedTuple):
    """The forward pass and the time-reversed backward pass, side by side so that one loop runs both."""

    source: Tensor  # (step, direction, chain, season, profile, node)
    decay: Tensor
    kernel: Kernels | None  # over (direction, chain, season or 1)

    def batched(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Kernels | None]:
        """As the scans take them. Seasons that share a kernel are rows of one product."""
        kernel = self.kernel and Kernels(lowered(self.kernel.distinct, dtype), self.kernel.kind.flatten(1))
        shape = (len(self.source), kernel.kind.shape[1] if kernel else 1, -1, self.source.shape[-1])
        return lowered(self.source, dtype).reshape(shape), lowered(self.decay, dtype).reshape(shape), kernel


class Tilts(NamedTuple):
    """Where constant covariates shift the changing one, a profile's own kernel is diag(before) · kernel · diag(after).

    All profiles then still share one matrix. Each is (chain, season, profile, occasion, node), and belongs to the step
    that leaves the occasion or to the one that reaches it. The recurrence's results lack their last factor: `after` in
    the forward pass, and `before` in the backward one.
    """

    shift: Tensor  # from the profile's grid, (chain, season, profile)
    before: Tensor  # on leaving
    after: Tensor  # on reaching


class Tables(NamedTuple):
    """Unless it says otherwise, each broadcasts over (chain, season, profile, occasion, node)."""

    traits: dict[str, Tensor]  # (chain, season, profile)
    log_weight: Tensor  # (chain, season, profile)
    rates: Rates
    log_caught: dict[int, Tensor]  # by detection state
    log_missed: dict[int, Tensor]
    entry: Tensor  # β times the covariate's mass on arrival
    survival: Tensor
    leaving: Tensor  # 1 - s
    unmarked: Tensor  # λ: present, and not caught before
    log_first: Tensor  # log λ as a density of the covariate
    vanishing: Tensor  # χ: never seen after a detection
    kernel: Kernels | None  # over (chain, season or 1)
    tilts: Tilts | None
    recurrence: Recurrence
    scanned: Tensor  # its result, as the scan gives it


class Tabulator:
    """Makes the `Tables`, scanning in `dtype`. They have so many `occasions`, after which every animal leaves."""

    def __init__(
        self, model: Model, profiles: Profiles, grid: Grid | None, occasions: int, dtype: torch.dtype = torch.float64
    ) -> None:
        self.dtype = dtype
        self.model, self.profiles, self.grid, self.occasions = model, profiles, grid, occasions
        calendar = model.calendar
        self._all_leave = calendar.tensor([0.0] * (occasions - 1) + [LOG_ZERO])[:, None]
        intervals = calendar.interval[:, : occasions - 1]
        distinct, index = np.unique(intervals, return_inverse=True)
        self.equal_intervals = len(distinct) == 1
        self._distinct = calendar.tensor(distinct).reshape(1, 1, -1, 1, 1)
        index = index.reshape(intervals.shape)
        if model.changing and model.changing[0].season_axes:
            index = index + len(distinct) * np.arange(calendar.seasons)[:, None]
        elif (index == index[0]).all():
            index = index[:1]
        self._interval_index = calendar.tensor(index.T[:1] if self.equal_intervals else index.T)
        self.nodes = calendar.tensor(grid.nodes if grid else [0.0])
        self._offset = calendar.tensor(profiles.offset)[None]
        self.on_nodes = {covariate.name: self.nodes + self._offset[..., None, None] for covariate in model.changing}
        self._design = model.changing[0].design(profiles.traits) if grid else None
        self._steps = calendar.by_occasion(intervals[:, :1] if self.equal_intervals else intervals)

    def __call__(self, values: Values) -> Tables:
        model, state = self.model, self.model.table_of_state
        traits, log_weight = self.profiles.evaluate(values)
        rates = model.rates(values, traits, self.on_nodes)
        logits = model.detection_logits(values, rates.covariates)
        if self.occasions < model.calendar.occasions:
            logits = {table: self._cut(logit) for table, logit in logits.items()}
            rates = Rates(rates.covariates, self._cut(rates.log_entry), self._cut(rates.log_survival) + self._all_leave)
        log_missed = {table: logsigmoid(-logit) for table, logit in logits.items()}
        log_caught = {table: log_missed[table] + logit for table, logit in logits.items()}
        missed = {table: log_chance.exp() for table, log_chance in log_missed.items()}
        survival, leaving = rates.log_survival.exp(), -rates.log_survival.expm1()
        entry, kernel = rates.log_entry.exp(), self.kernel(values)
        tilts = self._tilts(values, kernel) if kernel and self._design is not None else None
        if self.grid:
            mean, variance = (self._cut(each[:, :, None, :, None]) for each in model.changing[0].on_arrival(values))
            mean = mean + tilts.shift[..., None, None] if tilts else mean
            entry = entry * normal_on_nodes(self.nodes, mean, variance)

        calendar, chains = model.calendar, len(next(iter(values.values())))
        shape = (chains, calendar.seasons, self.profiles.size, self.occasions, len(self.nodes))
        staying = missed[UNMARKED] * survival
        staying_marked = staying if state[MARKED] == UNMARKED else missed[MARKED] * survival
        sources, decays = (entry * staying, missed[state[MARKED]] * leaving), (staying, staying_marked)
        if tilts:
            sources, both = (sources[0] * tilts.before, sources[1] * tilts.after), tilts.before * tilts.after
            decays = (staying * both, staying_marked * both)
        recurrence = Recurrence(
            _side_by_side(*sources, shape), _side_by_side(*decays, shape), kernel and kernel.both_ways()
        )
        scanned = scan(*recurrence.batched(self.dtype)).double()
        carried, unseen_later = scanned.view(recurrence.source.shape).movedim(0, 4).unbind()
        carried, moving_on = (carried * tilts.after, survival * tilts.before) if tilts else (carried, survival)
        unmarked = entry.expand(shape) if model.from_marking else entry + carried
        vanishing = torch.addcmul(leaving, moving_on, unseen_later.flip(3))
        if state[JUST_SEEN] == JUST_SEEN:
            following = (missed[JUST_SEEN] * (vanishing * tilts.after if tilts else vanishing))[:, :, :, 1:]
            if kernel is not None:
                following = (following.movedim(3, 0) @ kernel.distinct[kernel.kind].mT).movedim(0, 3)
            vanishing = leaving + moving_on * torch.nn.functional.pad(following, (0, 0, 0, 1))

        log_first = (unmarked + SMALLEST).log()
        if self.grid:
            # Where nobody was there before, the density is known exactly, however narrow it is beside the grid.
            exact = self.occasions if model.from_marking else 1
            density = normal_log_density(self.nodes, mean[:, :, :, :exact], variance[:, :, :, :exact])
            opening = (rates.log_entry[:, :, :, :exact] + density).expand(*shape[:3], -1, -1)
            log_first = torch.cat([opening, log_first[:, :, :, exact:] - np.log(self.grid.spacing)], 3)
        return Tables(
            traits, log_weight, rates, log_caught, log_missed, entry, survival, leaving,
            unmarked, log_first, vanishing, kernel, tilts, recurrence, scanned,
        )  # fmt: skip

    def kernel(self, values: Values) -> Kernels | None:
        """The chance of moving from node to node over each interval."""
        if not self.grid:
            return None
        start = self.nodes.reshape(1, 1, 1, -1, 1)
        distinct = normal_on_nodes(self.nodes, *self.model.changing[0].step(values, start, self._distinct))
        first_of_chain = torch.arange(len(distinct), device=distinct.device) * distinct.shape[1:3].numel()
        return Kernels(distinct.flatten(0, 2), self._interval_index[:, None] + first_of_chain[:, None])

    def population_sum(self, tables: Tables, table: Tensor) -> Tensor:
        """The mean of a table over all N animals, (chain, season, occasion)."""
        population = self.profiles.population
        weights = tables.log_weight[:, :, :population, None].exp()
        return (table[:, :, :population].sum(4) * weights).sum(2)

    def ever_seen(self, tables: Tables) -> Tensor:
        """p* = Σ_t λ_t p_t, (chain, season)."""
        return self.population_sum(tables, tables.unmarked * tables.log_caught[UNMARKED].exp()).sum(2)

    def _tilts(self, values: Values, kernel: Kernels) -> Tilts:
        """Each grid already lies where the data put its profile, so the shifts that are left are small."""
        covariate, nodes = self.model.changing[0], self.nodes - self.nodes[len(self.nodes) // 2]
        shift = covariate.shift(values, self._design) - self._offset
        exponent = shift[..., None, None] * covariate.tilt(values, self._steps) * nodes
        after = exponent.clamp(-_LARGEST_TILT, _LARGEST_TILT).exp()
        before = (after.movedim(3, 0) @ kernel.distinct[kernel.kind].mT).movedim(0, 3).reciprocal()
        # No step reaches the first occasion or leaves the last, so any factors serve there.
        steps = (-1, -1, -1, self.occasions - 1, -1)
        before, after = before.expand(steps), after.expand(steps)
        return Tilts(shift, torch.cat([before, before[:, :, :, -1:]], 3), torch.cat([after[:, :, :, :1], after], 3))

    def _cut(self, table: Tensor) -> Tensor:
        return table[:, :, :, : self.occasions]


def _side_by_side(forward: Tensor, backward: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.stack([forward.expand(shape).movedim(3, 0), backward.flip(3).expand(shape).movedim(3, 0)], 1)
