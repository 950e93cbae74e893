"""Many cheap jumps of the arrival flocks, for the price of one evaluation of the likelihood."""

from functools import partial

import torch
from torch import Tensor

from torchcr.inference.compiled_move import CompiledMove
from torchcr.inference.memory import batch_size
from torchcr.inference.reversible_jump.exchange import Shapes, exchange
from torchcr.inference.reversible_jump.moves import accepted
from torchcr.inference.reversible_jump.multiple_try import propose
from torchcr.inference.reversible_jump.proposals import Division
from torchcr.inference.reversible_jump.shear import Ridge
from torchcr.inference.reversible_jump.slots import Components
from torchcr.inference.reversible_jump.surrogate import StandIn
from torchcr.inference.target import Target
from torchcr.model.arrival.normal_mixture import FlockArrival

_TRIES = 32
_OUTWARD = ("anywhere", "split", "nearby", "split") * 2


class FlockJumps:
    """The jumps run on a stand-in for the likelihood, in an order that reads the same backwards and so is reversible.

    Their end is then accepted on the ratio of the true likelihood to the stand-in.
    """

    def __init__(self, ridge: Ridge, split: Division) -> None:
        arrival, slots = ridge.model.arrival, split.slots
        assert isinstance(arrival, FlockArrival)
        self.ridge, self.slots, self._split, self._masses = ridge, slots, split, arrival.masses
        self._shapes = Shapes(slots, ridge.model.calendar.typical_interval)
        self._order = (*_OUTWARD, *_OUTWARD[-2::-1]) * (slots.shape[1] > 1)
        self._moves = {kind: CompiledMove(partial(self._move, kind)) for kind in _OUTWARD}
        batch = batch_size(ridge.reader.response_numbers, slots.index.device)
        self._response = Target(lambda position: ridge.reader.response(ridge.values(position)), batch)

    def stand_in(self, position: Tensor, total: Tensor) -> StandIn:
        """`total` is a rough N, (season,)."""
        return self._stand_in(self._response(position), total)

    def __call__(self, position: Tensor, rounds: int, total: Tensor, generator: torch.Generator) -> Tensor:
        response, height = self._response(position), self.ridge.by_season(position)
        stand_in, totals = self._stand_in(response, total), total.expand(len(position), -1)
        for _ in range(rounds):
            flocks = start = self.slots.read(position)
            for kind in self._order:
                flocks = self._moves[kind](response, totals, flocks, generator=generator)
            before, after = (stand_in.log_likelihood(_rates(stand_in, *some))[..., 0] for some in (start, flocks))
            proposed = self.slots.write(position, flocks, after.isfinite(), generator)
            new = self.ridge.by_season(proposed)
            position, height = accepted(self.slots, new, height, proposed, position, before - after, generator)
        return position

    def jumped(self, kind: str, stand_in: StandIn, flocks: Components, generator: torch.Generator) -> Components:
        if kind != "split":
            return exchange(self._shapes, stand_in, flocks, _TRIES, kind == "nearby", generator)
        options = propose(self._split, flocks, _TRIES, generator)
        share, parameters = options.pair
        own = (stand_in.rates(parameters.flatten(2, 3)).unflatten(2, (-1, 2)) * share[..., None]).sum(3)
        rates = torch.addcmul(own, _rates(stand_in, options.rest, flocks.parameters), 1 - share.sum(3, True))
        return options.choose(stand_in.log_likelihood(rates), generator)

    def _move(
        self, kind: str, response: Tensor, totals: Tensor, flocks: Components, generator: torch.Generator
    ) -> Components:
        return self.jumped(kind, self._stand_in(response, totals[0]), flocks, generator)

    def _stand_in(self, response: Tensor, total: Tensor) -> StandIn:
        ridge = self.ridge
        return StandIn(self._masses, response, ridge.noticed, 1 / (1 - (ridge.counts / total[:, None]).clamp(max=0.9)))


def _rates(stand_in: StandIn, share: Tensor, parameters: Tensor) -> Tensor:
    return share[:, :, None] @ stand_in.rates(parameters)
