"""A model's sites as Pyro's sample sites, named as in the summary wherever they hold the summary's own value."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import AffineTransform, ComposeTransform, Transform, biject_to, constraints, transform_to

from torchcr.design.sites import ParameterSpace, Site, Values
from torchcr.ops.gaussian import LOG_ROOT_TWO_PI


@dataclass(frozen=True, eq=False)
class PyroSite:
    """The whole of one of the model's sites, or its value number `element`, times `unit`.

    Penalised effects are over their σ, which spares a stock sampler the funnel.
    """

    name: str
    site: Site
    element: int | None
    unit: float
    shape: torch.Size
    support: "NearPosterior"


class NearPosterior(constraints.Constraint):
    """A site's support, whose unconstrained coordinates are centred and scaled by a rough posterior.

    Pyro's samplers and guides start near zero in those, and so where the likelihood's quadrature is laid. The density
    is not changed.
    """

    def __init__(self, transform: Transform, draws: Tensor) -> None:
        free = transform.inv(draws)
        low, centre, high = free.quantile(free.new_tensor([0.16, 0.5, 0.84]), 0)
        placed = AffineTransform(centre, (high - low) / 2, event_dim=centre.ndim)
        self.transform, self.event_dim = ComposeTransform([placed, transform]), centre.ndim
        self._within = constraints.independent(transform.codomain, centre.ndim - transform.codomain.event_dim)

    def check(self, value: Tensor) -> Tensor:
        return self._within.check(value)


for _registry in (biject_to, transform_to):
    _registry.register(NearPosterior, lambda support: support.transform)


class SitePrior(dist.TorchDistribution):
    """The prior of a `PyroSite`, given the `earlier` sites' values, each (sample, ...) with `batch_shape` flattened.

    It is flat where the likelihood holds the site's prior, as it does that of N.
    """

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, own: PyroSite, earlier: Values, batch_shape: torch.Size) -> None:
        site = own.site
        self._own, self._law = own, site.conditional(earlier) if site.conditional else site.prior
        self._given = batch_shape if site.conditional else torch.Size()
        super().__init__(self._given, own.shape, validate_args=False)

    @property
    def support(self) -> NearPosterior:
        return self._own.support

    def log_prob(self, value: Tensor) -> Tensor:
        own, site = self._own, self._own.site
        batch = torch.broadcast_shapes(value.shape[: value.ndim - len(own.shape)], self._given)
        x = (value.to(site.start) / own.unit).expand((*batch, *own.shape))
        x = x.reshape(-1, *(site.start.shape if own.element is None else (1,)))
        if site.scale_site:
            each = -0.5 * x.square() - LOG_ROOT_TWO_PI
        else:
            each = 0 * x if self._law is None else self._law.log_prob(x)
        constant = -own.shape.numel() * math.log(own.unit)
        if site.ordered:
            constant += site.start[..., 0].numel() * math.lgamma(site.start.shape[-1] + 1)
        return each.reshape(len(x), -1).sum(1).view(batch) + constant

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        own, site, law = self._own, self._own.site, self._law
        start = site.start if own.element is None else site.start.flatten()[own.element]
        x = start.expand(*sample_shape, self._given.numel(), *start.shape)
        if site.scale_site:
            x = torch.randn_like(x)
        elif law is not None:
            x = law.expand(x.shape[: x.ndim - len(law.event_shape)]).sample()
        return (x.sort().values if site.ordered else x).reshape(self.shape(torch.Size(sample_shape))) * own.unit


def pyro_sites(space: ParameterSpace, rough: Values, rows: Mapping[str, Tensor]) -> Iterator[PyroSite]:
    """`rough` are draws of a rough posterior, and `rows` each row of the summary at those."""
    for name, site in space.sites.items():
        draws, transform = rough[name], space.transforms[name] or torch.distributions.identity_transform
        if site.scale_site:
            support = NearPosterior(transform, draws / space.scale_of(site, rough))
            yield PyroSite(f"{name} standardised", site, None, 1.0, site.start.shape, support)
        elif _is_elementwise(site, transform):
            for element, (label, own) in enumerate(zip(site.labels, draws.flatten(1).T, strict=True)):
                unit = _multiple(rows[label], own) if label in rows else 1.0
                scaled = ComposeTransform([transform, AffineTransform(0.0, unit or 1.0)])
                support = NearPosterior(scaled if unit not in (None, 1.0) else transform, own * (unit or 1.0))
                yield PyroSite(
                    label if unit else f"{label} standardised", site, element, unit or 1.0, torch.Size(), support
                )
        else:
            pairs = zip(site.labels, draws.flatten(1).T, strict=False)
            is_own = site.prior is None or all(_multiple(rows.get(label, own), own) == 1 for label, own in pairs)
            whole = PyroSite(name, site, None, 1.0, site.start.shape, NearPosterior(transform, draws))
            if len(site.start) == 1 and site.start.ndim > 1 and transform.domain.event_dim:  # one for all the seasons
                whole = replace(whole, shape=site.start.shape[1:], support=NearPosterior(transform, draws[:, 0]))
            yield whole if is_own else replace(whole, name=f"{name} standardised")


def _is_elementwise(site: Site, transform: Transform) -> bool:
    """Whether its values are independent under one prior, and have a name each."""
    if site.prior is None or site.conditional or transform.domain.event_dim:
        return False
    return not (site.prior.batch_shape or site.prior.event_shape) and len(set(site.labels)) == site.start.numel()


def _multiple(row: Tensor, value: Tensor) -> float | None:
    """The positive number by which a site's value is multiplied to give a row of the summary, if there is one."""
    ratio = float(row @ value / (value @ value))
    if not (ratio > 0 and torch.allclose(row, ratio * value, rtol=0, atol=1e-9 * float(row.abs().max()))):
        return None
    return 1.0 if math.isclose(ratio, 1.0) else ratio
