"""What format 1 saved, as format 2 holds it. Each file is told by its own content, so a kill between two is safe."""

import math

import torch
from torch import Tensor

from torchcr.inference.adaptation.warm_up import Tuning
from torchcr.inference.kernels.continuous import Continuous
from torchcr.inference.reversible_jump.sweep import JumpReference
from torchcr.inference.sampler import State, SweepState
from torchcr.model.arrival.gamma_process_arrival import LOG_WEIGHT


def migrated_arrays(arrays: State) -> State:
    return arrays | {"tallies": _tallies(arrays["tallies"])}


def migrated_checkpoint(state: State) -> State:
    """Draws are kept. A sampler whose tuning no longer applies warms up afresh, and then adds to them."""
    if "trace" not in state:  # of sequential Monte Carlo, which is as it was
        return state
    trace = state["trace"] and state["trace"] | {"tallies": _tallies(state["trace"]["tallies"])}
    sampler = state["sampler"]
    return state | {"trace": trace, "sampler": _sweep_state(sampler, trace) if isinstance(sampler, dict) else sampler}


def _sweep_state(old: State, trace: State) -> SweepState | None:
    """The default sweep has other coordinates now, and warm-up has other stages."""
    if not trace["draws"] or not {"position", "total"} & old.keys():
        return None
    block, values = old["continuous"], trace["values"][0] if trace["values"] else trace["waiting"][-1]["values"]
    continuous = Continuous(block["position"], block["transport"], Tuning(block["step_size"], block["length"]), None)
    own = JumpReference(old["reference"], old["total"]) if "total" in old else old.get("population", ())
    atoms = values[LOG_WEIGHT].shape[-1] if LOG_WEIGHT in values else 0
    return SweepState(old.get("position", block["position"]), (continuous,), own, old.get("resolution"), atoms)


def _tallies(tallies: State) -> State:
    return tallies | {"stays": [_occupied_cells(tables) if tables.ndim > 2 else tables for tables in tallies["stays"]]}


def _occupied_cells(tables: Tensor) -> Tensor:
    """From (chain, seen or unseen, season, cell), with a cell for each arrival ≤ departure in row-major order."""
    occasions = math.isqrt(2 * tables.shape[3])
    arrival, departure = torch.triu_indices(occasions, occasions, device=tables.device)
    table, cell = tables.flatten(0, 2).nonzero().unbind(1)
    places = (table * occasions + arrival[cell]) * occasions + departure[cell]
    return torch.stack([places.double(), tables.flatten(0, 2)[table, cell].double()])
