"""What format 1 saved, as format 2 holds it. Each file is told by its own content, so a kill between two is safe."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcr.inference.adaptation.warm_up import Tuning
from torchcr.inference.kernels.continuous import Continuous
from torchcr.inference.sampler import State


def migrated_arrays(arrays: State) -> State:
    return arrays | {"tallies": _tallies(arrays["tallies"])}


def migrated_checkpoint(state: State) -> State:
    """Draws are kept. A sampler whose tuning no longer applies warms up afresh, and then adds to them."""
    if "trace" not in state:  # of sequential Monte Carlo, which is as it was
        return state
    trace = state["trace"] and state["trace"] | {"tallies": _tallies(state["trace"]["tallies"])}
    sampler: Any = state["sampler"]
    if sampler and isinstance(old := sampler.get("continuous"), dict):
        is_collapsed_sweep = not {"position", "total"} & sampler.keys()
        if is_collapsed_sweep or old["tuning"]:
            sampler = None
        else:
            tuning = Tuning(old["step_size"], old["length"])
            sampler = sampler | {"continuous": Continuous(old["position"], old["transport"], tuning, None)}
    return state | {"trace": trace, "sampler": sampler}


def _tallies(tallies: State) -> State:
    return tallies | {"stays": [_occupied_cells(tables) if tables.ndim > 2 else tables for tables in tallies["stays"]]}


def _occupied_cells(tables: Tensor) -> Tensor:
    """From (chain, seen or unseen, season, cell), with a cell for each arrival ≤ departure in row-major order."""
    occasions = math.isqrt(2 * tables.shape[3])
    arrival, departure = torch.triu_indices(occasions, occasions, device=tables.device)
    table, cell = tables.flatten(0, 2).nonzero().unbind(1)
    places = (table * occasions + arrival[cell]) * occasions + departure[cell]
    return torch.stack([places.double(), tables.flatten(0, 2)[table, cell].double()])
