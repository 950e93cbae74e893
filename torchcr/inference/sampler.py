"""What the driver needs of a sampler."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.population.population import Census

State = dict[str, Any]
"""Tensors, numbers and text, in dictionaries and lists. With the generator's state it is all that a run depends on."""


class Draw(NamedTuple):
    """One sweep's result on every chain."""

    values: Values  # completed
    census: Census | None  # None during warm-up
    statistics: dict[str, Tensor]  # each (chain,): lp, acceptance_rate, diverging, step_size, n_steps


class Sampler(Protocol):
    name: str
    target_ess: float
    target_r_hat: float

    def start(self, generator: torch.Generator) -> State:
        """Dispersed chains. The state's "resolution", where it has one, is that of the collapsed likelihood."""

    def sweep(self, state: State, generator: torch.Generator) -> tuple[State, Draw]: ...

    def review(self, state: State, values: Values) -> State | None:
        """None if these draws can stand; otherwise the state from which to sample afresh."""
