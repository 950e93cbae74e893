"""A traced function's program, with the memory and the threads that run it."""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter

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
_WORTH_A_THREAD = 10_000  # additions; waking one takes about as long
_ARRAYS = ("instructions", "values", "adjoints", "weights", "outputs")
_in_order = itemgetter(*kernel.CALL.names or ())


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
        self.shape, self._sizes = tuple(result.shape[1:]), tuple(map(len, inputs))
        self.program = schedule(graph, inputs, tracer.nodes(result).numpy().ravel(), not self.shape)
        self._most_workspaces = max(1, numbers // (LANES * self.program.slots))
        self._workspaces = np.zeros((0, self.program.slots, LANES))
        self._held: tuple[np.ndarray | None, np.ndarray | None, tuple] = (None, None, ())
        self._threads = Threads(kernel.compiled().address)
        self._call = np.zeros(1, kernel.CALL).view(np.int64)  # a record's own address is slow to get
        self._fields = {name: _address(getattr(self.program, name)) for name in _ARRAYS} | self.program.layout
        self._fields |= zip(("shared_size", "by_chain_size", "position_size"), self._sizes, strict=True)

    def __call__(
        self, position: np.ndarray, by_chain: np.ndarray, shared: np.ndarray, with_gradient: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The result and its gradient, from (chain, all numbers) for each argument, or one row for all chains.

        Work on `by_chain` and `shared` alone is kept while the same arrays are passed.
        """
        if with_gradient and self.shape:
            raise ValueError("Only a function with one result for each chain has a gradient.")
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
        result, gradient = _aligned(chains, len(program.outputs)), _aligned(chains * with_gradient, position.shape[1])
        inputs = [np.ascontiguousarray(x, dtype=np.float64) for x in (shared, by_chain, position)]
        if tuple(x.shape[1] for x in inputs) != self._sizes:  # the kernel checks no bounds
            raise ValueError("A compiled function was given other shapes than it was traced with.")
        fields = self._fields | {
            "ticket": 0, "jobs": threads, "groups": each, "chains": chains, "stale": stale, "kept": kept,
            "shared": _address(inputs[0]), "by_chain": _address(inputs[1]), "by_chain_rows": len(by_chain),
            "position": _address(inputs[2]), "result": _address(result), "result_size": result.shape[1],
            "gradient": _address(gradient) * with_gradient,
        }  # fmt: skip
        self._call[:] = _in_order(fields)
        self._threads(_address(self._call), threads)
        self._held = held
        return result.reshape(chains, *self.shape), gradient

    def _allocate(self, workspaces: int) -> None:
        self._workspaces = _aligned(workspaces, self.program.slots, LANES)
        self._fields |= {"workspaces": _address(self._workspaces), "workspace_size": self._workspaces.strides[0]}
        self._workspaces.fill(0)
        self._workspaces[:, : len(self.program.constants)] = self.program.constants[:, None]


def _aligned(*shape: int) -> np.ndarray:
    """PyTorch's memory starts on a cache line. NumPy's starts anywhere, and MKL may round by the address."""
    return torch.empty(shape, dtype=torch.float64, device="cpu").numpy()


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]
