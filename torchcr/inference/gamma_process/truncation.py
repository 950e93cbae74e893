"""Whether a gamma process has atoms enough, and how it gets more."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.model.arrival.gamma_process_arrival import (
    ATOM_SITES,
    DEPTH,
    FIRST_ATOMS,
    LOG_WEIGHT,
    MOST_ATOMS,
    GammaProcessArrival,
)
from torchcr.model.model import Model

_TOLERANCE = 0.1


def left_out(model: Model, depth: Tensor) -> float:
    """The mean share of arrivals that the truncation leaves out, in units of 1/√n: the data's own precision.

    `depth` is (draw, season), and the worst season counts.
    """
    return float(((-depth).exp().mean(0) * model.calendar.tensor(model.histories.seen**0.5)).max())


def is_too_short(model: Model, values: Values, margin: float = 1.0) -> bool:
    """Whether these draws call for more atoms than the model has, and it may have more."""
    if not 0 < model.atoms < MOST_ATOMS:
        return False
    return _part(model).may_grow and margin * left_out(model, values[DEPTH]) > _TOLERANCE


def truncation_cautions(model: Model, values: Values) -> Iterator[str]:
    """For a truncation that could not grow: one that the user fixed, or that another sampler ran with."""
    if DEPTH in values and left_out(model, values[DEPTH]) > _TOLERANCE:
        atoms, share = values[LOG_WEIGHT].shape[2], float((-values[DEPTH]).exp().mean(0).max())
        yield (
            f"The gamma process was cut at {atoms} waves, which leaves out about {share:.1%} of the arrivals: enough "
            f"for these data to notice. Fit again with GammaProcess(atoms={min(2 * atoms, MOST_ATOMS)})."
        )


def doubled(model: Model, position: Tensor, generator: torch.Generator) -> Tensor:
    """The position with twice the atoms, each chain's series of weights continued as far again.

    Any coordinates beyond the model's own stay at the end.
    """
    own, added = position.tensor_split([model.space.size], 1)
    values = model.space.constrain(own)
    depth = values[DEPTH][..., None].expand(-1, -1, model.atoms)
    log_weight, *places = _part(model).draw_atoms(depth, generator)
    for name, more in zip(ATOM_SITES, (log_weight - depth, *places), strict=True):
        values[name] = torch.cat([values[name], more], 2)
    return torch.cat(
        [model.truncated(2 * model.atoms).space.unconstrain(values | {DEPTH: 2 * values[DEPTH]}), added], 1
    )


def heaviest(values: Values) -> Values:
    """With only as many atoms as a run begins with, so that the traces of warm-up keep one shape as it grows."""
    kept = values[LOG_WEIGHT].argsort(dim=2, descending=True)[..., :FIRST_ATOMS]
    return values | {name: values[name].gather(2, kept) for name in ATOM_SITES}


def _part(model: Model) -> GammaProcessArrival:
    assert isinstance(model.arrival, GammaProcessArrival)
    return model.arrival
