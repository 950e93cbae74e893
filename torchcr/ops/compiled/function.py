"""A traced function's program, with the memory and the threads that run it."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchcr.ops.compiled import kernel
from torchcr.ops.compiled.graph import BY_CHAIN, SHARED, VARYING, Graph
from torchcr.ops.compiled.program import schedule
from torchcr.ops.compiled.simd import LANES
from torchcr.ops.compiled.threads import Threads
from torchcr.ops.compiled.tracing import Tracer

_NUMBERS_PER_NODE = 4 * LANES + 8  # values and adjoints in two workspaces, and the graph while it is recorded
_WORTH_A_THREAD = 40_000  # additions; waking one takes about as long
_ALIGNMENT = 64  # bytes


class CompiledFunction:
    """function(position, by_chain, shared), where the last two are lists of tensors that seldom change.

    The position and those `by_chain` have a leading chain axis, as has the result, and no chain may affect another.
    The arguments given here supply the shapes. `numbers` is the memory that it may take, in doubles.
    """

    def __init__(
        self,
        function: Callable[[Tensor, list[Tensor], list[Tensor]], Tensor],
        position: Tensor,
        by_chain: Sequence[Tensor],
        shared: Sequence[Tensor],
        numbers: int,
    ) -> None:
        graph = Graph(numbers // _NUMBERS_PER_NODE)
        tracer, inputs = Tracer(graph), []

        def traced(examples: Sequence[Tensor], stage: int) -> list[Tensor]:
            nodes = [graph.new_nodes(np.full(example.shape, stage)) for example in examples]
            inputs.append(np.concatenate([np.zeros(0, dtype=int), *nodes], axis=None))
            return [tracer.placeholder(own, example.dtype) for own, example in zip(nodes, examples, strict=True)]

        arguments = traced(shared, SHARED), traced([x[:1] for x in by_chain], BY_CHAIN), traced([position[:1]], VARYING)
        with torch.no_grad(), tracer:
            result = function(arguments[2][0], arguments[1], arguments[0])
        self.shape = tuple(result.shape[1:])
        self.program = schedule(graph, inputs, tracer.nodes(result).numpy().ravel())
        self._most_workspaces = max(1, numbers // (2 * LANES * self.program.slots))
        self._workspaces = np.zeros((0, 2, self.program.slots, LANES))
        self._held: tuple[np.ndarray | None, np.ndarray | None, tuple] = (None, None, ())
        self._threads = Threads()

    def __call__(
        self, position: np.ndarray, by_chain: np.ndarray, shared: np.ndarray, with_gradient: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The result and its gradient, from (chain, all numbers) for each argument, or one row for all chains.

        Work on `by_chain` and `shared` alone is kept while the same arrays are passed.
        """
        program, chains = self.program, len(position)
        groups, (_, fixed_work, work) = math.ceil(chains / LANES), program.work
        threads = int(min(torch.get_num_threads(), groups, self._most_workspaces, 1 + groups * work // _WORTH_A_THREAD))
        each = math.ceil(groups / threads)
        kept = each if 4 * fixed_work > work and each * threads <= self._most_workspaces else 1
        held = (by_chain, shared, (chains, threads, kept))
        stale = 2 if shared is not self._held[1] or held[2] != self._held[2] else int(by_chain is not self._held[0])
        self._held = (None, None, ())  # in case of an interrupt
        if len(self._workspaces) < threads * kept:
            self._allocate(threads * kept)
        result, gradient = (
            np.empty((chains, len(program.outputs))),
            np.empty((chains * with_gradient, position.shape[1])),
        )

        def run(thread: int) -> None:
            memory, first = self._workspaces[thread * kept : (thread + 1) * kept], thread * each * LANES
            last = min(chains, first + each * LANES)
            kernel.run(*program[:5], memory, stale, first, last, shared, by_chain, position, result, gradient)

        self._threads(run, threads)
        self._held = held
        return result.reshape(chains, *self.shape), gradient

    def _allocate(self, workspaces: int) -> None:
        shape = (workspaces, 2, self.program.slots, LANES)
        memory = np.zeros(math.prod(shape) + _ALIGNMENT // 8)
        start = -memory.ctypes.data % _ALIGNMENT // 8
        self._workspaces = memory[start : start + math.prod(shape)].reshape(shape)
        self._workspaces[:, 0, : len(self.program.constants)] = self.program.constants[:, None]
