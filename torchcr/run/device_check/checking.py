"""Every check of a device, as one table."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd
import torch

from torchcr.errors import FitWarning
from torchcr.run.device_check import draws, fits, likelihoods
from torchcr.run.device_check.outcome import CPU, Outcome
from torchcr.run.device_check.studies import STUDIES
from torchcr.run.loop import load_kernel
from torchcr.run.monitor.progress import Progress
from torchcr.run.settings import usable_device

TIMED = {"draws": "a million draws", "likelihood": f"a gradient of {likelihoods.CHAINS} chains", "fit": "the fit"}
"""For each kind of check, the work that its seconds are for."""


def check_device(device: str | torch.device = "cuda", *, progress: bool = True) -> pd.DataFrame:
    """Test the random draws, each likelihood and two fits on a device, against exact values and the CPU.

    The result has a row for each check: its `kind`, whether it `passed`, a `detail`, its `seconds` on the device and
    its `cpu_seconds`. Those are for a million draws, one gradient of 64 chains, or the whole fit.
    """
    place, rows = usable_device(device), []
    place = CPU if place.type == "cpu" else place
    checks = list(_checks(place))
    with Progress(progress) as shown, warnings.catch_warnings(action="ignore", category=FitWarning):
        load_kernel(CPU, shown)
        shown.stage(f"Checking {place}", len(checks))
        for done, (kind, name, check) in enumerate(checks):
            shown.update(done, f"{kind}: {name}", len(checks))
            try:
                outcome = check(place)
            except Exception as error:  # on an untried device any error is a finding, and the other checks still count
                outcome = Outcome(False, f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}")
            rows.append({"check": f"{kind}: {name}", "kind": kind} | outcome._asdict())
    return pd.DataFrame(rows).set_index("check")


def _checks(device: torch.device) -> Iterator[tuple[str, str, Callable[[torch.device], Outcome]]]:
    for name, law in draws.LAWS.items():
        yield "draws", name, partial(draws.check_law, law)
    yield "draws", "Polya-Gamma", draws.check_polya_gamma
    yield "draws", "PyTorch's own Poisson", _pytorch_poisson
    yield "likelihood", "against its formula", likelihoods.check_exact_likelihood
    for name, study in STUDIES.items():
        yield "likelihood", name, partial(likelihoods.check_likelihood, study)
    if device != CPU:  # where compiled code keeps double precision
        study = STUDIES["a changing covariate"]
        yield "likelihood", "in single precision", partial(likelihoods.check_likelihood, study, dtype=torch.float32)
    yield "fit", "against an exact posterior", fits.check_exact_fit
    yield "fit", "against the CPU", fits.check_fit


def _pytorch_poisson(device: torch.device) -> Outcome:
    outcome = draws.check_law(draws.PYTORCH_POISSON, device)
    if outcome.passed or device == CPU:
        return outcome
    return outcome._replace(passed=True, detail=f"{outcome.detail}. No fit on a GPU uses it, but your own code might")
