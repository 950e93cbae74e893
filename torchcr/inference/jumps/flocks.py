"""Many cheap jumps of the arrival flocks, for the price of one evaluation of the likelihood."""

import torch
from torch import Tensor

from torchcr.inference.jumps.divisions import Division
from torchcr.inference.jumps.moves import accepted
from torchcr.inference.jumps.options import propose
from torchcr.inference.jumps.ridge import Ridge
from torchcr.inference.jumps.slots import Components, Slots
from torchcr.inference.memory import batch_size
from torchcr.parts.normal_mixture import FlockArrival

_TRIES = 16
_LEAST_RATE = 1e-100


class FlockJumps:
    """Nearly all that the data say of arrival lies in the first captures and counts, whose rates are linear in β.

    The jumps run on that stand-in for the likelihood, in an order that reads the same backwards and so is reversible.
    Their end is then accepted on the ratio of the true likelihood to the stand-in.
    """

    def __init__(self, ridge: Ridge, slots: Slots, divisions: list[Division]) -> None:
        arrival = ridge.model.arrival
        assert isinstance(arrival, FlockArrival)
        self.ridge, self.slots, self._masses = ridge, slots, arrival.masses
        split, birth, budding = divisions
        outward = [split, birth, split, budding, split, birth]
        self._order = [*outward, split, *outward[::-1]] * (slots.shape[1] > 1)

    def response(self, position: Tensor) -> Tensor:
        """The chance that an animal is caught or counted unmarked, (chain, season, its arrival, occasion)."""
        ridge = self.ridge
        size = batch_size(ridge.reader.response_numbers, position.device)
        return torch.cat([ridge.reader.response(ridge.values(some)) for some in position.split(size)])

    def rates(self, parameters: Tensor, response: Tensor) -> Tensor:
        """Of each flock, (chain, season, flock, occasion)."""
        return self._masses(*parameters.unbind(3)) @ response

    def __call__(
        self, position: Tensor, height: Tensor, rounds: int, total: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """`height` is `ridge.by_season`. `total` is a rough N, (season,), which only the stand-in uses."""
        ridge, response = self.ridge, self.response(position)
        # A binomial count is a little more informative than a Poisson one.
        weight = 1 / (1 - (ridge.counts / total[:, None]).clamp(max=0.9))
        noticed = (weight * ridge.noticed)[..., None]

        def stand_in(rates: Tensor) -> Tensor:
            rates = rates.clamp(min=_LEAST_RATE)
            return (rates.log() @ noticed - (rates @ weight[..., None]).log() * noticed.sum(1, True))[..., 0]

        def mixed(share: Tensor, flocks: Components) -> Tensor:
            return share[:, :, None] @ self.rates(flocks.parameters, response)

        for _ in range(rounds):
            flocks = start = self.slots.read(position)
            for division in self._order:
                options = propose(division, flocks, _TRIES, generator)
                share, parameters = options.pair
                own = self.rates(parameters.flatten(2, 3), response).unflatten(2, (-1, 2)) * share[..., None]
                rates = torch.addcmul(own.sum(3), mixed(options.rest, flocks), 1 - share.sum(3, True))
                flocks = options.choose(stand_in(rates), generator)
            gain = (stand_in(mixed(start.share, start)) - stand_in(mixed(flocks.share, flocks)))[..., 0]
            proposed = self.slots.write(position, flocks, gain.isfinite(), generator)
            new = ridge.by_season(proposed)
            position, height = accepted(self.slots, new, height, proposed, position, gain, generator)
        return position, height
