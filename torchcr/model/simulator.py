"""Animals simulated from a model's own parts."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.design.formulas.predictor import Covariates
from torchcr.design.sites import Values
from torchcr.model.covariates.constant import ARRIVAL, ArrivalOccasion
from torchcr.model.model import JUST_SEEN, MARKED, UNMARKED, Model
from torchcr.ops.random import categorical, uniform_like


class Animals(NamedTuple):
    """Tensors are (chain, season, animal), or have occasions as a fourth axis."""

    traits: dict[str, Tensor]
    changing: Covariates
    came: Tensor  # false for an animal present on no occasion, whose arrival and departure mean nothing
    arrival: Tensor
    departure: Tensor
    present: Tensor
    detected: Tensor


def draw_traits(
    model: Model, values: Values, like: Tensor, generator: torch.Generator, known: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Every trait but the arrival occasion, each drawn given its parents where it is not `known` or is NaN."""
    traits: dict[str, Tensor] = {}
    for trait in model.traits:
        given = known.get(trait.name)
        if given is not None and trait.conditioned:
            traits[trait.name] = given.expand(like.shape)
        elif not isinstance(trait, ArrivalOccasion):
            drawn = trait.draw(values, like, generator, trait.design(traits))
            traits[trait.name] = drawn if given is None else torch.where(given.isnan(), drawn, given)
    return traits


def _copied(model: Model, like: Tensor, generator: torch.Generator) -> dict[str, Tensor]:
    given, tensor = [trait for trait in model.traits if trait.conditioned], model.calendar.tensor
    if not given:
        return {}
    seen = tensor(model.histories.seen)[:, None]
    animal = seen.cumsum(0) - seen + (uniform_like(like, generator) * seen).long()
    return {trait.name: tensor(trait.observed)[animal] for trait in given}


def generate_animals(
    model: Model,
    values: Values,
    count: int,
    generator: torch.Generator,
    marked_on: Tensor | None = None,
    known: Mapping[str, Tensor] | None = None,
) -> Animals:
    """`count` independent animals for each chain and season, seen or not.

    A model that conditions on first capture needs `marked_on`, the occasion on which each is released. The
    covariates that it takes as given are `known`, or else copied from animals seen, chosen at random.
    """
    calendar, chains = model.calendar, len(next(iter(values.values())))
    like = model.space.start.new_empty(chains, calendar.seasons, count)
    occasion, shape = torch.arange(calendar.occasions, device=model.device), (*like.shape, calendar.occasions)
    traits = draw_traits(model, values, like, generator, known or _copied(model, like, generator))
    chain, entry = model.chain, None
    if chain and chain.times_arrival:
        entry = chain.draw_entry(values, torch.zeros_like(like).long(), generator)
    if marked_on is None:
        covariates = model.individuals.covariates(traits)
        covariates |= {chain.name: entry.double()[..., None, None]} if chain and entry is not None else {}
        # Only an arrival part that loses animals between occasions needs their survival.
        loses = not model.arrival.covers_everyone
        log_survival = model.survival.log_survival(values, covariates) if loses else like.new_zeros(())
        shares = model.arrival.log_shares(values, covariates, log_survival)[..., 0].exp()
        shares = torch.cat([shares, (1 - shares.sum(3, keepdim=True)).clamp(min=0) * loses], 3)
        marked_on = categorical(shares.log().expand(*like.shape, -1), generator)
    elif (effort := model.detection.effort) and effort.name not in (known or {}):
        if chain and chain.name == effort.name:
            entry = chain.draw_entry(values, torch.zeros_like(like).long(), generator)
        marked_on = effort.draw_releases(traits if entry is None else {effort.name: entry} | traits, generator)
    came, arrival = (marked_on < calendar.occasions).expand(like.shape), marked_on.expand(like.shape)
    arrival = arrival * came
    if model.individuals.arrival_occasion:
        traits[ARRIVAL] = arrival.to(like.dtype)
    changing = {c.name: c.draw(values, arrival, generator, c.design(traits))[..., None] for c in model.changing}
    if chain:
        entry = chain.draw_entry(values, arrival, generator) if entry is None else entry
        entry = known[chain.name].long().expand(like.shape) if known and chain.name in known else entry
        path = chain.draw(values, model.individuals.covariates(traits), arrival, entry, generator)
        changing[chain.name] = path[..., None]

    rates = model.rates(values, traits, changing)
    arrived = occasion >= arrival[..., None]
    leaves = arrived & (uniform_like(like.new_empty(shape), generator) >= rates.log_survival[..., 0].exp())
    departure = leaves.byte().argmax(3)
    present = arrived & (occasion <= departure[..., None]) & came[..., None]

    level = uniform_like(like.new_empty(shape), generator)
    logits = model.detection_logits(values, rates.covariates)
    hits = {table: present & (level < logit[..., 0].sigmoid()) for table, logit in logits.items()}
    unmarked, just_seen, marked = (hits[model.table_of_state[state]] for state in (UNMARKED, JUST_SEEN, MARKED))
    history, ever = [unmarked[..., 0]], unmarked[..., 0]
    for t in range(1, calendar.occasions):
        history.append(torch.where(ever, torch.where(history[-1], just_seen[..., t], marked[..., t]), unmarked[..., t]))
        ever = ever | history[-1]
    return Animals(traits, changing, came, arrival, departure, present, torch.stack(history, 3))
