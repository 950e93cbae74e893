"""Moves of a model's structure: how many groups it has, and where its mixture atoms lie."""

from typing import Protocol

import torch
from torch import Tensor

from torchcr.inference.gamma_process.moves import AtomMoves
from torchcr.inference.reversible_jump.moves import JumpMoves
from torchcr.inference.target import LogDensity
from torchcr.model.model import Model


class StructureMoves(Protocol):
    """They leave any log density of the position invariant: collapsed, augmented, tempered or of part of the data."""

    frozen: Tensor  # (dimension,) true for the coordinates that Hamiltonian moves must leave to these

    def __call__(self, log_density: LogDensity, position: Tensor, generator: torch.Generator) -> Tensor: ...


def structure_moves(model: Model) -> list[StructureMoves]:
    moves: list[StructureMoves] = []
    if "jumps" in model.structures:
        moves.append(JumpMoves(model))
    if "atoms" in model.structures:
        moves.append(AtomMoves(model))
    return moves
