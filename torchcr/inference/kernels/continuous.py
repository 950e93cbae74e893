"""The continuous block: Hamiltonian moves in transported coordinates, tuned on the pooled chains."""

import math

import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from torchcr.design.sites import ParameterSpace
from torchcr.inference.adaptation.mode import Laplace
from torchcr.inference.adaptation.transport import Transport, Transporting
from torchcr.inference.kernels.hamiltonian import QUARTER_TURN, BatchedHMC
from torchcr.inference.sampler import State
from torchcr.inference.target import LogDensity, Target
from torchcr.ops.random import normal_like

_WINDOWS = (12, 20, 35, 70, 140)  # sweeps of eight chains between updates of the metric
_LAST_WINDOW = 12  # tunes the step size alone
_TARGET_ACCEPTANCE = 0.84
# A longer path makes up for the rejections in the bulk ESS, but is slower to mix the spread, which R-hat watches.
# It pays only with chains enough for R-hat to settle early.
_OVERSHOOT, _MANY_CHAINS = 1.15, 32
_FEW_STEPS, _MOST_STEPS = 4, 48
_DISPERSION = 1.5


def dispersed(log_density: LogDensity, transport: Transport, chains: int, generator: torch.Generator) -> Tensor:
    """Starting positions wider than the approximation, drawn in again where it is far too wide."""
    centre = transport.tensors["centre"]
    z = normal_like(centre.expand(chains, -1), generator) * min(_DISPERSION, 1 + 4 / math.sqrt(len(centre)))
    with torch.no_grad():
        floor = log_density(transport(torch.zeros_like(z[:1]))[0]) - 3 * len(centre) - 20
        for _ in range(12):
            plausible = log_density(transport(z)[0]) > floor
            if plausible.all():
                break
            z = torch.where(plausible[:, None], z, 0.6 * z)
    return transport(z)[0]


def start_continuous(
    log_density: LogDensity, space: ParameterSpace, laplace: Laplace, chains: int, generator: torch.Generator
) -> State:
    transport = Transport.from_laplace(space, laplace)
    step_size = min(0.85, 2 * space.size**-0.25)
    return {
        "position": dispersed(log_density, transport, chains, generator),
        "known": {},
        "transport": transport.tensors,
        "step_size": step_size,
        "length": QUARTER_TURN,
        "tuning": _window(0, step_size, last=False),
    }


def moved_to(state: State, position: Tensor) -> State:
    """After another block has changed the position or the density, nothing known about the last point holds."""
    return state | {"position": position, "known": {}}


def continuous_step(
    log_density: LogDensity, space: ParameterSpace, state: State, generator: torch.Generator
) -> tuple[State, dict[str, Tensor]]:
    """One transition of every chain. Warm-up is over when the state's "tuning" is None."""
    transport = Transport(space, state["transport"])
    transported = Target.of(log_density).through(Transporting(space), state["transport"])
    tuning = state["tuning"]
    steps = _steps(state, _MOST_STEPS // (2 if tuning else 1))
    length = state["length"] * (_OVERSHOOT if len(state["position"]) >= _MANY_CHAINS else 1.0)
    # Once tuned, the steps are shortened to make the path no longer than that.
    step_size = state["step_size"] if tuning else min(state["step_size"], length / steps)
    kernel = BatchedHMC(transported, step_size, steps, generator)
    known = kernel.sample(state["known"] or {"z": transport.inverse(state["position"])})
    position, log_jacobian = transport(known["z"])
    state = state | {"position": position, "known": known}
    if tuning:
        state = _tuned(state, transport, float(kernel.statistics["acceptance_rate"].mean()))
    return state, kernel.statistics | {"lp": known["lp"] - log_jacobian}


def _steps(state: State, most: int) -> int:
    return min(most, math.ceil(state["length"] / state["step_size"]))


def _window(number: int, step_size: float, last: bool) -> State:
    return {"number": number, "last": last, "opening_step_size": step_size, "acceptance": [], "z": [], "gradient": []}


def _tuned(state: State, transport: Transport, acceptance: float) -> State:
    tuning, known = dict(state["tuning"]), state["known"]
    for name, value in (("acceptance", acceptance), ("z", known["z"]), ("gradient", known["gradient"])):
        tuning[name] = [*tuning[name], value]
    averaging = DualAveraging(math.log(tuning["opening_step_size"]), t0=4, gamma=0.25)
    for rate in tuning["acceptance"]:
        averaging.step(_TARGET_ACCEPTANCE - rate)
    latest, settled = (min(QUARTER_TURN, math.exp(log_step)) for log_step in averaging.get_state())
    stretch = math.sqrt(max(1.0, 8 / len(known["z"])))
    if len(tuning["z"]) < stretch * (_LAST_WINDOW if tuning["last"] else _WINDOWS[tuning["number"]]):
        return state | {"tuning": tuning, "step_size": latest}
    if tuning["last"]:
        return state | {"tuning": None, "step_size": settled}

    settling = len(tuning["z"]) // 3 if tuning["number"] == 0 else 0
    z, gradients = torch.cat(tuning["z"][settling:]), torch.cat(tuning["gradient"][settling:])
    z, gradients = (x * state.get("adapts", 1.0) for x in (z, gradients))  # a mask, where another block whitens some
    adapted = transport.adapted(z, gradients)
    # Where the posterior is wider than the metric allows for, as along a skewed parameter, paths must be longer.
    widths = transport.straight(z).std(0) / adapted.widths()
    noise = math.sqrt(math.log(2 * z.shape[1]) / len(z))
    state = state | {"transport": adapted.tensors, "known": {}, "step_size": settled}
    state["length"] = QUARTER_TURN * min(3.0, max(1.0, float(widths.max()) / (1 + noise)))
    number = tuning["number"] + 1
    easy = _steps(state, _MOST_STEPS) <= max(_FEW_STEPS, 1.6 * z.shape[1] ** 0.25) * (number - 1)
    return state | {"tuning": _window(number, settled, last=easy or number == len(_WINDOWS))}
