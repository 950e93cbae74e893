"""Each animal's arrival, departure and covariate path, by forward filtering and backward sampling."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.design.formulas.predictor import Covariates
from torchcr.design.sites import Values
from torchcr.likelihood.tables import Tabulator
from torchcr.model.model import Rates
from torchcr.ops.gaussian import normal_log_density, normal_on_nodes
from torchcr.ops.precision import SMALLEST
from torchcr.ops.random import categorical
from torchcr.population.padded_histories import PaddedHistories


class Paths(NamedTuple):
    arrival: Tensor  # (chain, season, animal)
    departure: Tensor
    changing: Covariates  # (chain, season, animal, occasion, 1), meaningful within the stay


def draw_paths(
    tabulator: Tabulator, values: Values, padded: PaddedHistories, traits: dict[str, Tensor], generator: torch.Generator
) -> Paths:
    """Given the parameters and the traits, which are (chain, season, animal)."""
    if tabulator.grid:
        return _on_grid(tabulator, values, padded, traits, generator)
    rates = padded.model.rates(values, traits, {})
    arrival, departure = stay_log_weights(values, padded, rates)
    return Paths(categorical(arrival, generator), categorical(departure, generator), {})


def stay_log_weights(values: Values, padded: PaddedHistories, rates: Rates) -> tuple[Tensor, Tensor]:
    """log P(history, arrival a, departure d | covariates) = first[..., a] + second[..., d]."""
    log_survival, log_detection = rates.log_survival[..., 0], padded.log_detection(values, rates.covariates)[..., 0]
    step = log_detection + log_survival
    before = step.cumsum(3) - step
    leaving = torch.where(padded.lost[..., None], 0.0, (SMALLEST - log_survival.expm1()).log())
    arrival = torch.where(padded.may_arrive, rates.log_entry[..., 0] - before, -torch.inf)
    return arrival, torch.where(padded.may_depart, before + log_detection + leaving, -torch.inf)


def _on_grid(
    tabulator: Tabulator, values: Values, padded: PaddedHistories, traits: dict[str, Tensor], generator: torch.Generator
) -> Paths:
    model, nodes, kernel = padded.model, tabulator.nodes, tabulator.state.transition(values)
    assert kernel is not None and tabulator.grid is not None
    covariate, occasions = model.latent, model.calendar.occasions
    # Less each animal's shift, the covariate follows one process, and all animals share its kernel.
    measured, shift = padded.measured(covariate.measured), covariate.shift(values, covariate.design(traits))[..., None]
    is_measured, measured = ~measured.isnan(), (measured - shift).nan_to_num(tabulator.grid.nodes[len(nodes) // 2])
    rates = model.rates(values, traits, {covariate.name: nodes + shift[..., None]})
    at_measurement = model.rates(values, traits, {covariate.name: (measured + shift)[..., None]}).log_survival
    survival = torch.where(is_measured[..., None], at_measurement, rates.log_survival).exp()
    detection = padded.log_detection(values, rates.covariates).exp()
    log_entry = torch.where(padded.may_arrive[..., None], rates.log_entry, -torch.inf)
    mean, variance = (moment[:, :, None, :, None] for moment in covariate.on_arrival(values))
    entry = log_entry.exp() * normal_on_nodes(nodes, mean, variance)
    interval = model.calendar.by_occasion(model.calendar.interval)
    from_measurement = normal_on_nodes(nodes, *covariate.step(values, measured[..., None], interval)) * survival
    known_present = (padded.first[..., None] <= padded.occasion) & (padded.occasion <= padded.last[..., None])

    steps, moved = [], torch.zeros_like(entry[:, :, :, 0])
    by_occasion = (entry, detection, survival, from_measurement, is_measured[..., None], known_present[..., None])
    for t, (new, detected, stays, restart, reset, known) in enumerate(
        zip(*(x.unbind(3) for x in by_occasion), strict=True)
    ):
        mass = (moved + new) * detected + SMALLEST
        steps.append(torch.where(known, mass / mass.sum(3, keepdim=True), mass))
        moved = torch.where(reset, restart, (steps[-1] * stays) @ kernel.at(min(t, occasions - 2)))
    filtered = torch.stack(steps, 3)

    leaving = torch.where(padded.lost[..., None, None], 1.0, 1 - survival + SMALLEST) * padded.may_depart[..., None]
    end = categorical((filtered.log() + leaving.log()).flatten(3), generator)
    departure, last_x = end // len(nodes), nodes[end % len(nodes)]

    # Backwards, an animal at x came from a node or else, in the last place, had just arrived.
    step_mean, step_variance = covariate.step(values, nodes.reshape(1, 1, 1, 1, -1), interval)
    origins = [((filtered * survival).log(), log_entry), (step_mean, mean), (step_variance, variance)]
    log_mass, centre, spread = (_origins(before, arriving, len(nodes)) for before, arriving in origins)
    origin_x = torch.cat([nodes, nodes[:1]])
    x, path, arrived = last_x, [], []
    for t in reversed(range(occasions)):
        x = torch.where(is_measured[..., t], measured[..., t], torch.where(departure <= t, last_x, x))
        path.append(x)
        if t:
            weights = log_mass[t - 1] + normal_log_density(x[..., None], centre[t - 1], spread[t - 1])
            origin = categorical(weights, generator)
            arrived.append(origin == len(nodes))
            x = origin_x[origin]
    arrival = (torch.stack(arrived[::-1], 3) * padded.occasion[1:]).amax(3)
    return Paths(arrival, departure, {covariate.name: (torch.stack(path[::-1], 3) + shift)[..., None]})


def _origins(before: Tensor, arriving: Tensor, nodes: int) -> tuple[Tensor, ...]:
    """For each occasion but the first, the nodes' entries on the one before and then the arrivals' entry."""
    shape = torch.broadcast_shapes(before.shape[:4], arriving.shape[:4])
    return torch.cat([before.expand(*shape, nodes)[:, :, :, :-1], arriving.expand(*shape, 1)[:, :, :, 1:]], 4).unbind(3)
