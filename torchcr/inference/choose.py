"""Which sampler serves a model, and with how many chains."""

import math

from torchcr.inference.sampler import Sampler
from torchcr.inference.sweep import CollapsedSweep
from torchcr.model.model import Model

_FEWEST_CHAINS, _MOST_CHAINS = 8, 32
_TINY, _SMALL = 1000, 10_000  # numbers in a chain's tables
_LONG_RUN_ESS = 2500


def choose_chains(model: Model, ess: float | None) -> int:
    """For the collapsed sweep on a CPU. A call to PyTorch costs the same on a small tensor as on a tiny one."""
    nodes = math.prod(len(trait.nodes(0)) for trait in model.traits) * 25 ** len(model.changing)
    numbers = model.calendar.within.size * nodes + model.histories.size / 2
    if model.structures or numbers > _SMALL:
        return _FEWEST_CHAINS
    return _MOST_CHAINS if numbers < _TINY or (ess or 0) > _LONG_RUN_ESS else 2 * _FEWEST_CHAINS


def choose_sampler(model: Model, chains: int, collapse: bool) -> Sampler:
    if not collapse:
        from torchcr.inference.augmented.sweep import AugmentedSweep

        return AugmentedSweep(model, chains)
    if "atoms" in model.structures:
        from torchcr.inference.gamma_process.sweep import AtomSweep

        return AtomSweep(model, chains)
    if "jumps" in model.structures:
        from torchcr.inference.reversible_jump.sweep import JumpSweep

        return JumpSweep(model, chains)
    return CollapsedSweep(model, chains)
