"""Particle weights. `log_weight` is (run, particle), and a run's mean weight is its estimate of the evidence."""

import math

import torch
from torch import Tensor

from torchcr.ops.random import uniform_like

_LEAST_SHARE = 0.5
_STEP_RATIO, _STEPS_TRIED = 2**0.25, 240


def effective_sizes(log_weight: Tensor) -> Tensor:
    """1 / Σ w² for each run: (..., run, particle) -> (..., run)."""
    return 1 / log_weight.softmax(-1).square().sum(-1)


def effective_share(log_weight: Tensor) -> Tensor:
    """The runs' mean effective size, as a share of their particles: (..., run, particle) -> (...)."""
    return effective_sizes(log_weight).mean(-1) / log_weight.shape[-1]


def longest_step(log_weight: Tensor, increment: Tensor) -> float:
    """The largest power of exp(increment), up to one, that leaves the weights half effective.

    The runs are pooled, since one wild weight spoils a single run and hardly shows in their mean effective size.
    """
    powers = torch.arange(0, -_STEPS_TRIED, -1, dtype=log_weight.dtype, device=log_weight.device)
    steps = _STEP_RATIO**powers
    after = log_weight.log_softmax(1) + steps[:, None, None] * increment
    bearable = effective_share(after.flatten(1)[:, None]) >= _LEAST_SHARE
    return float(torch.where(bearable, steps, steps[-1]).max())


def resample(log_weight: Tensor, generator: torch.Generator) -> Tensor:
    """Systematic resampling within each run: flat indices, (run × particle,), with a particle's copies adjacent."""
    particles = log_weight.shape[1]
    place = torch.arange(particles, device=log_weight.device)
    levels = (place + uniform_like(log_weight[:, :1], generator)) / particles
    cumulative = log_weight.softmax(1).cumsum(1)
    chosen = torch.searchsorted(cumulative, levels * cumulative[:, -1:], right=True).clamp(max=particles - 1)
    return flat_indices(chosen)


def flat_indices(within_run: Tensor) -> Tensor:
    runs, particles = within_run.shape
    return (within_run + particles * torch.arange(runs, device=within_run.device)[:, None]).flatten()


def log_evidence_by_run(log_weight: Tensor) -> Tensor:
    return log_weight.logsumexp(1) - math.log(log_weight.shape[1])


def log_evidence(log_weight: Tensor) -> tuple[float, float]:
    """The log of the runs' mean evidence, and its standard error by the jackknife over runs."""
    by_run = log_evidence_by_run(log_weight)
    runs = len(by_run)
    without_each = by_run.repeat(runs, 1).fill_diagonal_(-torch.inf).logsumexp(1)
    return float(by_run.logsumexp(0)) - math.log(runs), float(without_each.std(correction=0)) * math.sqrt(runs - 1)
