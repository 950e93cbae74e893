"""Warm-up on the pooled chains: the step size at every transition, and the metric after each of a few windows."""

import math
from typing import NamedTuple

import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from torchcr.inference.adaptation.path_length import Jumps, adapted_length
from torchcr.inference.adaptation.transport import Scaling, Transport
from torchcr.inference.kernels.hamiltonian import QUARTER_TURN, Point, Trajectory
from torchcr.inference.records import saved

_WINDOWS = (12, 20, 35, 70, 140)  # transitions of eight chains
_LAST_WINDOW = 16  # leaves the metric alone
_TARGET_ACCEPTANCE = 0.84
_FEW_STEPS, MOST_STEPS = 4, 48
_WIDEST = 3.0  # in quarter turns; a path grows beyond this only where the jumps show that it pays
_FEW, _MOST_LENGTHENING = 200, 1.55  # coordinates; and of a path, where the step is a half or less
_DRAWS_PER_COORDINATE = 5  # of a matrix that is learnt from them


@saved
class Tuning(NamedTuple):
    """What warm-up settles. The `length` of a path is its mean; `slow_jump` is about 1 − the worst autocorrelation."""

    step_size: float
    length: float = QUARTER_TURN
    slow_jump: float = 1.0


@saved
class Window(NamedTuple):
    """A stretch of warm-up under one metric, and what it has gathered so far."""

    number: int
    last: bool
    opening_step_size: float
    jumps: Jumps | None = None  # none while the chains are still arriving
    shortest: float = QUARTER_TURN  # of a path
    acceptance: tuple[float, ...] = ()
    lengths: tuple[float, ...] = ()
    z: tuple[Tensor, ...] = ()
    gradients: tuple[Tensor, ...] = ()


def observed(
    window: Window, tuning: Tuning, transport: Transport | Scaling, before: Point, after: Point, path: Trajectory
) -> tuple[Window, Tuning]:
    """With one more transition taken into account."""
    acceptance, length, jumps = path.statistics["acceptance_rate"], tuning.length, window.jumps
    if jumps is not None:
        start, end, further = transport.straight(torch.cat([before.z, path.end, path.end + path.extension])).chunk(3)
        length, jumps = adapted_length(length, length / tuning.step_size, jumps, start, end, further - end, acceptance)
        length = max(window.shortest, min(length, MOST_STEPS * tuning.step_size))
    window = window._replace(
        jumps=jumps,
        acceptance=(*window.acceptance, float(acceptance.mean())),
        lengths=(*window.lengths, length),
        z=(*window.z, after.z),
        gradients=(*window.gradients, after.gradient),
    )
    return window, Tuning(_step_sizes(window)[0], length)


def is_full(window: Window) -> bool:
    stretch = math.sqrt(max(1.0, 8 / len(window.z[0])))
    return len(window.z) >= stretch * (_LAST_WINDOW if window.last else _WINDOWS[window.number])


def closed(
    window: Window, transport: Transport | Scaling, adapts: Tensor | None, most_windows: int | None
) -> tuple[Window | None, Tuning, Transport | Scaling]:
    """The next window, if there is one, and the tuning and metric that this one leaves.

    `adapts` masks the coordinates whose metric is learnt, where something else whitens the others.
    """
    later = window.lengths[len(window.lengths) // 2 :]
    tuning = Tuning(_step_sizes(window)[1], math.exp(sum(map(math.log, later)) / len(later)))
    if window.last:
        tuning = tuning._replace(slow_jump=window.jumps.slow_jump() if window.jumps else 1.0)
        return None, _for_long_tails(tuning) if adapts is None and window.z[0].shape[1] <= _FEW else tuning, transport
    arriving = len(window.z) // 3 if window.number == 0 else 0
    z, gradients = torch.cat(window.z[arriving:]), torch.cat(window.gradients[arriving:])
    jumps = window.jumps or Jumps.before_any(transport.straight(z))
    if adapts is not None:
        z, gradients = z * adapts, gradients * adapts
    adapted = transport.adapted(z, gradients)
    # A skewed or bimodal coordinate is wider than the metric allows for. Its rare long jumps hardly show in a window,
    # so a path is never shorter than it takes to cross that.
    noise = math.sqrt(math.log(2 * z.shape[1]) / len(z))
    widest = float((transport.straight(z).std(0) / adapted.widths()).max()) / (1 + noise)
    shortest = QUARTER_TURN * min(_WIDEST, max(1.0, widest))
    tuning = tuning._replace(length=max(tuning.length, shortest) if window.number > 1 else shortest)
    number = window.number + 1
    is_easy = tuning.length / tuning.step_size <= max(_FEW_STEPS, 1.6 * z.shape[1] ** 0.25) * (number - 1)
    is_learnt = len(z) >= _DRAWS_PER_COORDINATE * transport.largest_block
    is_last = (is_easy and is_learnt) or number in (len(_WINDOWS), most_windows)
    return Window(number, is_last, tuning.step_size, jumps, shortest), tuning, adapted


def _for_long_tails(tuning: Tuning) -> Tuning:
    """A normal posterior allows any step, so in few dimensions a short one is the sign of long tails.

    R-hat waits on the rare visits to those, which a window hardly sees. A longer path of shorter steps comes back from
    them sooner, and needs fewer repeats.
    """
    longer = 1 + (_MOST_LENGTHENING - 1) * min(1.0, max(0.0, 2 * (1 - tuning.step_size)))
    return Tuning(
        tuning.step_size / longer ** (1 / 3), tuning.length * longer, max(tuning.slow_jump, (longer - 1) * 0.7)
    )


def _step_sizes(window: Window) -> tuple[float, float]:
    """The latest and the settled one, by dual averaging."""
    averaging = DualAveraging(math.log(window.opening_step_size), t0=4, gamma=0.25)
    for rate in window.acceptance:
        averaging.step(_TARGET_ACCEPTANCE - rate)
    latest, settled = (min(QUARTER_TURN, math.exp(log_step)) for log_step in averaging.get_state())
    return latest, settled
