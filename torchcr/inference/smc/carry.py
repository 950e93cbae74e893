"""Particles of one stage, carried into the next one's parameter space.

Each way is an invertible map with a known Jacobian, so the weights stay exact; a good map only keeps them even.
"""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.inference.sampler import State
from torchcr.inference.smc.scores import Scores, draw_logistic, log_logistic
from torchcr.inference.smc.stage import Stage
from torchcr.inference.smc.tempering import InitialDistribution
from torchcr.model.model import Model


def carried(old: Stage, new: Stage, cloud: State, generator: torch.Generator) -> list[InitialDistribution]:
    """Every way to carry the cloud. There is none if the new stage lacks a parameter of the old."""
    shared = places([old.model], new.model)
    if shared is None:
        return []
    unmoved = in_place([old], new, shared, cloud, generator)
    if old.approximation and new.approximation:
        return [_with_the_posterior(old, new, shared, cloud, generator), unmoved]
    return [unmoved._replace(metric=cloud["metric"]) if old.space.slices == new.space.slices else unmoved]


def places(old: Sequence[Model], new: Model) -> Tensor | None:
    """Where the coordinates of the old models, end to end, lie among the new one's; None unless each has its own."""
    place_of = {key: place for place, key in enumerate(_keys(new))}
    found = [place_of.get(key, -1) for model in old for key in _keys(model)]
    return new.calendar.tensor(found) if -1 not in found and len(set(found)) == len(found) else None


def guesses(old: Sequence[Stage], new: Model, position: Tensor) -> Tensor | None:
    """The same values as positions of the new model, with its new parameters at their starting values."""
    shared, space = places([stage.model for stage in old], new), new.space
    if shared is None:
        return None
    return space.start.repeat(len(position), 1).index_copy(1, shared, position / _unit_ratio(old, space, shared))


def in_place(
    old: Sequence[Stage], new: Stage, shared: Tensor, cloud: State, generator: torch.Generator
) -> InitialDistribution:
    """Each particle keeps its values, whatever has become of their units. The old stages are independent."""
    ratio, start = _unit_ratio(old, new.space, shared), new.space.start
    fresh = torch.ones_like(start).index_fill(0, shared, 0)

    def correction(position: Tensor) -> Tensor:
        return log_logistic(position - start) @ fresh + ratio.log().sum()

    def origin(position: Tensor) -> Tensor:
        own = (position[:, shared] * ratio).split([stage.space.size for stage in old], 1)
        return sum((stage.log_posterior(x) for stage, x in zip(old, own, strict=True)), correction(position))

    position = start + draw_logistic(start.expand(len(cloud["position"]), -1), generator)
    position = position.index_copy(1, shared, cloud["position"] / ratio)
    return InitialDistribution(
        position, cloud["log_weight"], origin, cloud["log_density"] + correction(position), new.metric
    )


def _with_the_posterior(
    old: Stage, new: Stage, shared: Tensor, cloud: State, generator: torch.Generator
) -> InitialDistribution:
    """Each particle keeps its standard scores as the posterior shifts and narrows. New parameters get fresh scores."""
    before, after = Scores(old), Scores(new)
    fresh = torch.ones_like(new.space.start).index_fill(0, shared, 0)

    def back(position: Tensor) -> tuple[Tensor, Tensor]:
        scores = after.of(position)
        earlier, log_jacobian = before(scores[:, shared])
        return earlier, log_jacobian + log_logistic(scores) @ fresh - after(scores)[1]

    def origin(position: Tensor) -> Tensor:
        earlier, correction = back(position)
        return old.log_posterior(earlier) + correction

    scores = draw_logistic(fresh.expand(len(cloud["position"]), -1), generator)
    position, _ = after(scores.index_copy(1, shared, before.of(cloud["position"])))
    return InitialDistribution(
        position, cloud["log_weight"], origin, cloud["log_density"] + back(position)[1], new.metric
    )


def _unit_ratio(old: Sequence[Stage], new: ParameterSpace, shared: Tensor) -> Tensor:
    return new.unit[shared] / torch.cat([stage.space.unit for stage in old])


def _keys(model: Model) -> list[tuple[str, str, int]]:
    """What each coordinate is: its site, its label or else its season, and a number among those that share both."""
    keys, counts = [], Counter[tuple[str, str]]()
    for name, where in model.space.slices.items():
        site, size = model.space.sites[name], where.stop - where.start
        names = site.labels
        if len(names) != size:
            names = tuple(model.data.seasons[s].label if s >= 0 else "" for s in site.seasons or [-1] * size)
        for label in names:
            keys.append((name, label, counts[name, label]))
            counts[name, label] += 1
    return keys
