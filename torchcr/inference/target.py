"""The target of a sampler: a log density and its gradient for a batch of chains, compiled where that can be done."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcr.inference.memory import Chunks, working_numbers
from torchcr.ops.compiled.graph import CannotCompile
from torchcr.ops.compiled.tracing import is_tracing
from torchcr.ops.replay import COMPILE_VARIABLE, Replayed
from torchcr.ops.trees import map_tensors, tensors_in, with_tensors

LogDensity = Callable[[Tensor], Tensor]
"""(chain, dimension) -> (chain,)"""

_TOLERANCE = 1e-6
_logger = logging.getLogger("torchcr")


def compiles(device: torch.device) -> bool:
    return device.type == "cpu" and os.environ.get(COMPILE_VARIABLE) != "0"


@dataclass(frozen=True, eq=False)
class Target:
    """function(position, *shared, *by_chain), a tensor function in which no chain affects another.

    `shared` and `by_chain` are nested tensors that stay fixed over many calls; those by chain have a row for each, or
    one for all. As tensor operations the function is the reference and the CUDA path, and takes `batch` chains at a
    time. On a CPU it is compiled on first use, and on CUDA captured as a graph. Either is trusted once it has agreed
    with that reference.
    """

    function: Callable[..., Tensor]
    batch: int = 2**62
    shared: tuple[Any, ...] = ()
    by_chain: tuple[Any, ...] = ()
    may_compile: bool = True
    _built: dict[Any, Any] = field(default_factory=dict)  # programs and graphs, which its conditionals reuse

    @classmethod
    def of(cls, log_density: LogDensity) -> "Target":
        """A plain function is not compiled, since it may be a closure that is made anew for each step."""
        return log_density if isinstance(log_density, Target) else cls(log_density, may_compile=False)

    def given(self, *by_chain: Any) -> "Target":
        """The same function with other fixed values. What depends on them alone is computed once."""
        return replace(self, by_chain=by_chain)

    def through(self, transform: Callable[[Tensor, Any], tuple[Tensor, Any]], parameters: Any) -> "Target":
        """The density of z, where transform(z, parameters) gives the position and its log Jacobian."""
        function = self.function

        def transformed(z: Tensor, parameters: Any, *fixed: Any) -> Tensor:
            position, log_jacobian = transform(z, parameters)
            return function(position, *fixed) + log_jacobian

        built = self._built.setdefault(transform, {})
        return replace(self, function=transformed, shared=(parameters, *self.shared), _built=built)

    def image(self, transform: Callable[[Tensor, Any], tuple[Tensor, Any]], parameters: Any) -> "Target":
        """The position that `through` gives z, with the log Jacobian as a last column. It is compiled as this is."""

        def joined(z: Tensor, parameters: Any) -> Tensor:
            position, log_jacobian = transform(z, parameters)
            return torch.cat([position, (torch.zeros_like(z[:, 0]) + log_jacobian)[:, None]], 1)

        built = self._built.setdefault(("image", transform), {})
        return Target(joined, shared=(parameters,), may_compile=self.may_compile, _built=built)

    def restricted(self, put: Callable[[Tensor, Tensor], Tensor], position: Tensor) -> "Target":
        """The density of some coordinates, where put(position, own) gives the position with those replaced."""
        function, shared = self.function, len(self.shared)

        def conditional(own: Tensor, *fixed: Any) -> Tensor:
            return function(put(fixed[shared], own), *fixed[:shared], *fixed[shared + 1 :])

        built = self._built.setdefault(put, {})
        return replace(self, function=conditional, by_chain=(position, *self.by_chain), _built=built)

    def __call__(self, position: Tensor) -> Tensor:
        if is_tracing():
            return self.function(position, *self.shared, *self.by_chain)
        if position.requires_grad and torch.is_grad_enabled():
            return _WithGradient.apply(position, self)
        return self._evaluated(position, False)[0]

    def value_and_grad(self, position: Tensor) -> tuple[Tensor, Tensor]:
        return self._evaluated(position, True)

    def _evaluated(self, position: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
        program = self._program(position)
        if program is None:
            return self._as_tensors(position, with_gradient)
        value, gradient = program(position.detach().numpy(), *self._arrays, with_gradient)
        return torch.from_numpy(value), torch.from_numpy(gradient)

    def _as_tensors(self, position: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
        if "tensors" not in self._built:
            self._built["tensors"] = Chunks(self.batch), Replayed(partial(_evaluated, self.function), "A log density")
        chunks, replayed = self._built["tensors"]

        def evaluate(rows: slice) -> tuple[Tensor, Tensor]:
            some, by_chain = position[rows].detach(), self.by_chain
            if any(len(x) > len(some) for x in tensors_in(by_chain)):
                by_chain = map_tensors(lambda x: x[rows] if len(x) > 1 else x, by_chain)
            if not self.may_compile:
                return _evaluated(self.function, some, with_gradient, self.shared, by_chain)
            return replayed(some, with_gradient, fixed=(self.shared, by_chain))

        values, gradients = zip(*chunks(evaluate, len(position)), strict=True)
        return (values[0], gradients[0]) if len(values) == 1 else (torch.cat(values), torch.cat(gradients))

    @cached_property
    def _shapes(self) -> tuple[torch.Size, ...]:
        return *(x.shape for x in tensors_in(self.shared)), *(x.shape[1:] for x in tensors_in(self.by_chain))

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The fixed values side by side. The same shared tensors give the same array, which the program then keeps."""
        shared = tensors_in(self.shared)
        known, array = self._built.get("shared", ([], None))
        if array is None or list(map(id, known)) != list(map(id, shared)):
            array = _side_by_side([x[None] for x in shared])
            self._built["shared"] = shared, array
        return _side_by_side(tensors_in(self.by_chain)), array

    def _program(self, position: Tensor) -> Any:
        if not self.may_compile:
            return None
        if self._shapes not in self._built:
            self._built[self._shapes] = self._compiled(position[:1].detach()) if compiles(position.device) else None
        return self._built[self._shapes]

    def _compiled(self, position: Tensor) -> Any:
        from torchcr.ops.compiled.function import CompiledFunction  # Numba is slow to import

        def flat(position: Tensor, by_chain: list[Tensor], shared: list[Tensor]) -> Tensor:
            return self.function(position, *with_tensors(self.shared, shared), *with_tensors(self.by_chain, by_chain))

        fixed = tensors_in(self.by_chain), tensors_in(self.shared)
        by_chain, shared = self._arrays
        try:
            program = CompiledFunction(flat, position, *fixed, working_numbers(position.device))
            results = program(position.numpy(), by_chain[:1], shared, not program.shape)
            if not all(map(agrees, results, self._as_tensors(position, not program.shape))):
                raise CannotCompile("its compiled form differs from them")
        except CannotCompile as cause:
            _logger.info("A log density runs as tensor operations, because %s.", cause)
            return None
        return program


def agrees(compiled: np.ndarray, reference: Tensor) -> bool:
    """Wherever the reference is finite."""
    finite = reference.isfinite().numpy()
    expected = reference.numpy()[finite]
    return np.allclose(compiled[finite], expected, rtol=0, atol=_TOLERANCE * (1 + np.abs(expected).max(initial=0)))


def gradient(log_density: LogDensity, position: Tensor) -> tuple[Tensor, Tensor]:
    """The value, (chain,), and the gradient, (chain, dimension)."""
    return Target.of(log_density).value_and_grad(position)


class _WithGradient(torch.autograd.Function):
    """Each chain's density depends on its own row alone, so the gradient is taken at once and no graph is kept."""

    @staticmethod
    def forward(ctx: Any, position: Tensor, target: Target) -> Tensor:
        value, ctx.gradient = target.value_and_grad(position)
        return value

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():  # or the second derivative would silently be zero
            raise NotImplementedError("A torchcr likelihood has a gradient, but no second derivatives.")
        return gradients[0][:, None] * ctx.gradient, None


def _evaluated(
    function: Callable[..., Tensor], position: Tensor, with_gradient: bool, shared: Any, by_chain: Any
) -> tuple[Tensor, Tensor]:
    position = position.detach().requires_grad_(with_gradient)
    by_chain = map_tensors(lambda x: x.expand(len(position), *x.shape[1:]), by_chain)
    with torch.set_grad_enabled(with_gradient):
        value = function(position, *shared, *by_chain)
        return value.detach(), torch.autograd.grad(value.sum(), position)[0] if with_gradient else position[:0]


def _side_by_side(tensors: list[Tensor]) -> np.ndarray:
    rows = max(map(len, tensors), default=1)
    columns = [np.broadcast_to(x.numpy().reshape(len(x), -1), (rows, x[0].numel())) for x in tensors]
    return np.ascontiguousarray(np.concatenate([np.zeros((rows, 0)), *columns], 1))
