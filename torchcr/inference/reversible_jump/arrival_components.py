"""Many cheap jumps of the arrival flocks, for the price of one evaluation of the likelihood."""

from functools import partial

import torch
from torch import Tensor

from torchcr.inference.compiled_move import CompiledMove
from torchcr.inference.memory import batch_size
from torchcr.inference.reversible_jump.exchange import Shapes, exchange
from torchcr.inference.reversible_jump.moves import accepted
from torchcr.inference.reversible_jump.multiple_try import propose
from torchcr.inference.reversible_jump.proposals import Splitting
from torchcr.inference.reversible_jump.shear import ShearedPosterior
from torchcr.inference.reversible_jump.slots import Components
from torchcr.inference.reversible_jump.surrogate import FlockSurrogate
from torchcr.inference.target import Target
from torchcr.model.arrival.normal_mixture import FlockArrival

_TRIES = 32
_OUTWARD = ("anywhere", "split", "nearby", "split") * 2


class FlockJumps:
    """The jumps run on a surrogate for the likelihood, in an order that reads the same backwards and so is reversible.

    Their end is then accepted on the ratio of the true likelihood to the surrogate.
    """

    def __init__(self, sheared: ShearedPosterior, split: Splitting) -> None:
        arrival, slots = sheared.model.arrival, split.slots
        assert isinstance(arrival, FlockArrival)
        self.sheared, self.slots, self._split, self._masses = sheared, slots, split, arrival.masses
        self._shapes = Shapes(slots, sheared.model.calendar.typical_interval)
        moves = {kind: CompiledMove(partial(self._move, kind)) for kind in _OUTWARD}
        self._moves = [moves[kind] for kind in (*_OUTWARD, *_OUTWARD[-2::-1])] * (slots.shape[1] > 1)
        batch = batch_size(sheared.evaluator.response_numbers, slots.index.device)
        self._response = Target(lambda position: sheared.evaluator.response(sheared.values(position)), batch)

    def surrogate(self, position: Tensor, total: Tensor) -> FlockSurrogate:
        """`total` is a rough N, (season,)."""
        return self._surrogate(self._response(position), total)

    def __call__(self, position: Tensor, rounds: int, total: Tensor, generator: torch.Generator) -> Tensor:
        response, log_p = self._response(position), self.sheared.by_season(position)
        surrogate, totals = self._surrogate(response, total), total.expand(len(position), -1)
        for _ in range(rounds):
            start = self.slots.read(position)
            flocks = CompiledMove.in_turn(self._moves, (response, totals), start, generator)
            before, after = (surrogate.log_likelihood(_rates(surrogate, *some))[..., 0] for some in (start, flocks))
            proposed = self.slots.write(position, flocks, after.isfinite(), generator)
            new = self.sheared.by_season(proposed)
            position, log_p = accepted(self.slots, new, log_p, proposed, position, before - after, generator)
        return position

    def jumped(
        self, kind: str, surrogate: FlockSurrogate, flocks: Components, generator: torch.Generator
    ) -> Components:
        if kind != "split":
            return exchange(self._shapes, surrogate, flocks, _TRIES, kind == "nearby", generator)
        options = propose(self._split, flocks, _TRIES, generator)
        share, parameters = options.pair
        own = (surrogate.rates(parameters.flatten(2, 3)).unflatten(2, (-1, 2)) * share[..., None]).sum(3)
        rates = torch.addcmul(own, _rates(surrogate, options.rest, flocks.parameters), 1 - share.sum(3, True))
        return options.choose(surrogate.log_likelihood(rates), generator)

    def _move(
        self, kind: str, fixed: tuple[Tensor, Tensor], flocks: Components, generator: torch.Generator
    ) -> Components:
        response, totals = fixed
        return self.jumped(kind, self._surrogate(response, totals[0]), flocks, generator)

    def _surrogate(self, response: Tensor, total: Tensor) -> FlockSurrogate:
        sheared = self.sheared
        return FlockSurrogate(
            self._masses, response, sheared.noticed, 1 / (1 - (sheared.counts / total[:, None]).clamp(max=0.9))
        )


def _rates(surrogate: FlockSurrogate, share: Tensor, parameters: Tensor) -> Tensor:
    return share[:, :, None] @ surrogate.rates(parameters)
