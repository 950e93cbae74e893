"""Particles of one stage, carried into the next one's parameter space.

Each way is an invertible map with a known Jacobian, so the weights stay exact; a good map only keeps them even.
"""

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.inference.mode import gradient
from torchcr.inference.sampler import State
from torchcr.inference.smc.stage import Stage
from torchcr.inference.smc.tempering import Departure
from torchcr.inference.transport import Transport
from torchcr.ops.gaussian import normal_log_density
from torchcr.ops.random import normal_like


def same_sites(old: ParameterSpace, new: ParameterSpace) -> bool:
    return old.slices == new.slices


def departures(old: Stage, new: Stage, cloud: State, generator: torch.Generator) -> list[Departure]:
    """Every way to carry the cloud. There is none if the new stage lacks a parameter of the old."""
    ways = [_in_place(old, new, cloud)] if same_sites(old.space, new.space) else []
    shared = _shared_coordinates(old.space, new.space)
    if shared is not None and old.approximation and new.approximation:
        ways.append(_with_the_posterior(old, new, shared, cloud, generator))
    return ways


def _in_place(old: Stage, new: Stage, cloud: State) -> Departure:
    """Each particle keeps its values, whatever has become of their units."""
    ratio = new.space.unit / old.space.unit
    log_jacobian = ratio.log().sum()

    def origin(position: Tensor) -> Tensor:
        return old.log_posterior(position * ratio) + log_jacobian

    return Departure(cloud["position"] / ratio, cloud["log_weight"], origin, cloud["log_density"] + log_jacobian)


def _with_the_posterior(old: Stage, new: Stage, shared: Tensor, cloud: State, generator: torch.Generator) -> Departure:
    """Each particle keeps its standard scores as the posterior shifts and narrows. New parameters get fresh scores."""
    before, after = _Scores(old), _Scores(new)
    fresh = torch.ones_like(new.space.start).index_fill(0, shared, 0)

    def back(position: Tensor) -> tuple[Tensor, Tensor]:
        scores = after.of(position)
        earlier, log_jacobian = before(scores[:, shared])
        added = normal_log_density(scores, 0 * fresh, torch.ones_like(fresh)) @ fresh
        return earlier, log_jacobian + added - after(scores)[1]

    def origin(position: Tensor) -> Tensor:
        earlier, correction = back(position)
        return old.log_posterior(earlier) + correction

    scores = normal_like(fresh.expand(len(cloud["position"]), -1), generator)
    position, _ = after(scores.index_copy(1, shared, before.of(cloud["position"])))
    return Departure(position, cloud["log_weight"], origin, cloud["log_density"] + back(position)[1])


class _Scores:
    """A stage's transport, rotated to be lower triangular at the mode so that a score means the same in every stage."""

    def __init__(self, stage: Stage) -> None:
        assert stage.approximation is not None
        transport = self._transport = Transport(stage.space, stage.approximation["transport"])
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


def _shared_coordinates(old: ParameterSpace, new: ParameterSpace) -> Tensor | None:
    """Where each old coordinate lies among the new. A site that has grown has its new values last."""
    every, places = torch.arange(new.size, device=new.device), []
    for name, where in old.slices.items():
        places.append(every[new.slices.get(name, slice(0))][: where.stop - where.start])
    shared = torch.cat(places)
    return shared if len(shared) == old.size else None
