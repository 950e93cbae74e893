"""The last cloud as draws of equal weight: a run is a chain, and a particle a draw."""

import torch

from torchcr.inference.sampler import Draw, State
from torchcr.inference.smc.stage import Stage
from torchcr.inference.trace import Trace


def final_trace(stage: Stage, cloud: State, generator: torch.Generator) -> Trace:
    """Copies of a particle stay adjacent, so that whatever likeness the moves leave them lowers the reported ESS."""
    shape, trace = cloud["log_weight"].shape, Trace(stage.model)
    statistics = cloud["statistics"]
    for particle, position in enumerate(cloud["position"].unflatten(0, shape).unbind(1)):
        values, own = (
            stage.model.values_at(position),
            {name: x.view(shape)[:, particle] for name, x in statistics.items()},
        )
        trace.add(Draw(values, stage.collapsed.population(values, generator), own), generator)
    trace.flush()
    return trace
