"""The number and the shares of a mixture's components, held in a fixed number of slots."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints

from torchcr.design.distributions import LogGamma
from torchcr.design.priors import support_of
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Site, Values
from torchcr.errors import InputError
from torchcr.model.part import LOG_ZERO, Part, Study
from torchcr.ops.gaussian import LOG_ROOT_TWO_PI

FLAG = 8.0
"""A slot's flag is normal about +FLAG if it holds a component and -FLAG if not: too far apart for a gradient step."""

MOST_COMPONENTS = 40
_PRIOR_LEFT_OUT = 1e-3


class Occupancy(dist.TorchDistribution):
    """Flags, (..., slot), for which the number present has the law `log_number` and the slots are exchangeable."""

    arg_constraints: ClassVar[dict] = {}
    support = constraints.real_vector

    def __init__(self, log_number: Tensor, batch_shape: tuple[int, ...] = ()) -> None:
        self.log_number, slots = log_number, len(log_number)
        log_ways = log_number.new_tensor([math.log(math.comb(slots, m + 1)) for m in range(slots)])
        each = log_number - log_ways - slots * LOG_ROOT_TWO_PI
        self._log_arrangement = torch.nn.functional.pad(each, (1, 0), value=-torch.inf)
        super().__init__(torch.Size(batch_shape), log_number.shape, validate_args=False)

    def expand(self, batch_shape: tuple[int, ...], _instance: None = None) -> "Occupancy":
        return Occupancy(self.log_number, batch_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_arrangement[(value > 0).sum(-1)] - (value.abs() - FLAG).square().sum(-1) / 2

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        noise = self.log_number.new_empty(self._extended_shape(torch.Size(sample_shape))).normal_()
        last = dist.Categorical(logits=self.log_number).sample(noise.shape[:-1])
        return torch.where(torch.rand_like(noise).argsort() <= last[..., None], FLAG, -FLAG) + noise


class Mixture:
    """Shares are Dirichlet(1) over the slots present: normalised Gamma(1) weights. An absent slot keeps its prior.

    Tensors are (chain, row, slot), with a row for each season or one for them all. `parameters` name the sites that
    describe a component, the first being the location that they are ordered by.
    """

    def __init__(
        self, role: str, log_number: Tensor, parameters: tuple[str, ...], starting: int, study: Study, by_season: bool
    ) -> None:
        calendar = study.calendar
        self.role, self.name, self.parameters = role, f"{role}_group", parameters
        self.log_number, self._calendar = log_number, calendar
        self.season_axes = calendar.season_axes if by_season else ()
        self.rows, self.slots = calendar.seasons if by_season else 1, len(log_number)
        possible = log_number.isfinite().nonzero()[:, 0] + 1
        self.starting = int(possible[(possible - starting).abs().argmin()])
        self.varies = len(possible) > 1
        self.weights, self.flags = f"{self.name} weights", f"{self.name} flags"
        self.share = f"{self.name}_share"
        self._log_share = f"{self.name} log share"
        self.sites = [self.site(self.weights, np.zeros(self.slots), LogGamma(calendar.tensor(1.0)))]
        if self.varies:
            flags = np.where(np.arange(self.slots) < self.starting, FLAG, -FLAG)
            self.sites.append(self.site(self.flags, flags, Occupancy(log_number)))

    def site(self, name: str, start: np.ndarray, prior: Distribution) -> Site:
        """A value in every slot."""
        start = np.broadcast_to(start, (self.rows, self.slots))
        labels = tuple(f"{name}[{slot + 1}]" for slot in range(start.size))
        seasons = tuple(np.repeat(range(self.rows), self.slots)) if self.season_axes else None
        positive = prior.support in (constraints.positive, constraints.nonnegative)
        transform = dist.transforms.ExpTransform() if positive else biject_to(prior.support)
        return Site(name, labels, self._calendar.tensor(start), prior, transform=transform, seasons=seasons)

    def complete(self, values: Values) -> None:
        weights = values[self.weights]
        if self.varies:
            weights = torch.where(values[self.flags] > 0, weights, LOG_ZERO)
        values[self._log_share] = weights.log_softmax(2)
        values[self.share] = values[self._log_share].exp()

    def log_share(self, values: Values) -> Tensor:
        return values[self._log_share]

    def present(self, values: Values) -> Tensor:
        return self.log_share(values) > LOG_ZERO / 2

    def report(self, values: Values, location: Tensor) -> list[Quantity]:
        shares = self.in_order("share", values[self.share], values, location)
        number = Quantity(f"{self.role}_groups", self.present(values).sum(2).double(), self.season_axes)
        return [number, shares] if self.varies else [shares]

    def in_order(self, what: str, draws: Tensor, values: Values, location: Tensor) -> Quantity:
        """The components' `draws`, (chain, row or season, slot), by rising location, and NaN beyond their number."""
        ranked = torch.where(self.present(values), location, torch.inf).sort(2)
        draws = torch.where(ranked.values < torch.inf, draws.take_along_dim(ranked.indices, 2), torch.nan)
        seasons = self._calendar.season_axes if draws.shape[1] > 1 else self.season_axes
        axes = (*seasons, Axis(f"{self.name}_level", tuple(str(slot + 1) for slot in range(self.slots))))
        return Quantity(f"{self.name}_{what}", draws, axes, headline=not self.varies, monitored=not self.varies)

    def given(self, named: Mapping[str, Any]) -> Values:
        """As many components as have a share named."""
        shares = np.zeros((1, self.rows, self.slots))
        for row in range(self.rows):
            for slot in range(self.slots):
                name = self.named_as(named, self.share, row, slot)
                if slot and self.varies and name not in named:
                    break
                shares[0, row, slot] = named[name]
        if np.abs(shares.sum(2) - 1).max() > 1e-3:
            raise InputError(f"The values of {self.share} must add up to 1, over at most {self.slots} groups.")
        share = self._calendar.tensor(shares / shares.sum(2, keepdims=True))
        return {self.share: share, self._log_share: share.log().clamp(min=LOG_ZERO)}

    def named_as(self, named: Mapping[str, Any], quantity: str, row: int, slot: int, stem: str = "") -> str:
        """A parameter named without a season holds for each season that has no groups of its own."""
        season = f"{self.season_axes[0].labels[row]}," if self.season_axes else ""
        own = f"{quantity}[{season}{stem}1]" in named
        return f"{quantity}[{season if own else ''}{stem}{slot + 1}]"


class MixturePart(Part):
    """A part with a mixture, whose components the reversible jumps move."""

    structure = "jumps"
    mixture: Mixture


def number_prior(role: str, rate: int, most: int, study: Study) -> Tensor:
    """The log probability of 1, 2, ... components: 1 + Poisson(rate), or the user's without its far tail."""
    name, numbers = f"{role}_groups", study.calendar.tensor(np.arange(1.0, 10 * MOST_COMPONENTS))
    prior = study.priors.override(name, discrete=True)
    if prior is None:
        study.priors.described[name] = f"1 + Poisson({rate}), up to {most}"
        return (numbers * math.log(rate) - numbers.lgamma())[:most].log_softmax(0)
    allowed = support_of(prior).check(numbers)
    log_number = torch.full_like(numbers, -torch.inf).masked_scatter(allowed, prior.log_prob(numbers[allowed]))
    # A probability of zero comes back from a Categorical as a tiny one.
    log_number = log_number.where(log_number > log_number.max() - 30, -torch.inf)
    slots = int((log_number.softmax(0).cumsum(0) < 1 - _PRIOR_LEFT_OUT).sum()) + 1
    possible = log_number[:slots].isfinite().nonzero()[:, 0]
    if not len(possible) or slots > MOST_COMPONENTS or possible[-1] - possible[0] >= len(possible):
        raise InputError(
            f"The prior for '{name}' must allow an unbroken run of whole numbers between 1 and {MOST_COMPONENTS}, "
            "and next to nothing above. Try Poisson(2.0), or Uniform(0.5, 6.5) for equal chances of 1 to 6."
        )
    return log_number[:slots].log_softmax(0)
