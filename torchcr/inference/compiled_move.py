"""A random move of each chain by itself, compiled with its random numbers as inputs."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcr.inference.memory import working_numbers
from torchcr.inference.target import agrees, compiles
from torchcr.ops.compiled.graph import CannotCompile
from torchcr.ops.random import Noise
from torchcr.ops.replay import Replayed
from torchcr.ops.trees import map_tensors, tensors_in, with_tensors

_NOTHING = np.zeros((1, 0))


class CompiledMove:
    """function(*arguments, generator), whose arguments and result are nested tensors of one shape from call to call.

    Each has a leading chain axis. Like a `Target`, it is compiled on a CPU and a graph on CUDA, where it can be.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._is_tried = function, False
        self._program: Any = None
        self._replayed = Replayed(function, "A jump")

    def __call__(self, *arguments: Any, generator: torch.Generator) -> Any:
        if not self._is_tried and compiles(generator.device):
            self._is_tried = True
            self._compile(map_tensors(lambda x: x[:1], arguments))
        if self._program is None:
            return self._replayed(*arguments, generator=generator)
        given = tensors_in(arguments)
        inputs = _side_by_side([*given, *(draw(len(given[0]), generator) for draw in self._draws)])
        return _like(self._result, torch.from_numpy(self._program(inputs.numpy(), _NOTHING, _NOTHING, False)[0]))

    def _compile(self, arguments: Any) -> None:
        """One run as tensors lists the draws. They are from a generator of its own, so that resuming changes none."""
        from torchcr.ops.compiled.function import CompiledFunction  # Numba is slow to import

        noise = Noise(torch.Generator().manual_seed(0))
        self._result, self._draws = self._function(*arguments, noise), noise.draws
        inputs = _side_by_side(tensors_in([arguments, noise.drawn]))

        def flat(inputs: Tensor, *_: Any) -> Tensor:
            given, drawn = _like([arguments, noise.drawn], inputs)
            return _side_by_side(tensors_in(self._function(*given, Noise(supplied=drawn))))

        try:
            program = CompiledFunction(flat, inputs, [], [], working_numbers(inputs.device))
            if not agrees(
                program(inputs.numpy(), _NOTHING, _NOTHING, False)[0], _side_by_side(tensors_in(self._result))
            ):
                raise CannotCompile("its compiled form differs from them")
        except CannotCompile as cause:
            logging.getLogger("torchcr").info("A move runs as tensor operations, because %s.", cause)
        else:
            self._program = program


def _side_by_side(tensors: list[Tensor]) -> Tensor:
    return torch.cat([x.reshape(len(x), -1) for x in tensors], 1).double()


def _like(example: Any, numbers: Tensor) -> Any:
    """The inverse of `_side_by_side`, in the nesting and the types of an example for one chain."""
    examples = tensors_in(example)
    pieces = zip(numbers.split([x.numel() for x in examples], 1), examples, strict=True)
    shaped = [(piece.reshape(len(piece), *x.shape[1:]), x.dtype) for piece, x in pieces]
    return with_tensors(example, [piece != 0 if dtype == torch.bool else piece for piece, dtype in shaped])
