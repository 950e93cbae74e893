"""The changing covariate at a first or last detection where it went unmeasured."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcr.design.histories import ranges
from torchcr.design.sites import Values
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.segments import cut_segments
from torchcr.likelihood.sufficient_statistics import Contributions, detection_state
from torchcr.likelihood.tables import Tables
from torchcr.ops.gaussian import normal_log_density, normal_on_nodes
from torchcr.ops.kernels import Kernels
from torchcr.ops.precision import SMALLEST
from torchcr.ops.random import categorical


class _Subset(NamedTuple):
    """Some of the stretches, their cells, and how many of them are open at each step."""

    stretches: Tensor
    cells: Tensor
    open: list[int]


class UnmeasuredEnds:
    """Only the stretch from such an end to the nearest measurement says anything of it.

    The stretches lie longest first, so that those still open at a step are the first so many. Their occasions are
    cells, step after step. Tensors here are (stretch or cell, chain, node).
    """

    def __init__(self, likelihood: Likelihood, animals: np.ndarray) -> None:
        model, profiles = likelihood.model, likelihood.profiles
        histories, calendar, tensor = model.histories, model.calendar, model.calendar.tensor
        self._covariate, self._nodes = model.latent, likelihood.tabulator.nodes
        stretches = cut_segments(model, Contributions(animals, animals, animals, animals, 0.0 * animals))
        stretches = stretches[stretches["start_x"].isna() | stretches["end_x"].isna()]
        stretches = stretches.assign(length=stretches["exit"] - stretches["entry"] + stretches["end_x"].isna())
        stretches = stretches.sort_values("length", ascending=False, kind="stable")
        animal, season, entry, length, start_x, end_x = (
            stretches[name].to_numpy() for name in ("animal", "season", "entry", "length", "start_x", "end_x")
        )
        still_open = (length[:, None] > np.arange(length[0])).sum(0)
        step, row = ranges(np.zeros_like(still_open), still_open)

        def subset(own: np.ndarray) -> _Subset:
            stretches, cells = (tensor(np.flatnonzero(x)) for x in (own, own[row]))
            return _Subset(stretches, cells, np.bincount(step[own[row]], minlength=1).tolist())

        self._starts, self._ends = subset(np.isnan(start_x)), subset(np.isnan(end_x))
        occasion, final = entry[row] + step, entry + length - 1
        self._season, self._place = tensor(season), tensor(animal - (histories.seen.cumsum() - histories.seen)[season])
        self._row, self._occasion = tensor(row), tensor(occasion)
        self._last_cell = tensor(np.flatnonzero(occasion == final[row])[np.argsort(row[occasion == final[row]])])
        detected, self._lost = histories.detection(animal[row], occasion) >= 0, tensor(histories.lost[animal])
        state = detection_state(model, animal[row], occasion)
        self._events = {
            (table, caught): tensor((state == table) & (detected == caught))[:, None, None]
            for table in set(model.table_of_state)
            for caught in (False, True)
        }
        self._start_x, self._end_x = tensor(start_x), tensor(end_x)
        self._intervals = tensor(calendar.interval[season, np.stack([(entry - 1).clip(0), final])])
        self._option_profile, self._option_weight = tensor(profiles.option_profile), tensor(profiles.option_weight)
        self._option_offset, size = tensor(profiles.option_offset), len(self._nodes)
        self.numbers_per_chain = len(row) * size * (size + 8 * self._option_profile.shape[1])

    def __call__(self, values: Values, tables: Tables, option: Tensor, generator: torch.Generator) -> Tensor:
        """Each animal's node at its first and last detection, (2, chain, season, animal); zero where measured."""
        assert tables.kernel is not None
        shape, count = tables.backward.shape, len(self._season)
        chain, season = torch.arange(shape[0], device=option.device)[:, None], self._season[self._row]
        options = option[:, season, self._place[self._row]].T
        profile, weight = self._option_profile[options], self._option_weight[options][..., None]

        def read(log_table: Tensor, cells: Tensor | slice = slice(None)) -> Tensor:
            at = (chain, season[cells, None, None], profile[cells], self._occasion[cells, None, None])
            return (log_table.expand(shape)[at] * weight[cells]).sum(2)

        log_survival = read(tables.rates.log_survival)
        log_event = torch.zeros_like(log_survival[..., :1])
        for (table, caught), applies in self._events.items():
            if (log_chance := (tables.log_caught if caught else tables.log_missed)[table]).shape[-1] > 1:
                log_event = log_event + read(log_chance) * applies
        shift, offset = log_event.new_zeros(1, 1), self._option_offset[options[:count]]
        moving_on = log_survival
        if tables.tilts:
            shift = read(tables.tilts.shift[..., None, None], slice(count))[..., 0]
            moving_on = log_survival + read(tables.tilts.before.log())
            log_event = log_event + pad(read(tables.tilts.after.log(), slice(count, None)), (0, 0, 0, 0, count, 0))
        event, survival = (x.softmax(2) for x in (log_event, moving_on))
        kind = tables.kernel.kind.expand(shape[3] - 1, -1, shape[1]).mT[self._occasion.clamp(max=shape[3] - 2), season]

        def steps(subset: _Subset, kernels: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
            """For each: survival, the kernels, and the events that follow."""
            events, survivals, kinds = (x[subset.cells].split(subset.open) for x in (event, survival, kind))
            return [
                (survivals[step][:n], Kernels(kernels, kinds[step][None, :n]).at(0), events[step + 1])
                for step, n in enumerate(subset.open[1:])
            ]

        start_unknown, end_unknown = self._start_x.isnan(), self._end_x.isnan()
        opening, reaching = self._measured_sides(values, shape[1], offset.T[..., None], shift.T[..., None])
        backward = read((tables.backward + SMALLEST).log(), self._last_cell) * ~self._lost[:, None, None]
        closing = torch.where(end_unknown[:, None, None], backward, log_survival[self._last_cell] + reaching)

        ends, own = option.new_zeros(count, 2, shape[0]), self._starts.stretches
        later = closing[own].softmax(2)
        for staying, kernels, following in reversed(steps(self._starts, tables.kernel.distinct)):
            later[: len(staying)] = _normalised(_times(kernels, later[: len(staying)] * following) * staying)
        ends[own, 0] = categorical(read((tables.forward + SMALLEST).log(), own) + (later * event[own]).log(), generator)

        own, drawn = self._ends.stretches, torch.zeros_like(opening).scatter_(2, ends[:, 0, :, None], 1.0)
        earlier = torch.where(start_unknown[:, None, None], drawn, opening * event[:count])[own]
        for staying, kernels, following in steps(self._ends, tables.kernel.distinct.mT.contiguous()):
            earlier[: len(staying)] = _normalised(_times(kernels, earlier[: len(staying)] * staying) * following)
        ends[own, 1] = categorical(earlier.log() + closing[own], generator)

        nodes = ends.new_zeros(*option.shape[1:], 2, shape[0])
        return nodes.index_put_((self._season, self._place), ends, accumulate=True).permute(2, 3, 0, 1)

    def _measured_sides(self, values: Values, seasons: int, offset: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
        """The masses one step after the opening measurement, and the log density of reaching the closing one.

        A stretch's grid lies at `offset`, and its process at `shift` from that; both are (chain, stretch, 1).
        """
        covariate, season = self._covariate, self._season
        start_x, end_x = ((x[None, :, None] - offset - shift).nan_to_num(0.0) for x in (self._start_x, self._end_x))
        before, after = self._intervals[:, None, :, None]
        own = {site.name: values[site.name].expand(-1, seasons)[:, season] for site in covariate.sites}
        mean, variance = covariate.step(own, start_x, before)
        opening = normal_on_nodes(self._nodes, mean + shift, variance)
        reaching = normal_log_density(end_x, *covariate.step(own, self._nodes - shift, after))
        return opening.transpose(0, 1), reaching.transpose(0, 1)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors[..., None, :] @ matrices.mT)[..., 0, :]


def _normalised(masses: Tensor) -> Tensor:
    return masses / masses.sum(-1, keepdim=True)
