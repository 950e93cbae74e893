"""Which sampler serves a model, and with how many chains."""

import math

import torch

from torchcr.errors import InputError
from torchcr.inference.augmented.sweep import AugmentedSweep
from torchcr.inference.gamma_process.sweep import AtomSweep
from torchcr.inference.modes.sweep import ModeSweep
from torchcr.inference.reversible_jump.sweep import JumpSweep
from torchcr.inference.sampler import Sweep
from torchcr.inference.sweep import CollapsedSweep
from torchcr.model.model import Model
from torchcr.population.states.releases import animals_to_draw

_FEWEST_CHAINS, _CHAINS_ON_GPU = 8, 32
_SMALL = 2500  # numbers in a chain's tables
_LONG_RUN_ESS = 2500


def choose_chains(model: Model, ess: float | None) -> int:
    """For the collapsed sweep. On a CPU the chains share each call to PyTorch, but not the compiled gradient.

    R-hat settles only when each chain has an ESS of about a hundred, so more chains pay where each costs little. On a
    GPU they cost least. A structure's chains must be long however many they are.
    """
    if model.device.type == "cuda":
        return _CHAINS_ON_GPU if model.structures else 2 * _CHAINS_ON_GPU
    nodes = math.prod(len(trait.nodes(0)) for trait in model.traits)
    nodes *= len(model.chain.levels) ** 2 if model.chain else 1
    numbers = model.calendar.within.size * nodes + animals_to_draw(model) / 2
    if model.structures or numbers > 4 * _SMALL:
        return _FEWEST_CHAINS
    chains = _FEWEST_CHAINS if model.changing or numbers > _SMALL else 2 * _FEWEST_CHAINS
    return 4 * chains if (ess or 0) > _LONG_RUN_ESS else chains


def choose_sampler(model: Model, chains: int, collapse: bool, dtype: torch.dtype = torch.float64) -> Sweep:
    if not collapse and model.chain:
        raise InputError(
            "The augmented sampler cannot fit a multistate model. Leave out collapse=False (--no-collapse), or, if you "
            "did not ask for it, use fewer individual covariates."
        )
    if not collapse and model.between:
        raise InputError("The augmented sampler cannot link seasons. Leave out collapse=False (--no-collapse).")
    if not collapse:
        return AugmentedSweep(model, chains)
    if "atoms" in model.structures:
        return AtomSweep(model, chains, dtype)
    if "jumps" in model.structures:
        return JumpSweep(model, chains, dtype)
    chain = model.state_chain
    return (ModeSweep if chain and len(chain.levels) > 1 else CollapsedSweep)(model, chains, dtype)
