"""One jump's options: a mixture with the parent, and one for each try at its children."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.inference.kernels.metropolis import accepts
from torchcr.inference.reversible_jump.proposals import Splitting
from torchcr.inference.reversible_jump.slots import Components
from torchcr.ops.random import categorical, uniform_like


class Options(NamedTuple):
    """Option 0 has the parent. The current mixture is option 1 where it is `merging`, and otherwise option 0.

    The slots that a jump leaves alone share what the `pair` does not take, in the proportions of `rest`.
    """

    current: Components
    possible: Tensor  # (chain, row): there is a second component to merge, or a free slot to divide into
    merging: Tensor  # (chain, row)
    slots: Tensor  # (chain, row, 2)
    rest: Tensor  # (chain, row, slot)
    pair: Components  # (chain, row, option, 2[, parameter])
    log_weight: Tensor  # (chain, row, option): all of the acceptance ratio but the likelihood

    def take(self, option: Tensor) -> Components:
        """The mixture of one option in each row, (chain, row)."""
        option = option[..., None, None]
        share = self.pair.share.take_along_dim(option, 2)[:, :, 0]
        parameters = self.pair.parameters.take_along_dim(option[..., None], 2)[:, :, 0]
        taken = Components(
            (self.rest * (1 - share.sum(2, True))).scatter(2, self.slots, share),
            self.current.parameters.scatter(2, self.slots[..., None].expand_as(parameters), parameters),
        )
        return taken.where(self.possible, self.current)

    def choose(self, log_likelihood: Tensor, generator: torch.Generator) -> Components:
        return self.take(chosen(self.log_weight + log_likelihood, self.merging, generator))


def chosen(log_weight: Tensor, merging: Tensor, generator: torch.Generator) -> Tensor:
    """Multiple-try Metropolis: leave or enter option 0 on the mean weight of the tries, and take one by its weight."""
    log_weight = log_weight.nan_to_num(-torch.inf, torch.inf, -torch.inf)
    gain = log_weight[..., 1:].logsumexp(2) - math.log(log_weight.shape[2] - 1) - log_weight[..., 0]
    accept = accepts(gain.where(~merging, -gain), generator)
    picked = 1 + categorical(log_weight[..., 1:], generator)
    return picked.where(log_weight[..., 1:].amax(2) > -torch.inf, 1) * (accept != merging)


def propose(splitting: Splitting, current: Components, tries: int, generator: torch.Generator) -> Options:
    """Each row merges or divides, with equal chance.

    From m components to m + 1 the ratio is P(m + 1) / P(m) · m² · P(second child | first) times the children's prior
    over the parent's, over the density of the children. One m is the Dirichlet's constant. The other is all that
    remains of the choices of slots and the prior's ways of filling them.
    """
    present, slots = current.share > 0, splitting.slots
    merging = uniform_like(current.share[..., :1], generator) < 0.5
    number = present.sum(2, True) - merging.long()
    possible = (number > 0) & (number < present.shape[2])
    first = categorical(present.double().log(), generator)[..., None]
    others = present.scatter(2, first, False)
    liked = splitting.affinity(current.parameters.take_along_dim(first[..., None], 2), current.parameters) * others
    second = categorical(liked.where(merging, (~present).double()).log(), generator)[..., None]
    both = torch.cat([first, second], 2)

    held = Components(current.share.gather(2, both), current.parameters.take_along_dim(both[..., None], 2))
    held_children = Components(held.share[:, :, None], held.parameters[:, :, None])
    held_parent = Components(held.share[:, :, :1], held.parameters[:, :, :1])
    parent = splitting.merge(held_children).where(merging[..., 0], held_parent)
    count = number.clamp(min=1).double()
    children = splitting.divide(parent, count, tries, generator)
    is_held = (merging & (torch.arange(tries, device=number.device) == 0))[..., None]
    children = Components(
        held_children.share.where(is_held, children.share),
        held_children.parameters.where(is_held[..., None], children.parameters),
    )

    rest = current.share.scatter(2, both, 0.0)
    one, other = children.parameters.unbind(3)
    partner = splitting.affinity(one, other)
    rivals = (splitting.affinity(one[:, :, :, None], current.parameters[:, :, None]) * (rest > 0)[:, :, None]).sum(3)
    pair = Components(
        torch.cat([torch.nn.functional.pad(parent.share[..., None], (0, 1)), children.share], 2),
        torch.cat([parent.parameters[:, :, :, None].expand(-1, -1, -1, 2, -1), children.parameters], 2),
    )
    log_prior = slots.log_prior(pair.parameters.flatten(2, 3)).unflatten(2, (-1, 2))
    undivided = slots.log_number[number] + log_prior[:, :, :1, 0]
    divided = slots.log_number[number + 1] + log_prior[:, :, 1:].sum(3) - splitting.log_density(children, parent, count)
    divided = divided + (count.square() * partner / (partner + rivals)).log()
    log_weight = torch.cat([undivided, divided], 2)
    rest = (rest / rest.sum(2, True)).nan_to_num(0.0)
    return Options(current, possible[..., 0], merging[..., 0], both, rest, pair, log_weight)
