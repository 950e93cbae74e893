"""The forward and backward recursions, for every profile and every node of the latent state."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchcr.design.grid import Grid
from torchcr.design.sites import Values
from torchcr.likelihood.latent_state import ChainState, GridState, LatentState, Tilts
from torchcr.likelihood.linked.chain import ChainTables, SeasonChain
from torchcr.likelihood.profiles import Profiles
from torchcr.model.model import JUST_SEEN, MARKED, UNMARKED, Model, Rates
from torchcr.model.part import LOG_ZERO
from torchcr.ops.kernels import Kernels
from torchcr.ops.precision import lowered
from torchcr.ops.scan import scan


class Recurrence(NamedTuple):
    """The forward pass and the time-reversed backward pass, side by side so that one loop runs both."""

    source: Tensor  # (step, direction, chain, season, profile, node)
    decay: Tensor
    kernel: Kernels | None  # over (direction, chain, season or 1), or (direction, chain, season, profile)

    def batched(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Kernels | None]:
        """As the scans take them. Seasons that share a kernel are rows of one product."""
        kernel = self.kernel and Kernels(lowered(self.kernel.distinct, dtype), self.kernel.kind.flatten(1))
        shape = (len(self.source), kernel.kind.shape[1] if kernel else 1, -1, self.source.shape[-1])
        return lowered(self.source, dtype).reshape(shape), lowered(self.decay, dtype).reshape(shape), kernel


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
    forward: Tensor  # λ: present, and not caught before
    log_first: Tensor  # log λ as a density of the covariate
    backward: Tensor  # χ: never seen after a detection
    kernel: Kernels | None  # over (chain, season or 1), or (chain, season, profile)
    tilts: Tilts | None
    recurrence: Recurrence
    scanned: Tensor  # its result, as the scan gives it
    between: ChainTables | None = None  # in a robust design, where `log_weight` is then among those that attend


class Tabulator:
    """Makes the `Tables`, scanning in `dtype`. They have so many `occasions`, after which every animal leaves."""

    def __init__(
        self, model: Model, profiles: Profiles, grid: Grid | None, occasions: int, dtype: torch.dtype = torch.float64
    ) -> None:
        self.dtype = dtype
        self.model, self.profiles, self.grid, self.occasions = model, profiles, grid, occasions
        calendar = model.calendar
        self._all_leave = calendar.tensor([0.0] * (occasions - 1) + [LOG_ZERO])[:, None]
        self.state = GridState(model, profiles, grid, occasions) if grid else LatentState(model)
        if model.chain:
            self.state = ChainState(model, profiles, occasions)
        self.nodes = self.state.nodes
        self.season_chain = SeasonChain(profiles) if model.between else None

    def __call__(self, values: Values) -> Tables:
        model, state = self.model, self.model.table_of_state
        traits, log_weight = self.profiles.evaluate(values)
        rates = model.rates(values, traits, self.state.on_nodes)
        logits = model.detection_logits(values, rates.covariates)
        if self.occasions < model.calendar.occasions:
            logits = {table: self._cut(logit) for table, logit in logits.items()}
            rates = Rates(rates.covariates, self._cut(rates.log_entry), self._cut(rates.log_survival) + self._all_leave)
        log_missed = {table: logsigmoid(-logit) for table, logit in logits.items()}
        log_caught = {table: log_missed[table] + logit for table, logit in logits.items()}
        missed = {table: log_chance.exp() for table, log_chance in log_missed.items()}
        survival, leaving = rates.log_survival.exp(), -rates.log_survival.expm1()
        kernel = self.state.transition(values)
        tilts = self.state.tilts(values, kernel)
        entry = self.state.initial(values, rates.log_entry.exp(), tilts)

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
        forward = entry.expand(shape) if model.given_first_capture else entry + carried
        backward = torch.addcmul(leaving, moving_on, unseen_later.flip(3))
        if state[JUST_SEEN] == JUST_SEEN:
            following = (missed[JUST_SEEN] * (backward * tilts.after if tilts else backward))[:, :, :, 1:]
            if kernel is not None:
                rows = following.movedim(3, 0)
                rows = rows[..., None, :] if kernel.kind.ndim == 4 else rows
                following = (rows @ kernel.distinct[kernel.kind].mT).flatten(3, -2).movedim(0, 3)
            backward = leaving + moving_on * torch.nn.functional.pad(following, (0, 0, 0, 1))

        log_first = self.state.log_first(values, forward, rates.log_entry, tilts)
        between = None
        if self.season_chain:
            outcomes = log_caught[UNMARKED].exp(), missed[UNMARKED] * leaving
            between = self.season_chain(values, *((forward * outcome).sum((3, 4)) for outcome in outcomes))
            log_weight = self.season_chain.log_attending(between)
        return Tables(
            traits, log_weight, rates, log_caught, log_missed, entry, survival, leaving,
            forward, log_first, backward, kernel, tilts, recurrence, scanned, between,
        )  # fmt: skip

    def population_sum(self, tables: Tables, table: Tensor) -> Tensor:
        """The mean of a table over all N animals, (chain, season, occasion)."""
        population = self.profiles.population
        weights = tables.log_weight[:, :, :population, None].exp()
        return (table[:, :, :population].sum(4) * weights).sum(2)

    def ever_seen(self, tables: Tables) -> Tensor:
        """p* = Σ_t λ_t p_t, (chain, season)."""
        return self.population_sum(tables, tables.forward * tables.log_caught[UNMARKED].exp()).sum(2)

    def counted(self, values: Values, tables: Tables) -> Tensor:
        """ζ: the share of N that is present, unmarked and counted, (chain, season, occasion)."""
        return self.population_sum(
            tables, tables.forward * self.model.detection.counted(values, tables.rates.covariates)
        )

    def _cut(self, table: Tensor) -> Tensor:
        return table[:, :, :, : self.occasions]


def _side_by_side(forward: Tensor, backward: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.stack([forward.expand(shape).movedim(3, 0), backward.flip(3).expand(shape).movedim(3, 0)], 1)
