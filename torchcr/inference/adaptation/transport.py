"""A change of variables under which the posterior is close to a standard normal."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.inference.adaptation.hessian_blocks import HessianBlock, blocks_of, gathered
from torchcr.inference.adaptation.mode import Laplace
from torchcr.inference.adaptation.skew import fitted_skew, no_skew, skewed, unskewed
from torchcr.inference.adaptation.smoothing import InformationForm, prior_precisions

_PRIOR_DRAWS = 12.0  # the weight of the current metric against a window's draws


class Transport:
    """position = bend(skew(centre + factor @ z)), with a factor for the shared parameters and one for each season's.

    The bend removes the funnel of each penalised block: along each rotated direction a coefficient is
    pull / h + y / √h, with h = information + 1/σ². That centres the well-informed directions and not the rest.
    Unpenalised parameters follow the coefficients, and the seasons the shared ones, as the normal approximation says.
    """

    def __init__(self, space: ParameterSpace, tensors: dict[str, Any]) -> None:
        self.space, self.tensors, self._blocks = space, tensors, blocks_of(space)
        self._each: list[tuple[HessianBlock, dict[str, Tensor]]] = list(
            zip(self._blocks.each, tensors["layers"], strict=True)
        )

    @classmethod
    def from_laplace(cls, space: ParameterSpace, laplace: Laplace) -> "Transport":
        blocks, mode = blocks_of(space), laplace.mode[None]
        each = list(map(_fitted, blocks.each, laplace.covariances, laplace.forms, (None, laplace.regression)))
        transport = cls(space, {"layers": each, "shared_mean": laplace.shared_mean})
        transport.tensors["centre"] = transport._straighten(mode)[0]
        if laplace.skew is not None:
            transport.tensors["skew"] = laplace.skew
        return transport

    @classmethod
    def from_prior(cls, space: ParameterSpace) -> "Transport":
        """Knowing nothing of the data: unit scales, with penalised coefficients relative to their σ."""
        blocks, start = blocks_of(space).each, space.start[None]
        ones = [start.new_ones(block.index.shape) for block in blocks]
        penalised = [one[..., None, block.penalised] for one, block in zip(ones, blocks, strict=True)]
        forms = [InformationForm(one[..., 0, :].diag_embed(), 0 * one, 0 * one, one) for one in penalised]
        covariances = [one.diag_embed() for one in ones]
        return cls.from_laplace(space, Laplace(space.start, covariances, None, blocks[0].take(start), forms))

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        """The position, and the log Jacobian up to a constant."""
        straight = self.straight(z)
        parts: list[Tensor] = []
        log_jacobian: Tensor | float = 0.0
        if "skew" in self.tensors:
            straight, log_jacobian = skewed(straight, self.tensors["skew"])
        precisions = prior_precisions(self.space, straight) if self._blocks.penalised else None
        for block, tensors in self._each:
            part = block.take(straight)
            shift, pull = self._following(tensors, parts)
            if precisions is not None and block.penalised_sites:
                width = (tensors["information"] + gathered(precisions, block.scale)).rsqrt()
                rotated = torch.addcmul(part.index_select(-1, block.penalised), pull, width) * width
                part = torch.addcmul(rotated @ tensors["spread"], part, tensors["unpenalised"])
                log_widths = (width.log() * tensors["real"]).sum(0) if parts else width.log()
                log_jacobian = log_jacobian + log_widths.sum(1)
            parts.append(part if shift is None else part + shift)
        return self._blocks.join(parts), log_jacobian

    def inverse(self, position: Tensor) -> Tensor:
        straight = self._straighten(position)
        straight = unskewed(straight, self.tensors["skew"]) if "skew" in self.tensors else straight
        return self._times("inverse", straight - self.tensors["centre"])

    def straight(self, z: Tensor) -> Tensor:
        """The position before it is bent."""
        return self.tensors["centre"] + self._times("factor", z)

    @property
    def largest_block(self) -> int:
        return max(block.slots for block in self._blocks.each)

    def widths(self) -> Tensor:
        """The standard deviation of each straight coordinate when z is standard normal."""
        return self._blocks.join([tensors["factor"].norm(dim=-1)[..., None, :] for _, tensors in self._each])[0]

    def adapted(self, z: Tensor, gradients: Tensor) -> "Transport":
        """Fitted to pooled draws and their gradients, both (draw, dimension)."""
        skew = {"skew": self._skew_of(self.straight(z))} if "learns_skew" in self.tensors else {}
        z, gradients = z - z.mean(0), gradients - gradients.mean(0)
        each = [_adapted(tensors, block.take(z), block.take(gradients)) for block, tensors in self._each]
        return Transport(self.space, self.tensors | skew | {"layers": each})

    def learning_skew(self, mask: Tensor) -> "Transport":
        """Warm-up will fit the skew of these coordinates, (dimension,), from their draws."""
        if not mask.any():
            return self
        return Transport(
            self.space, {"skew": no_skew(self.tensors["centre"])} | self.tensors | {"learns_skew": 1.0 * mask}
        )

    def _skew_of(self, straight: Tensor) -> Tensor:
        """It keeps the straight coordinates' means and sds, and so the rest of the transport."""
        index, skew = self.tensors["learns_skew"].nonzero()[:, 0], self.tensors["skew"]
        straight = straight[:, index]
        nodes = skewed(straight, skew[:, index])[0].sort(0).values
        fitted = fitted_skew(nodes, torch.full_like(nodes, 1 / len(nodes)), straight.mean(0), straight.std(0))
        return skew.index_copy(1, index, fitted.where(fitted.isfinite().all(0), skew[:, index]))

    def _times(self, matrix: str, rows: Tensor) -> Tensor:
        return self._blocks.join([block.take(rows) @ tensors[matrix].mT for block, tensors in self._each])

    def _following(self, tensors: dict[str, Tensor], earlier: list[Tensor]) -> tuple[Tensor | None, Tensor]:
        """The shift of a layer's unpenalised parameters and the pull on the others, given the shared parameters."""
        if "follow" not in tensors:
            return None, tensors["pull"]
        away = earlier[0] - self.tensors["shared_mean"]
        return away @ tensors["follow"], tensors["pull"] + away @ tensors["coupling"]

    def _straighten(self, position: Tensor) -> Tensor:
        precisions = prior_precisions(self.space, position) if self._blocks.penalised else None
        uncentred, parts = [block.take(position) for block, _ in self._each], []
        for (block, tensors), part in zip(self._each, uncentred, strict=True):
            shift, pull = self._following(tensors, uncentred)
            part = part if shift is None else part - shift
            if precisions is not None and block.penalised_sites:
                rotated = part.index_select(-1, block.penalised) @ tensors["rotation"]
                root = (tensors["information"] + gathered(precisions, block.scale)).sqrt()
                part = (part - rotated @ tensors["spread"]).index_copy(
                    -1, block.penalised, rotated * root - pull / root
                )
            parts.append(part)
        return self._blocks.join(parts)


class Scaling(NamedTuple):
    """position = centre + scale ⊙ z, for more coordinates than a matrix could serve."""

    tensors: dict[str, Any]

    @property
    def largest_block(self) -> int:
        return 1

    def __call__(self, z: Tensor) -> tuple[Tensor, float]:
        return self.straight(z), 0.0

    def straight(self, z: Tensor) -> Tensor:
        return torch.addcmul(self.tensors["centre"], self.tensors["scale"], z)

    def inverse(self, position: Tensor) -> Tensor:
        return (position - self.tensors["centre"]) / self.tensors["scale"]

    def widths(self) -> Tensor:
        return self.tensors["scale"]

    def adapted(self, z: Tensor, gradients: Tensor) -> "Scaling":
        spread, steepness = (len(x) * x.var(0) + _PRIOR_DRAWS for x in (z, gradients))
        return Scaling(self.tensors | {"scale": self.tensors["scale"] * (spread / steepness) ** 0.25})


def transport_of(space: ParameterSpace, tensors: dict[str, Any]) -> Transport | Scaling:
    return Scaling(tensors) if "scale" in tensors else Transport(space, tensors)


@dataclass(frozen=True)
class Transporting:
    """Any transport of one space, as a function of z and its tensors."""

    space: ParameterSpace

    def __call__(self, z: Tensor, tensors: dict[str, Any]) -> tuple[Tensor, Tensor | float]:
        return transport_of(self.space, tensors)(z)


def _fitted(
    block: HessianBlock, covariance: Tensor, forms: InformationForm, regression: Tensor | None
) -> dict[str, Tensor]:
    """One layer's bend, and the factor of its covariance once that is straightened."""
    identity, index = torch.eye(block.slots, dtype=covariance.dtype, device=covariance.device), block.penalised
    unpenalised = identity.diagonal().index_fill(0, index, 0)
    rotate = identity[:, index] @ forms.rotation
    spread = forms.rotation.mT @ torch.linalg.solve(covariance[..., index[:, None], index], covariance[..., index, :])
    real = block.real[..., None, index].to(covariance.dtype)
    tensors = forms._asdict() | {"unpenalised": unpenalised, "spread": spread, "real": real}
    linear = (identity - rotate @ spread) * unpenalised
    if regression is not None and regression.numel():
        coupling = regression @ rotate * forms.precision * (forms.information > 0)
        tensors |= {"follow": regression @ linear, "coupling": coupling}
    linear[..., index] = rotate * forms.precision.sqrt()
    covariance = linear.mT @ covariance @ linear
    factor = torch.linalg.cholesky(covariance * (1 + 1e-10 * identity))
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return tensors | {"factor": factor.contiguous(), "inverse": inverse.contiguous()}  # as a checkpoint returns them


def _adapted(tensors: dict[str, Tensor], z: Tensor, gradients: Tensor) -> dict[str, Tensor]:
    """The new covariance Σ solves Σ Cov(gradient) Σ = Cov(z), from centred draws ([season,] draw, slot).

    For a normal posterior that is exact along every direction that the draws span, however few they are; the other
    directions stay as they were.
    """
    basis = torch.linalg.qr(torch.cat([z, gradients], -2).mT).Q
    identity = torch.eye(basis.shape[-1], dtype=z.dtype, device=z.device)
    spread, steepness = ((x @ basis).mT @ (x @ basis) + _PRIOR_DRAWS * identity for x in (z, gradients))
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    covariance = inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root
    factor, inverse = tensors["factor"], tensors["inverse"]
    return tensors | {
        "factor": factor + factor @ basis @ (_power(covariance, 0.5) - identity) @ basis.mT,
        "inverse": inverse + basis @ (_power(covariance, -0.5) - identity) @ (basis.mT @ inverse),
    }


def _power(matrix: Tensor, exponent: float) -> Tensor:
    eigenvalues, eigenvectors = torch.linalg.eigh(matrix)
    return (eigenvectors * eigenvalues.clamp(min=1e-12)[..., None, :] ** exponent) @ eigenvectors.mT
