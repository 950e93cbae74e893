"""Pradel's growth, recruitment and seniority, and the gross number of animals, derived from a Jolly–Seber fit."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcr.design.formulas.fixed_cells import CERTAIN
from torchcr.design.formulas.predictor import Covariates
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Values
from torchcr.inference.memory import in_batches
from torchcr.likelihood.profiles import Profiles
from torchcr.likelihood.resolution import CannotCollapse, resolution_at
from torchcr.likelihood.tables import Tabulator
from torchcr.model.model import Model
from torchcr.model.part import LOG_ZERO
from torchcr.ops.scan import scan

_NUMBERS_AT_ONCE = 500_000


class Flows(NamedTuple):
    """Shares of N, (draw, season, occasion)."""

    arriving: Tensor
    staying: Tensor  # present on the occasion and on the one before
    entering: Tensor  # since the occasion before, whether or not they stayed until this one


def derived(model: Model, values: Values, reported: Mapping[str, Quantity]) -> tuple[list[Quantity], list[str]]:
    """Rows as (chain, draw, row), and notes. `values` has every draw, one chain after another.

    They are worked out once a run has ended, so no sweep and no stopping rule waits for them.
    """
    if "arrivals" not in reported:
        return [], []
    total, notes = reported["N"].draws, []
    try:
        flows = expected_flows(model, values)
    except CannotCollapse:
        flows = _drawn_flows(model, reported)
        notes.append("Growth, recruitment and seniority are those of the drawn populations, not their expectations.")
    gross = total * (flows.entering.sum(2).view(total.shape) if model.arrival.covers_everyone else 1)
    quantities = [Quantity("N_gross", gross, model.calendar.season_axes), *rates_of_change(model, flows)]
    return (
        [
            Quantity(
                f"derived_{each.name}" if each.name in reported else each.name,  # a covariate may have the name
                each.draws.where(each.draws.isfinite(), torch.nan).reshape(*total.shape[:2], -1),
                each.axes,
                prefix=each.name,
                headline=False,
                monitored=False,
            )
            for each in quantities
        ],
        notes,
    )


def rates_of_change(model: Model, flows: Flows) -> list[Quantity]:
    """For one unit of time: λ = present next / present now, f = λ − φ, and γ = φ / λ on the later occasion."""
    calendar = model.calendar
    present, power = flows.arriving + flows.staying, torch.from_numpy(1 / calendar.interval[:, :-1])
    growth, survival = ((later[..., 1:] / present[..., :-1]) ** power for later in (present, flows.staying))
    seniority = (flows.staying / present)[..., 1:] ** power
    cells = torch.from_numpy(calendar.has_next[:, :-1])
    after, before = (calendar.occasion_labels(np.roll(calendar.has_next, shift, 1)) for shift in (0, 1))
    return [
        Quantity("growth", growth[:, cells], (Axis("interval_after", after),)),
        Quantity("recruitment", (growth - survival)[:, cells], (Axis("interval_after", after),)),
        Quantity("seniority", seniority[:, cells], (Axis("interval_before", before),)),
    ]


def expected_flows(model: Model, values: Values) -> Flows:
    """The expected shares of N. As in Pradel's model, losses on capture are left out."""
    varies = any(model.predictors[role].individual for role in ("arrival", "survival") if role in model.predictors)
    flows, numbers = _over_profiles(model, values) if varies else _of_like_animals(model)
    batches = [flows(some) for some in in_batches(values, max(1, _NUMBERS_AT_ONCE // numbers))]
    return Flows(*(torch.cat(each).cpu() for each in zip(*batches, strict=True)))


def _of_like_animals(model: Model) -> tuple[Callable[[Values], Flows], int]:
    def flows(values: Values) -> Flows:
        log_survival = model.survival.log_survival(values, {})
        entry = model.arrival.log_shares(values, {}, log_survival).exp()
        entry, log_survival = (each[..., 0] for each in torch.broadcast_tensors(entry, log_survival))
        survival = log_survival.exp().movedim(3, 0)
        staying = scan(entry.movedim(3, 0) * survival, survival, None).movedim(0, 3)
        return Flows(*(each[:, :, 0] for each in (entry, staying, _entering(entry, log_survival))))

    return flows, model.calendar.within.size * max(1, model.atoms)


def _over_profiles(model: Model, values: Values) -> tuple[Callable[[Values], Flows], int]:
    """Where nobody is ever caught, the likelihood's forward pass over the unmarked animals counts all those present."""
    typical = {name: value.median(0, keepdim=True).values for name, value in values.items()}
    grid, profiles = resolution_at(model, typical, 0).grid, Profiles(model, 0)
    tabulator = Tabulator(_Undetected(model), profiles, grid, model.calendar.occasions)

    def flows(values: Values) -> Flows:
        tables = tabulator(values)
        entry, log_survival, present = torch.broadcast_tensors(tables.entry, tables.rates.log_survival, tables.forward)
        each = entry, (present - entry).clamp(min=0), _entering(entry, log_survival)
        return Flows(*(tabulator.population_sum(tables, table) for table in each))

    return flows, model.calendar.within.size * profiles.size * len(tabulator.nodes)


class _Undetected(Model):
    """A model's population, in a study that detects nothing."""

    def __init__(self, model: Model) -> None:
        vars(self).update(vars(model))

    def detection_logits(self, values: Values, covariates: Covariates) -> dict[int, Tensor]:
        return dict.fromkeys(self.table_of_state, self.space.start.new_full((1, 1, 1, 1, 1), LOG_ZERO))


def _entering(arriving: Tensor, log_survival: Tensor) -> Tensor:
    """Animals that enter evenly over an interval with survival s are still there at its end with (s − 1) / log s."""
    before = log_survival[:, :, :, :-1].clamp(max=-1e-300)
    ratio = torch.where(before > -CERTAIN * 0.999, before / before.expm1(), torch.inf)
    later = arriving[:, :, :, 1:]
    return torch.cat([arriving[:, :, :, :1], torch.where(later > 1e-15, later * ratio, 0.0)], 3)


def _drawn_flows(model: Model, reported: Mapping[str, Quantity]) -> Flows:
    """Where the population's covariates are too many to sum over."""
    within, total = torch.from_numpy(model.calendar.within), reported["N"].draws.flatten(0, 1)
    arriving, present = (total.new_zeros(len(total), *within.shape) for _ in range(2))
    for name, shares in (("arrivals", arriving), ("present", present)):
        shares[:, within] = reported[name].draws.flatten(0, 1)
        shares /= total[..., None]
    staying = present - arriving
    log_survival = (staying.roll(-1, 2).clamp(min=0.5 / total[..., None]) / present).nan_to_num(1, 1).log()
    return Flows(arriving, staying, _entering(arriving[:, :, None], log_survival[:, :, None])[:, :, 0])
