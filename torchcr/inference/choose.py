"""Which sampler serves a model."""

from torchcr.families.model import Model
from torchcr.inference.arrival_sweep import ArrivalSweep
from torchcr.inference.sampler import Sampler
from torchcr.inference.sweep import CollapsedSweep


def choose_sampler(model: Model, chains: int, collapse: bool) -> Sampler:
    if not collapse:
        from torchcr.inference.augmented.sweep import AugmentedSweep

        return AugmentedSweep(model, chains)
    if "atoms" in model.structures:
        from torchcr.inference.atoms.sweep import AtomSweep

        return AtomSweep(model, chains)
    if "jumps" in model.structures:
        from torchcr.inference.jumps.sweep import JumpSweep

        return JumpSweep(model, chains)
    return (ArrivalSweep if ArrivalSweep.suits(model) else CollapsedSweep)(model, chains)
