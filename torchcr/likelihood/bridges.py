"""The probability of each stretch of a history over which the changing covariate went unmeasured."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcr.design.histories import by_season
from torchcr.design.sites import Values
from torchcr.likelihood.latent_state import GridState
from torchcr.likelihood.segments import cut_segments, share_rows
from torchcr.likelihood.sufficient_statistics import Contributions, SufficientStatistics, detection_state
from torchcr.likelihood.tables import Tables, Tabulator
from torchcr.model.model import Model
from torchcr.ops.gaussian import normal_on_nodes
from torchcr.ops.kernels import Kernels
from torchcr.ops.precision import SMALLEST, flushed, lowered

_WORTH_DROPPING = 0.8  # finished rows are carried along until dropping them saves a fifth of the work


class _Step(NamedTuple):
    opened: int  # rows added to each season
    read: Tensor | None  # which of the (season, row) places to read
    kept: Tensor | None  # the places that go on, where some are dropped
    factor: Tensor | None  # each place's row of the table of factors, where they differ


class Bridges:
    """One scan carries every open stretch as a row: v ← (v ⊙ s ⊙ chance of what was detected) @ kernel."""

    def __init__(self, model: Model, tabulator: Tabulator, contributions: Contributions, example: Tables) -> None:
        assert tabulator.grid and isinstance(tabulator.state, GridState)
        self.model, self.grid, self.nodes = model, tabulator.grid, tabulator.nodes
        self._profiles, self._occasions, calendar = tabulator.profiles.size, tabulator.occasions, model.calendar
        self._dtype = tabulator.dtype
        self._survival_on_grid = example.survival.shape[-1] > 1
        self._detection_on_grid = any(table.shape[-1] > 1 for table in example.log_missed.values())
        survival = model.predictors.get("survival")
        by_occasion = survival is not None and (
            survival.varies_by_occasion or not model.individuals.by_arrival.isdisjoint(survival.individual)
        )
        self._homogeneous = (
            tabulator.state.equal_intervals
            and not self._detection_on_grid
            and not (self._survival_on_grid and by_occasion)
        )
        # Each table of chances missed is followed by its chances caught; the last entry is certainty.
        self._states = [state for state, table in example.log_missed.items() if table.shape[-1] > 1]
        self._certain = 2 * len(self._states)
        segments = cut_segments(model, contributions)
        self.empty = segments.empty
        if self.empty:
            return
        # Only an option that its measurements all but rule out can lie off the grid.
        segments[["start_x", "end_x"]] = segments[["start_x", "end_x"]].clip(self.grid.low, self.grid.high)
        self._segments, rows = share_rows(segments, self.grid, self._homogeneous, self._detection_on_grid)
        self._read_places = self._segments.groupby(["read", "row"]).ngroup().to_numpy()
        self._plan(rows)

        ends = self._segments.assign(place=self._read_places)[self._segments["end_x"].isna()]
        ends = ends.assign(lost=model.histories.lost[ends["animal"]], event=self._event(ends["animal"], ends["exit"]))
        groups = ends.groupby(["place", "exit", "lost", "event"])
        self._end_of_segment, distinct = groups.ngroup(), groups.head(1)
        distinct = distinct.iloc[np.argsort(self._end_of_segment[distinct.index].to_numpy())]
        self._end_place, self._end_cell = calendar.tensor(distinct["place"]), self._cells(distinct, "exit")
        self._end_lost, self._end_event = calendar.tensor(distinct["lost"])[:, None], calendar.tensor(distinct["event"])

    def sections(self, values: Values, tables: Tables) -> dict[str, Tensor]:
        """Log densities of ending at each node, and log probabilities of the stretches that end unmeasured."""
        assert tables.kernel is not None
        shape = tables.backward.shape
        events = [table[state].exp() for state in self._states for table in (tables.log_missed, tables.log_caught)]
        events = [*events, tables.survival.new_ones(())]
        after = None
        if tables.tilts:
            after = self._by_step(torch.cat([tables.tilts.after.expand(shape)[:, :, :, 1:]] * len(events), 2))
        openings = self._openings(values, tables)
        masses = self._scan(openings, tables.kernel, self._factors(tables, events), after)
        if self._dtype != masses.dtype:  # one step's density has tails too thin for single precision
            masses = masses.index_copy(1, self._first_reads, openings.flatten(1, 2).index_select(1, self._first_rows))
        sections = {"bridge": (masses + SMALLEST).log() - np.log(self.grid.spacing)}
        if len(self._end_place):
            after = torch.where(self._end_lost, 1.0, tables.backward.flatten(1, 3).index_select(1, self._end_cell))
            if self._detection_on_grid:
                every = torch.stack([event.expand(shape) for event in events], 1).flatten(2, 4)
                after = after * every[:, self._end_event, self._end_cell]
            sections["bridge end"] = ((masses.index_select(1, self._end_place) * after).sum(2) + SMALLEST).log()
        return sections

    def statistics(self) -> Iterator[SufficientStatistics]:
        segments = self._segments
        measured = segments["end_x"].notna().to_numpy()
        option, weight = segments["option"].to_numpy(), segments["weight"].to_numpy()
        node, share = self.grid.stencil(segments["end_x"].to_numpy()[measured])
        index = self._read_places[measured, None] * self.grid.size + node
        yield SufficientStatistics(
            "bridge", option[measured].repeat(node.shape[1]), index.ravel(), (weight[measured, None] * share).ravel()
        )
        if not measured.all():
            yield SufficientStatistics(
                "bridge end", option[~measured], self._end_of_segment.to_numpy(), weight[~measured]
            )

    def _scan(self, openings: Tensor, kernel: Kernels, factor: Tensor | None, after: Tensor | None) -> Tensor:
        """The rows' masses at each step on which they are read, (chain, read, node). `after` follows the kernel."""
        chains, seasons, _, nodes = openings.shape
        dtype = self._dtype
        factors = () if factor is None else lowered(factor, dtype).unbind()
        afters = () if after is None else lowered(after, dtype).unbind()
        matrices = lowered(kernel.distinct, dtype)[kernel.kind[: len(self._steps)].expand(-1, chains, seasons)]
        if factor is not None and self._steps[0].factor is None:  # every row shares it, so it joins the kernel
            steps = max(len(matrices), min(len(factor), len(self._steps) - 1))
            matrices = flushed(lowered(factor[:steps], dtype).mT * matrices[:steps])
        each_step = matrices.flatten(1, 2).unbind()
        opened = lowered(openings, dtype).flatten(0, 1).split([step.opened for step in self._steps], 1)
        carried, ended = opened[0], []
        for t, step in enumerate(self._steps):
            if t and step.opened:
                carried = torch.cat([carried, opened[t]], 1)
            places = carried if seasons == 1 else carried.view(chains, -1, nodes)
            if step.read is not None:
                ended.append(places.index_select(1, step.read))
            if t == len(self._steps) - 1:
                break
            if step.kept is not None:
                carried = places.index_select(1, step.kept).view(chains * seasons, -1, nodes)
            carried = torch.bmm(_times(carried, factors, t, step.factor), each_step[min(t, len(each_step) - 1)])
            carried = _times(carried, afters, t, step.factor)
        return torch.cat(ended, 1).double()

    def _factors(self, tables: Tables, events: list[Tensor]) -> Tensor | None:
        """What each step multiplies by: (step or 1, chain, season, event × profile, node)."""
        factor = tables.survival if self._survival_on_grid else None
        if tables.tilts:
            factor = tables.tilts.before if factor is None else factor * tables.tilts.before
        if self._detection_on_grid or (factor is not None and self._factor_by_row):
            shape = tables.backward.shape
            factor = torch.cat([(event if factor is None else event * factor).expand(shape) for event in events], 2)
        return None if factor is None else self._by_step(factor)

    def _by_step(self, table: Tensor) -> Tensor:
        return table[:, :, :, : 1 if self._homogeneous else None].movedim(3, 0)

    def _openings(self, values: Values, tables: Tables) -> Tensor:
        """Each row's masses on its first step, (chain, season, row, node): one step on from a measurement, or λ."""
        shift = tables.tilts.shift.take_along_dim(self._start_profile, 2)[..., None] if tables.tilts else 0.0
        mean, variance = self.model.latent.step(values, self._start_x - shift, self._start_interval)
        masses = normal_on_nodes(self.nodes, mean + shift, variance)
        if not len(self._unmeasured_place):
            return masses
        unmarked = tables.forward.flatten(1, 3).index_select(1, self._unmeasured_cell)
        return masses.flatten(1, 2).index_copy(1, self._unmeasured_place, unmarked).view(masses.shape)

    def _cells(self, frame: pd.DataFrame, occasion: str) -> Tensor:
        cells = (frame["season"] * self._profiles + frame["profile"]) * self._occasions + frame[occasion]
        return self.model.calendar.tensor(cells.to_numpy(dtype=np.int64))

    def _event(self, animal: pd.Series | np.ndarray, occasion: pd.Series | np.ndarray) -> np.ndarray:
        """Which chance, of those that depend on the covariate, applies to what each animal did on the occasion."""
        model, animal, occasion = self.model, np.asarray(animal), np.asarray(occasion)
        slot = np.array([2 * self._states.index(state) if state in self._states else -1 for state in range(3)])
        missed = slot[detection_state(model, animal, occasion)]
        return np.where(missed >= 0, missed + (model.histories.detection(animal, occasion) >= 0), self._certain)

    def _plan(self, rows: pd.DataFrame) -> None:
        """Lay the rows out by season, and note at each step which of them open, are read and are dropped."""
        calendar, tensor = self.model.calendar, self.model.calendar.tensor
        season, opens, closes, animal, profile = (
            rows[name].to_numpy() for name in ("season", "step", "read", "animal", "profile")
        )
        statistics = self._segments.groupby("read")["row"].unique()
        places = np.zeros((calendar.seasons, 0), dtype=np.int64)
        self._steps, openings = [], []
        # With few rows open it costs less to multiply each by a step's factor than to multiply the kernel by it.
        is_sparse = not self._homogeneous and (closes - opens).sum() < self.grid.size * calendar.has_next.sum() / 2
        self._factor_by_row = self._detection_on_grid or self._profiles > 1 or is_sparse
        self.numbers = 0  # that one chain's gradient keeps in memory
        for t in range(closes.max() + 1):
            openings.append(by_season(np.flatnonzero(opens == t), season[opens == t], calendar.seasons))
            places = np.hstack([places, openings[-1]])
            self.numbers += 3 * places.size * self.grid.size
            place_of_row = np.zeros(len(rows) + 1, dtype=np.int64)
            place_of_row[places.ravel()] = np.arange(places.size)
            read = tensor(place_of_row[np.sort(statistics[t])]) if t in statistics.index else None
            going_on = np.flatnonzero((places >= 0) & (closes[places] > t))
            kept, factor = by_season(going_on, going_on // max(places.shape[1], 1), calendar.seasons), None
            drop = kept.shape[1] < _WORTH_DROPPING * places.shape[1]
            if drop:
                places = np.where(kept >= 0, places.ravel()[kept], -1)
            if self._factor_by_row:
                event = self._event(animal[places], np.full(places.shape, t))
                offset = np.arange(calendar.seasons)[:, None] * (self._certain + 1) + event
                factor = tensor((offset * self._profiles + profile[places]).ravel())
            self._steps.append(
                _Step(openings[-1].shape[1], read, tensor(kept.clip(0).ravel()) if drop else None, factor)
            )

        order = np.hstack(openings)
        step, row = self._segments[["read", "row"]].drop_duplicates().sort_values(["read", "row"]).to_numpy().T
        place_of_row[order.ravel()] = np.arange(order.size)
        on_opening = np.flatnonzero(opens[row] == step)
        self._first_reads, self._first_rows = tensor(on_opening), tensor(place_of_row[row[on_opening]])
        start_x, entry = rows["start_x"].to_numpy()[order], rows["entry"].to_numpy()[order]
        self._start_x = tensor(np.nan_to_num(start_x, nan=self.grid.low))[None, :, :, None]
        self._start_profile = tensor(profile[order])[None]
        self._start_interval = tensor(np.take_along_axis(calendar.interval, (entry - 1).clip(0), 1))[None, :, :, None]
        unmeasured = np.flatnonzero((order >= 0) & np.isnan(start_x))
        self._unmeasured_place = tensor(unmeasured)
        self._unmeasured_cell = self._cells(rows.iloc[order.ravel()[unmeasured]], "entry")


def _times(carried: Tensor, tables: tuple[Tensor, ...], step: int, row: Tensor | None) -> Tensor:
    """Each place times its row of the step's table, unless there is none or all places share it."""
    if not tables or row is None:
        return carried
    return carried * tables[min(step, len(tables) - 1)].flatten(1, 2).index_select(1, row).view(carried.shape)
