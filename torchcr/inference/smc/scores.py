"""Standard scores under a stage's normal approximation, and the law of scores that are drawn afresh."""

import math

import torch
from torch import Tensor

from torchcr.inference.adaptation.transport import Transport
from torchcr.inference.smc.stage import Stage
from torchcr.inference.target import gradient
from torchcr.ops.random import uniform_like

_LOGISTIC_SD = math.pi / math.sqrt(3)


class Scores:
    """A stage's transport, rotated to be lower triangular at the mode so that a score means the same in every stage."""

    def __init__(self, stage: Stage) -> None:
        transport = self._transport = Transport(stage.space, stage.metric)
        origin = stage.space.start.new_zeros(stage.space.size, stage.space.size)
        _, jacobian = gradient(lambda z: transport(z)[0].diagonal(), origin)
        rotation, triangle = torch.linalg.qr(jacobian.T)
        self._rotation = rotation * triangle.diagonal().sign()
        self._constant = triangle.diagonal().abs().log().sum() - transport(origin[:1])[1]

    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The position, and the whole log Jacobian."""
        position, log_jacobian = self._transport(scores @ self._rotation.T)
        return position, log_jacobian + self._constant

    def of(self, position: Tensor) -> Tensor:
        return self._transport.inverse(position) @ self._rotation


def draw_logistic(like: Tensor, generator: torch.Generator, sd: float = 1.0) -> Tensor:
    """Logistic rather than normal, since a posterior's tails are often exponential and the weights must be bounded."""
    return uniform_like(like, generator).logit(1e-15) * (sd / _LOGISTIC_SD)


def log_logistic(x: Tensor, sd: float = 1.0) -> Tensor:
    scale = sd / _LOGISTIC_SD
    return x / scale - 2 * torch.nn.functional.softplus(x / scale) - math.log(scale)
