"""Limited-memory BFGS from many starts at once, since a batch of gradients costs little more than one."""

import torch
from torch import Tensor

from torchcr.inference.target import Target

_MEMORY, _MOST_ROUNDS = 8, 400
_SUFFICIENT = 1e-4  # Armijo's constant
_FLAT = 1e-3  # a gain in log density


def climbed(target: Target, starts: Tensor, held: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """Where each start, (start, dimension), leads; the log density there; and whether the climb had ended.

    A round tries one step of every climb, and shortens those that fail, so that none waits for another's line search.
    No climb moves along its unit vector in `held`, (start, dimension).
    """

    def evaluated(x: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = target.value_and_grad(x)
        return value, slope if held is None else slope - (slope * held).sum(1, keepdim=True) * held

    x, (value, slope) = starts, evaluated(starts)
    ended = ~(value.isfinite() & slope.isfinite().all(1))
    value, slope = value.where(~ended, -torch.inf), slope.nan_to_num(0, 0, 0)
    steps, changes = (x.new_zeros(len(x), _MEMORY, x.shape[1]) for _ in range(2))  # the latest last
    scale, length = 1 / slope.norm(dim=1).clamp(min=1), torch.ones_like(value)
    for _ in range(_MOST_ROUNDS):
        direction = _direction(slope, steps, changes, scale)
        gain = (direction * slope).sum(1)
        ended |= ((gain < _FLAT) & (slope.square().sum(1) < 100 * _FLAT)) | (length < 1e-8)
        if ended.all():
            break
        step = direction * length[:, None]
        new_value, new_slope = evaluated(x + step)
        moves = (new_value > value + _SUFFICIENT * length * gain) & new_slope.isfinite().all(1) & ~ended
        change = slope - new_slope
        curvature = (step * change).sum(1)
        learns = moves & (curvature > 1e-10 * step.square().sum(1))
        steps, changes = (
            torch.where(learns[:, None, None], torch.cat([old[:, 1:], new[:, None]], 1), old)
            for old, new in ((steps, step), (changes, change))
        )
        scale = torch.where(learns, curvature / change.square().sum(1), scale)
        # Where the density curves upwards nothing is learnt, and longer steps get across.
        length = torch.where(learns, 1.0, length * torch.where(moves, 3.0, 0.25))
        x, slope = (torch.where(moves[:, None], new, old) for new, old in ((x + step, x), (new_slope, slope)))
        value = torch.where(moves, new_value, value)
    return x, value, ended & value.isfinite()


def _direction(slope: Tensor, steps: Tensor, changes: Tensor, scale: Tensor) -> Tensor:
    """The two-loop recursion, as two triangular systems. A pair that is still zero drops out."""
    products = steps @ changes.mT
    diagonal = products.diagonal(dim1=1, dim2=2)
    upper = products.triu() + torch.diag_embed((diagonal == 0).to(slope.dtype))
    first = torch.linalg.solve_triangular(upper, steps @ slope[..., None], upper=True)
    middle = scale[:, None, None] * (slope[..., None] - changes.mT @ first)
    second = torch.linalg.solve_triangular(upper.mT, diagonal[..., None] * first - changes @ middle, upper=False)
    return (middle + steps.mT @ second)[..., 0]
