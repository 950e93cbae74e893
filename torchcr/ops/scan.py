"""The linear recurrence under both the forward and the backward pass."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from torchcr.ops.compiled.tracing import is_tracing
from torchcr.ops.kernels import Kernels
from torchcr.ops.precision import flushed

LAGS_AT_ONCE = 20
_SHORT_SCAN = 40


def scan(source: Tensor, decay: Tensor, kernel: Kernels | None) -> Tensor:
    """v_0 = 0,  v_{t+1} = (source_t + decay_t ⊙ v_t) @ kernel_t.

    `source`, `decay` and the result are (step, batch, row, node). Each step's kernel is (batch, node, node), and
    None stands for the identity.
    """
    if is_tracing():
        return _by_halving(source, decay) if kernel is None else _step_by_step(source, decay, kernel)
    return _DiagonalScan.apply(source, decay) if kernel is None else _Scan.apply(source, decay, *kernel)


def forward_by_lag(carried: Tensor, decay: Tensor, kernel: Kernels) -> Iterator[tuple[int, Tensor]]:
    """For k = 0, 1, ...: the part of the result of `scan` that its sources gave more than k steps before.

    r⁰ = v,  rᵏ⁺¹_{t+1} = (decay_t ⊙ rᵏ_t) @ kernel_t. They come several at a time, as the first k and a block that is
    (step, lag, batch, row, node), from step k on.
    """
    matrices = kernel.distinct[kernel.kind]
    for first in range(0, len(decay), LAGS_AT_ONCE):
        lags = min(LAGS_AT_ONCE, len(carried))
        block = (_lag_by_lag if kernel.is_constant else _occasion_by_occasion)(carried, decay, matrices, lags)
        yield first, block[:, :lags]
        carried = block[lags:, lags]


def _lag_by_lag(carried: Tensor, decay: Tensor, matrices: Tensor, lags: int) -> Tensor:
    """With one kernel, all steps are rows of one product."""
    steps, batch, rows, nodes = carried.shape
    block, decay = carried.new_zeros(lags + 1, batch, steps, rows, nodes), decay[-steps:].transpose(0, 1)
    block[0] = carried.transpose(0, 1)
    for lag in range(min(lags, steps - 1)):
        mixed = flushed(block[lag, :, lag:-1] * decay[:, lag:-1])
        block[lag + 1, :, lag + 1 :] = (mixed.flatten(1, 2) @ matrices[0]).view(mixed.shape)
    return block.permute(2, 0, 1, 3, 4)


def _occasion_by_occasion(carried: Tensor, decay: Tensor, matrices: Tensor, lags: int) -> Tensor:
    """With a kernel for each step, all lags are rows of one product."""
    steps, batch, rows, nodes = carried.shape
    block = carried.new_zeros(steps, batch, lags + 1, rows, nodes)
    block[:, :, 0] = carried
    before, after = block[:-1, :, :-1], block[1:, :, 1:].flatten(2, 3)
    for old, new, decay_t, matrix in zip(
        before, after, decay[-steps:, :, None], matrices[len(decay) - steps :], strict=False
    ):
        new.copy_(torch.bmm(flushed(old * decay_t).flatten(1, 2), matrix))
    return block.transpose(1, 2)


def _per_step(kernel: Kernels, steps: range) -> Iterator[Tensor]:
    return repeat(kernel.at(0)) if kernel.is_constant else map(kernel.at, steps)


def _step_by_step(source: Tensor, decay: Tensor, kernel: Kernels | None) -> Tensor:
    states = [torch.zeros_like(source[0])]
    for t, (source_t, decay_t) in enumerate(zip(source[:-1], decay, strict=False)):
        mixed = torch.addcmul(source_t, decay_t, states[t])
        states.append(mixed if kernel is None else torch.bmm(mixed, kernel.at(t)))
    return torch.stack(states)


def _by_halving(source: Tensor, decay: Tensor) -> Tensor:
    """A long scan as one over pairs of steps, which fewer operations record at little more arithmetic."""
    steps = len(source)
    if steps <= _SHORT_SCAN:
        return _step_by_step(source, decay, None)
    source, decay = (torch.cat([x, x[: steps % 2]]) for x in (source, decay))
    even = _by_halving(torch.addcmul(source[1::2], decay[1::2], source[::2]), decay[1::2] * decay[::2])
    return torch.stack([even, torch.addcmul(source[::2], decay[::2], even)], 1).flatten(0, 1)[:steps]


def _by_doubling(source: Tensor, decay: Tensor) -> Tensor:
    """v_t = source_t + decay_t ⊙ v_{t−1} in log₂ T rounds, each of which joins stretches twice as long."""
    source, decay, reach = source.clone(), decay.clone(), 1
    while reach < len(source):
        later = decay[reach:]
        source[reach:] += later * source[:-reach]
        later *= decay[:-reach].clone()
        reach *= 2
    return source


class _DiagonalScan(torch.autograd.Function):
    """Without a kernel there is no loop over the steps. The gradient is the same recurrence run backwards."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, decay: Tensor) -> Tensor:
        carried = torch.cat([torch.zeros_like(source[:1]), _by_doubling(source[:-1], decay[:-1])])
        ctx.save_for_backward(carried, decay)
        return carried

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor]:
        carried, decay = ctx.saved_tensors
        to_source = _by_doubling(gradients[0][1:].flip(0), decay[1:].flip(0)).flip(0)
        to_source = torch.cat([to_source, torch.zeros_like(carried[:1])])
        return to_source, to_source * carried


class _Scan(torch.autograd.Function):
    """The gradient is the same recurrence run backwards, at a fifth of the operations that autograd would record."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, decay: Tensor, distinct: Tensor, kind: Tensor) -> Tensor:
        carried = source.new_zeros(source.shape)
        mixed, states = torch.empty_like(carried[1:]), carried.unbind()
        kernels = _per_step(Kernels(distinct, kind), range(len(mixed)))
        for t, (source_t, decay_t, mixed_t) in enumerate(zip(source, decay, mixed, strict=False)):
            torch.addcmul(source_t, decay_t, states[t], out=mixed_t)
            torch.bmm(mixed_t, next(kernels), out=states[t + 1])
        ctx.save_for_backward(carried, decay, distinct, kind, mixed)
        return carried

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        carried, decay, distinct, kind, mixed = ctx.saved_tensors
        to_source, to_state = torch.zeros_like(carried), torch.empty_like(carried[1:])
        steps = range(len(carried) - 1)[::-1]
        kernels = _per_step(Kernels(distinct.mT.contiguous(), kind), steps)
        direct, decays, sources, states = (x.unbind() for x in (gradients[0], decay, to_source, to_state))
        for t in steps:
            torch.addcmul(direct[t + 1], decays[t + 1], sources[t + 1], out=states[t])
            torch.bmm(states[t], next(kernels), out=sources[t])
        return to_source, to_source * carried, _summed_products(mixed, to_state, Kernels(distinct, kind)), None


def _summed_products(left: Tensor, right: Tensor, kernel: Kernels) -> Tensor:
    """Σ leftᵀ right over the steps and places that each distinct kernel serves."""
    if kernel.is_constant:
        left, right = (x.transpose(0, 1).flatten(1, 2)[None] for x in (left, right))
    total = torch.zeros_like(kernel.distinct)
    for kind, one, other in zip(kernel.kind, left.mT, right, strict=True):
        total.index_add_(0, kind, one * other if other.shape[1] == 1 else one @ other)
    return total
