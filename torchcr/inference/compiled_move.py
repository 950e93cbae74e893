"""A random move of each chain by itself, compiled with its random numbers as inputs."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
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
        if not self._is_compiled(arguments, generator.device):
            return self._replayed(*arguments, generator=generator)
        given = _side_by_side(tensors_in(arguments))
        return _like(self._result, torch.from_numpy(self._run(given.numpy(), self._noise(len(given), generator))))

    @staticmethod
    def in_turn(moves: Sequence["CompiledMove"], fixed: Any, state: Any, generator: torch.Generator) -> Any:
        """state = move(fixed, state) for each move. Compiled, the state stays flat and the noise is drawn at once."""
        counts = Counter(moves)
        if not moves or not all(move._is_compiled((fixed, state), generator.device) for move in counts):
            for move in moves:
                state = move(fixed, state, generator=generator)
            return state
        held, flat = (_side_by_side(tensors_in(each)).numpy() for each in (fixed, state))
        noise = {move: iter(np.split(move._noise(n * len(flat), generator), n)) for move, n in counts.items()}
        for move in moves:
            flat = move._run(held, flat, next(noise[move]))
        return _like(moves[-1]._result, torch.from_numpy(flat))

    def _noise(self, rows: int, generator: torch.Generator) -> np.ndarray:
        return _side_by_side([draw(rows, generator) for draw in self._draws]).numpy()

    def _run(self, *inputs: np.ndarray) -> np.ndarray:
        return self._program(np.concatenate(inputs, 1), _NOTHING, _NOTHING, False)[0]

    def _is_compiled(self, arguments: Any, device: torch.device) -> bool:
        if not self._is_tried and compiles(device):
            self._is_tried = True
            self._compile(map_tensors(lambda x: x[:1], arguments))
        return self._program is not None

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
    return torch.cat([x.reshape(x.shape[0], -1) for x in tensors], 1).double()


def _like(example: Any, numbers: Tensor) -> Any:
    """The inverse of `_side_by_side`, in the nesting and the types of an example for one chain."""
    examples = tensors_in(example)
    pieces = zip(numbers.split([x.numel() for x in examples], 1), examples, strict=True)
    shaped = [(piece.reshape(len(piece), *x.shape[1:]), x.dtype) for piece, x in pieces]
    return with_tensors(example, [piece != 0 if dtype == torch.bool else piece for piece, dtype in shaped])
