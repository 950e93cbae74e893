"""The default priors that Pyro lacks."""

from typing import ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid


class UniformProbability(dist.TorchDistribution):
    """The law of logit φ when φ^power is uniform. With power 1 it is the standard logistic."""

    arg_constraints: ClassVar = {"power": constraints.positive}
    support = constraints.real

    def __init__(self, power: Tensor, validate_args: bool | None = None) -> None:
        self.power = power
        super().__init__(power.shape, validate_args=validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.power.log() + (self.power + 1) * logsigmoid(value) - value

    def icdf(self, value: Tensor) -> Tensor:
        log_probability = value.log() / self.power
        return log_probability - (-log_probability.expm1()).log()

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return self.icdf(torch.rand_like(self.power.expand(self._extended_shape(torch.Size(sample_shape)))))


class LogGamma(dist.TorchDistribution):
    """The law of the log of a Gamma(concentration, 1). The softmax of several is Dirichlet."""

    arg_constraints: ClassVar = {"concentration": constraints.positive}
    support = constraints.real

    def __init__(self, concentration: Tensor, validate_args: bool | None = None) -> None:
        self.concentration = concentration
        super().__init__(concentration.shape, validate_args=validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.concentration * value - value.exp() - self.concentration.lgamma()

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return dist.Gamma(self.concentration, torch.ones_like(self.concentration)).sample(sample_shape).log()
