"""The animals seen: the chance of their histories given their covariates, and draws of what is unknown of them."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.formulas.predictor import Covariates
from torchcr.design.sites import Values
from torchcr.inference.augmented.rows import Described, Latents, Rows, summed_traits, with_axes_of
from torchcr.inference.kernels.metropolis import accepts
from torchcr.likelihood.huggins import Huggins
from torchcr.likelihood.profiles import Profiles
from torchcr.model.covariates.constant import ARRIVAL
from torchcr.model.model import Model
from torchcr.ops.random import categorical, uniform_like
from torchcr.population.padded_histories import PaddedHistories
from torchcr.population.paths import stay_log_weights
from torchcr.population.population import AnimalRows

_PROPOSALS, _PROPOSALS_OF_PATHS = 6, 2
_HUGGINS_LEVEL = 3  # of the quadrature for p* over an animal's random effect, which no row can stand for
_LAG_POWER = 1.5  # an arrival k occasions before the first capture is proposed in proportion to (1 + k)^-power


class Seen:
    def __init__(self, model: Model) -> None:
        self.model, self.padded = model, PaddedHistories(model)
        self.rows = Rows(model, summed_traits(model), self.padded)
        self._options = PaddedHistories(model, np.arange(model.histories.size).repeat(self.rows.options))
        self._discrete = {trait.name for trait in self.rows.unknown if trait.discrete}
        self._missing = {trait.name: self.padded.of(np.isnan(trait.observed)) for trait in self.rows.unknown}
        self._huggins = Huggins(Profiles(model, _HUGGINS_LEVEL, exact=True)) if model.conditional else None
        lag = (self.padded.first[..., None] - self.padded.occasion).double()
        self._log_proposal = torch.where(lag >= 0, -_LAG_POWER * lag.abs().log1p(), -torch.inf)
        self.cells = self._options.animals.size * model.calendar.occasions

    def log_likelihood(self, values: Values, latents: Latents) -> Tensor:
        """The histories and covariates, summed over stays and latent groups: (chain,)."""
        total = self._by_animal(values, latents).where(self.padded.real, 0.0).sum((1, 2))
        return total - self._huggins.total(values) if self._huggins else total

    def propose(self, values: Values, generator: torch.Generator) -> Latents:
        """Missing traits from a typical animal's law, and paths from the bridge through the measurements."""
        like = self.model.space.start.new_empty(len(next(iter(values.values()))), *self.padded.animals.shape)
        latents = self.rows.draw(values, like, generator, jointly=False)
        if self.rows.holds_arrival:
            latents[ARRIVAL] = categorical(self._log_proposal.expand(*like.shape, -1), generator).to(like.dtype)
        return latents

    def refresh(self, values: Values, latents: Latents, generator: torch.Generator) -> Latents:
        """Metropolis steps for all animals at once, each accepted on its own history and covariates.

        The first proposal is wholly new. Later ones renew a random share, for animals whose history says much.
        """
        if not latents:
            return latents
        log_p = self._log_importance(values, latents)
        for proposal in range(
            _PROPOSALS_OF_PATHS if self.model.changing and not self.rows.holds_arrival else _PROPOSALS
        ):
            share = uniform_like(log_p, generator).square() if proposal % 2 else torch.ones_like(log_p)
            proposed = self.propose(values, generator)
            for name, new in proposed.items():
                renewed = with_axes_of(share, new)
                if name in self._discrete:
                    proposed[name] = torch.where(uniform_like(new, generator) < renewed, new, latents[name])
                else:
                    proposed[name] = renewed.sqrt() * new + (1 - renewed).sqrt() * latents[name]
            new_log_p = self._log_importance(values, proposed)
            accept = accepts(new_log_p - log_p, generator)
            latents = {name: torch.where(with_axes_of(accept, x), x, latents[name]) for name, x in proposed.items()}
            log_p = torch.where(accept, new_log_p, log_p)
        return latents

    def animal_rows(self, values: Values, latents: Latents, generator: torch.Generator) -> AnimalRows:
        return self.with_paths(values, latents, generator)[0]

    def with_paths(self, values: Values, latents: Latents, generator: torch.Generator) -> tuple[AnimalRows, Covariates]:
        """Each animal's group, and then its arrival and departure, which are independent given its covariates."""
        described, by_option, ends = self._weights(values, latents)
        option = categorical(by_option, generator)
        arrival, departure = (categorical(self.rows.chosen(end, option), generator) for end in ends)
        traits = {name: self.rows.chosen(x, option) for name, x in described.traits.items()}
        paths = {name: self.rows.chosen(described.rates.covariates[name], option) for name in self.rows.bridges}
        return AnimalRows(self.padded.real.double(), arrival, departure, traits), paths

    def _by_animal(self, values: Values, latents: Latents) -> Tensor:
        return self._weights(values, latents)[1].logsumexp(3) + self.rows.log_prior(values, latents)

    def _log_importance(self, values: Values, latents: Latents) -> Tensor:
        """The target over the law of `propose`, for each animal."""
        log_p = self._by_animal(values, latents)
        for trait in self.rows.unknown:
            if trait.discrete:
                proposed = trait.log_density(values, latents[trait.name])
                log_p = log_p - proposed * self._missing[trait.name]
        if self.rows.holds_arrival:
            return log_p - self._log_proposal.take_along_dim(latents[ARRIVAL].long()[..., None], 3)[..., 0]
        return log_p

    def _weights(self, values: Values, latents: Latents) -> tuple[Described, Tensor, tuple[Tensor, Tensor]]:
        described = self.rows.describe(values, latents, self.padded.animals.shape[1])
        arrival, departure = stay_log_weights(values, self._options, described.rates)
        each = arrival.logsumexp(3) + departure.logsumexp(3) + self.rows.log_records(values, described.traits)
        by_option = self.rows.by_option(each) + described.log_weight
        return described, by_option, (arrival, departure)
