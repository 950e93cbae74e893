"""Lives simulated from a robust design's own parts."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchcr.design.sites import Values
from torchcr.model.detection import MARKED_EARLIER
from torchcr.model.model import Model
from torchcr.model.simulator import Animals, draw_traits, generate_animals
from torchcr.ops.random import categorical
from torchcr.ops.trees import tensors_in, with_tensors


class Lives(NamedTuple):
    """Each is (chain, season, animal). An animal has the same place in every season."""

    recruited: Tensor  # true in one season
    absent: Tensor
    attending: Tensor
    within: Animals  # what each would do in a season that it attended


def generate_lives(model: Model, values: Values, count: int, generator: torch.Generator) -> Lives:
    """`count` independent animals for each chain, seen or not."""
    between, seasons, chains = model.between, model.calendar.seasons, len(next(iter(values.values())))
    assert between is not None
    like = model.space.start.new_empty(chains, seasons, count)
    traits = {name: x[:, 0] for name, x in draw_traits(model, values, like, generator, {}).items()}
    traits = {name: traits[name] for name in between.linked}
    on_recruitment, shape = between.covariates(traits), (chains, count, seasons)
    observable, shares = between.observable, between.shares(values, on_recruitment)
    entry = categorical(shares.log().expand(*shape, observable).flatten(2), generator)
    recruited, entry = entry // observable, entry % observable
    covariates = between.covariates(traits, recruited)
    rates = between.rates(values, on_recruitment, covariates)

    # After the living states comes that of not being alive.
    living = rates.moving.shape[-1]
    dying = rates.dying.expand(*shape, living)[..., None]
    steps = pad(torch.cat([rates.moving.expand(*shape, living, living), dying], 4), (0, 0, 0, 1))
    steps[..., living, living] = 1
    states = [torch.where(recruited == 0, entry, living)]
    for season in range(1, seasons):
        row = steps[:, :, season - 1].take_along_dim(states[-1][..., None, None], 2)[:, :, 0]
        states.append(torch.where(recruited == season, entry, categorical(row.log(), generator)))
    state = torch.stack(states, 1)
    attends = state < observable

    known = {name: covariates[name][:, 0, :, :, 0].mT.expand(like.shape) for name in between.linked}
    known |= {between.chain.name: (state * attends).to(like)} if between.chain else {}
    within = _attending(generate_animals(model, values, count, generator, known=known), attends)
    if MARKED_EARLIER in known:
        known[MARKED_EARLIER] = torch.ones_like(like)
        marked = _attending(generate_animals(model, values, count, generator, known=known), attends)
        seen = within.detected.any(3)
        has_mark = seen.cumsum(1) > seen
        pairs = zip(tensors_in(marked), tensors_in(within), strict=True)
        chosen = [torch.where(has_mark.view(*like.shape, *[1] * (x.ndim - 3)), x, y) for x, y in pairs]
        within = with_tensors(within, chosen)
    return Lives(one_hot(recruited, seasons).mT > 0, ~attends & (state < living), attends, within)


def _attending(animals: Animals, attends: Tensor) -> Animals:
    present, detected = (each & attends[..., None] for each in (animals.present, animals.detected))
    return animals._replace(present=present, detected=detected)
