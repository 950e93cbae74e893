"""Each likelihood and its gradient, as a fit computes them on the device, against plain operations on the CPU."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcr.inference.collapsed import Collapsed
from torchcr.inference.target import Target
from torchcr.model.model import Model
from torchcr.ops.random import normal_like
from torchcr.ops.replay import collected_notes
from torchcr.run.device_check.outcome import CPU, Outcome, timed
from torchcr.run.device_check.studies import STUDIES, Study

CHAINS = 64
_CALLS, _TIMED_CALLS = 6, 10  # the last of the first calls come from a CUDA graph that is trusted
_TOLERANCE = {torch.float64: 1e-7, torch.float32: 1e-4}


def check_likelihood(study: Study, device: torch.device, dtype: torch.dtype = torch.float64) -> Outcome:
    data = study.data()
    model = Model(study.model, data, CPU)
    on_cpu = Collapsed.near(model, model.space.start)
    reference = replace(on_cpu.log_posterior, may_compile=False)
    own = Collapsed(Model(study.model, data, device), on_cpu.saved, dtype)
    errors: list[float] = []
    every = _positions(model)
    with collected_notes() as notes:
        for position in every:
            found, expected = own.log_posterior.value_and_grad(position.to(device)), reference.value_and_grad(position)
            errors += map(_difference, found, expected)
        seconds = _seconds(own.log_posterior, every[0].to(device))
    error = float(np.max(errors))
    return Outcome(
        error < _TOLERANCE[dtype],
        " ".join([f"differs by {error:.0e}" + "." * bool(notes), *notes]),
        seconds,
        seconds if device == CPU else _seconds(on_cpu.log_posterior, every[0]),
    )


def check_exact_likelihood(device: torch.device) -> Outcome:
    """Cormack–Jolly–Seber with constant φ and p: each animal has φ^(l − f) p^k (1 − p)^(l − f − k) χ_l."""
    study = STUDIES["Cormack-Jolly-Seber"]
    model = Model(study.model, study.data(), device)
    histories, never_again = model.histories, [np.ones(CHAINS)]
    values = model.values_at(_positions(model)[0].to(device))
    reported = {each.name: each.draws.flatten().cpu().numpy() for each in model.report(values)}
    survival, capture = reported["survival_probability"], reported["capture_probability"]
    for _ in range(study.occasions - 1):
        never_again.insert(0, 1 - survival + survival * (1 - capture) * never_again[0])
    steps, recaptures = (histories.last - histories.first).sum(), len(histories.animal) - histories.size
    exact = steps * np.log(survival) + recaptures * np.log(capture) + (steps - recaptures) * np.log1p(-capture)
    exact += np.log(never_again)[histories.last].sum(0)
    found = Collapsed.near(model, model.space.start).log_likelihood(values)
    error = _difference(found, torch.from_numpy(exact))
    return Outcome(error < _TOLERANCE[torch.float64], f"differs by {error:.0e}")


def _positions(model: Model) -> Tensor:
    start = model.space.start.cpu().expand(_CALLS, CHAINS, -1)
    return start + 0.2 * normal_like(start, torch.Generator(CPU).manual_seed(1))


def _difference(found: Tensor, expected: Tensor) -> float:
    return float((found.cpu() - expected).abs().max() / (1 + expected.abs().max()))


def _seconds(target: Target, position: Tensor) -> float:
    target.value_and_grad(position)
    return (
        timed(lambda: [target.value_and_grad(position) for _ in range(_TIMED_CALLS)], position.device)[1] / _TIMED_CALLS
    )
