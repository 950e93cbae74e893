"""The continuous block: Hamiltonian moves of random length in transported coordinates, tuned on the pooled chains."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.inference.adaptation import warm_up
from torchcr.inference.adaptation.transport import Scaling, Transport, Transporting, transport_of
from torchcr.inference.adaptation.warm_up import Tuning, Window
from torchcr.inference.kernels.hamiltonian import Point, hamiltonian_step
from torchcr.inference.records import saved
from torchcr.inference.target import LogDensity, Target
from torchcr.ops.random import normal_like, uniform_on_host

_DISPERSION = 1.5


@saved
class Continuous(NamedTuple):
    """The block's state. Warm-up is over when there is no `window`."""

    position: Tensor  # (chain, dimension)
    transport: dict[str, Any]
    tuning: Tuning
    window: Window | None
    point: Point | None = None  # the position in the transport's coordinates, while the density there is known

    def moved_to(self, position: Tensor) -> "Continuous":
        """After another block has changed the position or the density."""
        return self._replace(position=position, point=None)


def dispersed(
    log_density: LogDensity,
    transport: Transport | Scaling,
    chains: int,
    generator: torch.Generator,
    most: float = _DISPERSION,
) -> Tensor:
    """Starting positions wider than the approximation, drawn in again where it is far too wide."""
    centre = transport.tensors["centre"]
    z = normal_like(centre.expand(chains, -1), generator) * min(most, 1 + 4 / math.sqrt(len(centre)))
    with torch.no_grad():
        floor = log_density(transport(torch.zeros_like(z[:1]))[0]) - 3 * len(centre) - 20
        for _ in range(12):
            plausible = log_density(transport(z)[0]) > floor
            if plausible.all():
                break
            z = torch.where(plausible[:, None], z, 0.6 * z)
    return transport(z)[0]


def start_continuous(
    log_density: LogDensity, transport: Transport | Scaling, chains: int, generator: torch.Generator
) -> Continuous:
    position = dispersed(log_density, transport, chains, generator)
    step_size = min(0.85, 2 * position.shape[1] ** -0.25)
    return Continuous(position, transport.tensors, Tuning(step_size), Window(0, False, step_size))


def continuous_step(
    log_density: LogDensity,
    space: ParameterSpace,
    state: Continuous,
    generator: torch.Generator,
    adapts: Tensor | None = None,
    most_windows: int | None = None,
) -> tuple[Continuous, dict[str, Tensor]]:
    """One transition of every chain, and its statistics. `adapts` and `most_windows` restrict warm-up.

    The path is between a half and one and a half times the tuned length, so that no direction's period can match it.
    """
    transport, tuning, window = transport_of(space, state.transport), state.tuning, state.window
    target, transporting = Target.of(log_density), Transporting(space)
    transported = target.through(transporting, state.transport)
    before = state.point or Point.at(transported, transport.inverse(state.position))
    most_steps = warm_up.MOST_STEPS // (2 if window and window.number < 2 else 1)
    length = min(tuning.length, most_steps * tuning.step_size)
    length *= 0.5 + uniform_on_host(generator)
    # Once tuned, the steps are shortened to fit the path.
    steps = max(1, round(length / tuning.step_size) if window else math.ceil(length / tuning.step_size - 0.1))
    step_size = tuning.step_size if window else length / steps
    after, path = hamiltonian_step(transported, before, step_size, steps, generator)
    image = target.image(transporting, state.transport)(after.z)
    position, statistics = image[:, :-1].contiguous(), path.statistics | {"lp": after.log_density - image[:, -1]}
    if window is None:
        return state._replace(position=position, point=after), statistics
    window, tuning = warm_up.observed(window, tuning, transport, before, after, path)
    if not warm_up.is_full(window):
        return Continuous(position, state.transport, tuning, window, after), statistics
    window, tuning, transport = warm_up.closed(window, transport, adapts, most_windows)
    return Continuous(position, transport.tensors, tuning, window), statistics


def of_several(every: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """The statistics of the last transition, but with any divergence and all the steps."""
    diverging, steps = (torch.stack([each[name] for each in every]) for name in ("diverging", "n_steps"))
    return every[-1] | {"diverging": diverging.amax(0), "n_steps": steps.sum(0)}
