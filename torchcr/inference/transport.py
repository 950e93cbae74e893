"""A change of variables under which the posterior is close to a standard normal."""

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.inference.mode import Laplace, prior_precision

_PRIOR_DRAWS = 12.0  # the weight of the current metric against a window's draws


class Transport:
    """position = bend(centre + factor @ z).

    The bend removes the funnel of each penalised block: along each rotated direction a coefficient is
    pull / h + y / √h, with h = information + 1/σ². That centres the well-informed directions and not the rest.
    Unpenalised parameters follow the coefficients as the normal approximation says.
    """

    def __init__(self, space: ParameterSpace, tensors: dict[str, Tensor]) -> None:
        self.space, self.tensors = space, tensors
        self._penalised = [site for site in space.sites.values() if site.scale_site]

    @classmethod
    def from_laplace(cls, space: ParameterSpace, laplace: Laplace) -> "Transport":
        mode, covariance, blocks = laplace
        identity = torch.eye(len(mode), dtype=mode.dtype, device=mode.device)
        transport = cls(space, {"centre": mode})
        if blocks:
            every = torch.arange(len(mode), device=mode.device)
            index = torch.cat([every[space.slices[block.site]] for block in blocks])
            rotation = torch.block_diag(*(block.rotation for block in blocks))
            spread = rotation.T @ torch.linalg.solve(covariance[index][:, index], covariance[index])
            transport.tensors |= {
                "index": index,
                "unpenalised": torch.ones_like(mode).index_fill(0, index, 0),
                "rotation": rotation,
                "spread": spread,
                "information": torch.cat([block.information for block in blocks]),
                "pull": torch.cat([block.pull for block in blocks]),
            }
            transport.tensors["centre"] = transport._straighten(mode[None])[0]
            linear = identity - identity[:, index] @ rotation @ spread
            linear[:, index] = identity[:, index] @ rotation * transport._precision(mode[None]).sqrt()
            covariance = linear.T @ covariance @ linear
        factor = torch.linalg.cholesky(covariance + 1e-10 * torch.diag(covariance.diagonal()))
        transport.tensors |= {"factor": factor, "inverse": torch.linalg.solve_triangular(factor, identity, upper=False)}
        return transport

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor | float]:
        """The position, and the log Jacobian up to a constant."""
        tensors = self.tensors
        straight = torch.addmm(tensors["centre"], z, tensors["factor"].T)
        if not self._penalised:
            return straight, 0.0
        width = self._precision(straight).rsqrt()
        rotated = torch.addcmul(straight.index_select(1, tensors["index"]), tensors["pull"], width) * width
        return torch.addmm(straight * tensors["unpenalised"], rotated, tensors["spread"]), width.log().sum(1)

    def inverse(self, position: Tensor) -> Tensor:
        straight = self._straighten(position) if self._penalised else position
        return (straight - self.tensors["centre"]) @ self.tensors["inverse"].T

    def adapted(self, z: Tensor, gradients: Tensor) -> "Transport":
        """Fitted to pooled draws and their gradients, both (draw, dimension).

        The new covariance Σ solves Σ Cov(gradient) Σ = Cov(z). For a normal posterior that is exact along every
        direction that the draws span, however few they are; the other directions stay as they were.
        """
        z, gradients = z - z.mean(0), gradients - gradients.mean(0)
        basis = torch.linalg.qr(torch.cat([z, gradients]).T).Q
        identity = torch.eye(basis.shape[1], dtype=z.dtype, device=z.device)
        spread, steepness = ((x @ basis).T @ (x @ basis) + _PRIOR_DRAWS * identity for x in (z, gradients))
        root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
        covariance = inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root
        factor, inverse = self.tensors["factor"], self.tensors["inverse"]
        factor = factor + factor @ basis @ (_power(covariance, 0.5) - identity) @ basis.T
        inverse = inverse + basis @ (_power(covariance, -0.5) - identity) @ (basis.T @ inverse)
        return Transport(self.space, self.tensors | {"factor": factor, "inverse": inverse})

    def _precision(self, position: Tensor) -> Tensor:
        space = self.space
        priors = [
            prior_precision(site, space, position[:, space.slices[str(site.scale_site)]]).expand(-1, len(site.start))
            for site in self._penalised
        ]
        return self.tensors["information"] + torch.cat(priors, 1)

    def _straighten(self, position: Tensor) -> Tensor:
        tensors = self.tensors
        rotated, root = position[:, tensors["index"]] @ tensors["rotation"], self._precision(position).sqrt()
        straight = position - rotated @ tensors["spread"]
        return straight.index_copy(1, tensors["index"], rotated * root - tensors["pull"] / root)


def _power(matrix: Tensor, exponent: float) -> Tensor:
    eigenvalues, eigenvectors = torch.linalg.eigh(matrix)
    return (eigenvectors * eigenvalues.clamp(min=1e-12) ** exponent) @ eigenvectors.T
