"""Which sampler serves a model."""

from torchcr.errors import InputError
from torchcr.families.model import Model
from torchcr.inference.sampler import Sampler
from torchcr.inference.sweep import CollapsedSweep


def choose_sampler(model: Model, chains: int, collapse: bool) -> Sampler:
    if not collapse:
        raise InputError("This model needs the augmented sampler.")
    return CollapsedSweep(model, chains)
