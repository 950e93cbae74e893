"""The linear recurrence under both the forward and the backward pass."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchcr.ops.precision import flushed

LAGS_AT_ONCE = 16


def scan(source: Tensor, decay: Tensor, kernel: Tensor | None) -> Tensor:
    """v_0 = 0,  v_{t+1} = (source_t + decay_t ⊙ v_t) @ kernel_t.

    `source`, `decay` and the result are (step, batch, row, node). `kernel` is (step - 1 or 1, batch, node, node),
    and None stands for the identity.
    """
    return _Scan.apply(source, decay, kernel)


def lingering(carried: Tensor, decay: Tensor, kernel: Tensor | None) -> Iterator[Tensor]:
    """For k = 0, 1, ...: the part of the result of `scan` that its sources gave more than k steps before.

    r⁰ = v,  rᵏ⁺¹_{t+1} = (decay_t ⊙ rᵏ_t) @ kernel_t. Each is (step - k, batch, row, node), from step k on.
    """
    if kernel is not None and len(kernel) > 1:
        yield from _lingering_in_blocks(carried, decay, kernel)
        return
    if kernel is not None:  # all steps are then rows of one product
        carried, decay = (x.transpose(0, 1).contiguous().transpose(0, 1) for x in (carried, decay))
    for lag in range(len(decay)):
        yield carried
        carried = flushed(carried[:-1] * decay[lag:-1])
        if kernel is not None:
            rows = carried.transpose(0, 1)
            carried = (rows.flatten(1, 2) @ kernel[0]).view(rows.shape).transpose(0, 1)


def _lingering_in_blocks(carried: Tensor, decay: Tensor, kernel: Tensor) -> Iterator[Tensor]:
    """A kernel that differs by step is costly to read, so several lags are rows of each product with it."""
    steps, batch, rows, nodes = carried.shape
    lags, decays, kernels = max(1, LAGS_AT_ONCE // rows), decay[:, :, None].unbind(), kernel.unbind()
    for first in range(0, steps, lags):
        block = carried.new_zeros(steps - first, batch, lags + 1, rows, nodes)
        block[:, :, 0] = carried
        before, after = block[:, :, :-1].unbind(), block[:, :, 1:].flatten(2, 3).unbind()
        for t in range(first, steps - 1):
            after[t - first + 1].copy_(torch.bmm(flushed(before[t - first] * decays[t]).flatten(1, 2), kernels[t]))
        for lag in range(min(lags, steps - first)):
            yield block[lag:, :, lag]
        carried = block[lags:, :, lags]


def _per_step(kernel: Tensor | None, steps: int) -> tuple[Tensor, ...]:
    if kernel is None:
        return ()
    return kernel.unbind() if len(kernel) > 1 else (kernel[0],) * steps


class _Scan(torch.autograd.Function):
    """The gradient is the same recurrence run backwards, at a fifth of the operations that autograd would record."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, decay: Tensor, kernel: Tensor | None) -> Tensor:
        carried = source.new_zeros(source.shape)
        mixed = carried[1:] if kernel is None else torch.empty_like(carried[1:])
        states, kernels = carried.unbind(), _per_step(kernel, len(source))
        for t, (source_t, decay_t, mixed_t) in enumerate(zip(source, decay, mixed, strict=False)):
            torch.addcmul(source_t, decay_t, states[t], out=mixed_t)
            if kernel is not None:
                torch.bmm(mixed_t, kernels[t], out=states[t + 1])
        ctx.save_for_backward(carried, decay, kernel, None if kernel is None else mixed)
        return carried

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        carried, decay, kernel, mixed = ctx.saved_tensors
        to_source = torch.zeros_like(carried)
        to_state = to_source[:-1] if kernel is None else torch.empty_like(carried[1:])
        kernels = _per_step(None if kernel is None else kernel.mT, len(carried))
        direct, decays, sources, states = (x.unbind() for x in (gradients[0], decay, to_source, to_state))
        for t in reversed(range(len(carried) - 1)):
            torch.addcmul(direct[t + 1], decays[t + 1], sources[t + 1], out=states[t])
            if kernel is not None:
                torch.bmm(states[t], kernels[t], out=sources[t])
        if kernel is None:
            to_kernel = None
        elif len(kernel) > 1:
            to_kernel = mixed.mT @ to_state
        else:
            to_kernel = (mixed.transpose(0, 1).flatten(1, 2).mT @ to_state.transpose(0, 1).flatten(1, 2))[None]
        return to_source, to_source * carried, to_kernel
