"""Sample sites, and the flat unconstrained vector that holds them all."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints

from torchcr.design.priors import support_of
from torchcr.ops.gaussian import LOG_ROOT_TWO_PI

Values = dict[str, Tensor]
"""Parameter values by name, each with a leading chain axis."""


@dataclass(frozen=True, eq=False)
class Site:
    """A vector of parameters with one prior.

    With `scale_site` they are penalised: Normal(0, σ), where σ is the value of that site.
    With `conditional` their prior depends on the values of earlier sites.
    With none of the three, the part that owns them adds their density to the likelihood.
    """

    name: str
    labels: tuple[str, ...]  # what the summary calls each value
    start: Tensor  # a plausible value, shaped as the site
    prior: Distribution | None = None
    unit: float = 1.0  # a typical change of an unbounded value
    scale_site: str | None = None
    transform: Transform | None = None  # from unconstrained values, where the prior's support is not the whole story
    seasons: tuple[int, ...] | None = None  # the one season that each value affects, or -1 where there are several
    conditional: Callable[[Values], Distribution] | None = None  # batched over chains; needs `transform` if bounded

    @property
    def ordered(self) -> bool:
        """Exchangeable values, kept sorted so that their labels cannot switch."""
        return isinstance(self.transform, dist.transforms.OrderedTransform)


class ParameterSpace:
    """Maps a position, (chain, dimension) with every coordinate unbounded and of order one, to the sites' values."""

    def __init__(self, sites: list[Site], device: torch.device) -> None:
        self.sites = {site.name: site for site in sites}
        self.transforms = {site.name: _transform(site) for site in sites}
        self.slices: dict[str, slice] = {}
        self._free_shapes = {}
        starts, units, locations, precisions = [], [], [], []
        self.size = 0
        for site in sites:
            transform = self.transforms[site.name]
            start = transform.inv(site.start) if transform else site.start
            excluded = site.prior is not None and not support_of(site.prior).check(site.start).all()
            if excluded or not start.isfinite().all():  # by the user's prior
                start = torch.zeros_like(start)
            self._free_shapes[site.name] = start.shape
            self.slices[site.name] = slice(self.size, self.size + start.numel())
            self.size += start.numel()
            location, scale = (torch.zeros_like(start) + each for each in _gaussian(site) or (0.0, math.inf))
            start = start.flatten()
            starts.append(start)
            units.append(torch.full_like(start, 1.0 if transform else site.unit))
            locations.append(location.flatten())
            precisions.append(scale.flatten() ** -2)
        self.unit = torch.cat(units)
        self.start = torch.cat(starts) / self.unit
        # Sites that are normal in the position have their prior computed together, in a few operations.
        self.location = torch.cat(locations) / self.unit
        self.precision = torch.cat(precisions) * self.unit**2
        gaussian = self.precision > 0
        self._constant = (self.precision[gaussian].log() / 2 - LOG_ROOT_TWO_PI).sum()
        self._constant += self.unit[~gaussian].log().sum()
        self._constant += sum(s.start[..., 0].numel() * math.lgamma(s.start.shape[-1] + 1) for s in sites if s.ordered)
        self._other_sites = [site for site in sites if not _gaussian(site)]
        self.device = device
        self._own_scale = {
            site.name: torch.tensor(site.seasons, device=device)
            for site in sites
            if site.scale_site and len(self.sites[site.scale_site].start) > 1
        }

    def constrain(self, position: Tensor) -> Values:
        return self._values(self._free(position))

    def unconstrain(self, values: Values) -> Tensor:
        free = [t.inv(values[name]) if t else values[name] for name, t in self.transforms.items()]
        return torch.cat([value.flatten(1) for value in free], 1) / self.unit

    def log_prior(self, position: Tensor) -> tuple[Tensor, Values]:
        """The log prior density of the position, (chain,), Jacobians included; and the values there."""
        free = self._free(position)
        values = self._values(free)
        terms = [(position - self.location).square() * (-0.5 * self.precision)]
        for site in self._other_sites:
            value, transform = values[site.name], self.transforms[site.name]
            if site.scale_site:
                scale = self.scale_of(site, values)
                terms.append(-0.5 * (value / scale).square() - (scale.log() + LOG_ROOT_TWO_PI))
            elif site.conditional:
                terms.append(site.conditional(values).log_prob(value))
            elif site.prior is not None:
                terms.append(site.prior.log_prob(value))
            if transform:
                terms.append(transform.log_abs_det_jacobian(free[site.name], value))
        return torch.cat([term.reshape(len(position), -1) for term in terms], 1).sum(1) + self._constant, values

    def draw(self, chains: int, generator: torch.Generator) -> Values:
        """Independent draws from the prior. A site without a prior of its own stays at its starting value."""
        values: Values = {}
        seed = int(torch.randint(2**62, (), generator=generator, device=self.device))
        # Distributions draw from the global generator, which is put back as it was.
        on_gpu = self.device.type == "cuda"
        with torch.random.fork_rng([self.device] if on_gpu else []), torch.device(self.device):
            index = (torch.cuda.current_device() if self.device.index is None else self.device.index) if on_gpu else 0
            (torch.cuda.default_generators[index] if on_gpu else torch.default_generator).manual_seed(seed)
            for name, site in self.sites.items():
                value = site.start.expand(chains, *site.start.shape)
                law = site.conditional(values) if site.conditional else site.prior
                if site.scale_site:
                    value = torch.randn_like(value) * self.scale_of(site, values)
                elif law is not None:
                    value = law.expand(value.shape[: value.ndim - len(law.event_shape)]).sample()
                values[name] = value.sort().values if site.ordered else value
        return values

    def mask(self, names: Iterable[str]) -> Tensor:
        """True at the coordinates of these sites, (dimension,)."""
        mask = torch.zeros_like(self.start, dtype=torch.bool)
        for name in names:
            mask[self.slices[name]] = True
        return mask

    def sites_in(self, mask: Tensor) -> list[Site]:
        """Those with all their coordinates in the mask, (dimension,)."""
        return [site for name, site in self.sites.items() if mask[self.slices[name]].all()]

    def scale_of(self, site: Site, values: Values) -> Tensor:
        """σ of a penalised site's values. Separate seasons each have their own."""
        scale = values[str(site.scale_site)]
        return scale.index_select(1, self._own_scale[site.name]) if site.name in self._own_scale else scale

    def _free(self, position: Tensor) -> Values:
        pieces = (position * self.unit).split([where.stop - where.start for where in self.slices.values()], 1)
        shapes = self._free_shapes.items()
        return {
            name: piece if len(shape) == 1 else piece.unflatten(1, shape)
            for (name, shape), piece in zip(shapes, pieces, strict=True)
        }

    def _values(self, free: Values) -> Values:
        return {name: transform(free[name]) if transform else free[name] for name, transform in self.transforms.items()}


def _transform(site: Site) -> Transform | None:
    if site.transform or site.prior is None:
        return site.transform
    support = site.prior.support
    if support is constraints.real:
        return None
    if support in (constraints.positive, constraints.nonnegative):
        return dist.transforms.ExpTransform()
    return biject_to(support)


def _gaussian(site: Site) -> tuple[Tensor, Tensor] | None:
    """Location and scale of the unconstrained value, where its prior is normal."""
    usual = site.transform is None or isinstance(site.transform, dist.transforms.ExpTransform)
    if usual and isinstance(site.prior, torch.distributions.Normal | torch.distributions.LogNormal):
        return site.prior.loc, site.prior.scale
    return None
