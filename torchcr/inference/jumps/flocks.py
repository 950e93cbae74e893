"""Many cheap jumps of the arrival flocks, for the price of one evaluation of the likelihood."""

import torch
from torch import Tensor

from torchcr.families.model import UNMARKED
from torchcr.families.tables import Recurrence
from torchcr.inference.jumps.divisions import Division
from torchcr.inference.jumps.moves import accepted
from torchcr.inference.jumps.options import propose
from torchcr.inference.jumps.ridge import Ridge
from torchcr.inference.jumps.slots import Components, Slots
from torchcr.inference.memory import batch_size
from torchcr.ops.scan import scan
from torchcr.parts.normal_mixture import LOG_SHARES, FlockArrival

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
        model, likelihood = self.ridge.model, self.ridge.likelihood
        rows = likelihood.profiles.population * (1 if model.individuals.arrival_occasion else model.calendar.occasions)
        size = batch_size(4 * model.calendar.within.size * rows * len(likelihood.tabulator.nodes), model.device)
        return torch.cat([self._response(some) for some in position.split(min(size, self.ridge.batch))])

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

    def _response(self, position: Tensor) -> Tensor:
        model, likelihood = self.ridge.model, self.ridge.likelihood
        values = model.complete(model.space.constrain(position))
        tables = likelihood.tabulator(values | {LOG_SHARES: torch.zeros_like(values[LOG_SHARES])})
        shape, population = tables.vanishing.shape, likelihood.profiles.population
        chance = self.ridge.chance_noticed(values, tables) * tables.log_weight[..., None, None].exp()
        chance, occasions = chance.expand(shape)[:, :, :population], shape[3]
        if model.individuals.arrival_occasion:  # each profile already has one arrival
            rates = (tables.unmarked[:, :, :population] * chance).sum(4)
            arrival = tables.traits["age"][0, 0, :population].long()
            return rates.new_zeros(*shape[:2], occasions, occasions).index_add_(2, arrival, rates)
        alone = torch.eye(occasions, dtype=position.dtype, device=position.device)[..., None]
        entry = tables.entry.expand(shape)[:, :, :population, None] * alone
        staying = (tables.log_missed[UNMARKED].exp() * tables.survival).expand(shape)[:, :, :population, None]
        source, decay = (x.expand_as(entry).flatten(2, 3).movedim(3, 0)[:, None] for x in (entry * staying, staying))
        carried = scan(*Recurrence(source, decay, None if tables.kernel is None else tables.kernel[:, None]).batched())
        unmarked = entry + carried.view(source.shape)[:, 0].movedim(0, 3).unflatten(2, (population, occasions))
        return (unmarked * chance[:, :, :, None]).sum((2, 5))
