"""The values of --fix and --prior, read from text. A prior is looked up by name, and never run as Python."""

import math
import re
from collections.abc import Mapping
from typing import Any

from torchcr.errors import InputError, suggest

# Each is Pyro's distribution of that name, with these arguments.
_PRIORS = {
    "normal": ("Normal", "mean, sd"),
    "lognormal": ("LogNormal", "mean of the log, sd of the log"),
    "halfnormal": ("HalfNormal", "scale"),
    "cauchy": ("Cauchy", "location, scale"),
    "halfcauchy": ("HalfCauchy", "scale"),
    "studentt": ("StudentT", "df, location, scale"),
    "logistic": ("Logistic", "location, scale"),
    "laplace": ("Laplace", "location, scale"),
    "uniform": ("Uniform", "low, high"),
    "exponential": ("Exponential", "rate"),
    "gamma": ("Gamma", "shape, rate"),
    "inversegamma": ("InverseGamma", "shape, rate"),
    "beta": ("Beta", "a, b"),
    "poisson": ("Poisson", "mean"),
    "dirichlet": ("Dirichlet", "a concentration for each level"),
}


def fixed_values(written: Mapping[str, str]) -> dict[str, float]:
    return {name: _number(text, f"--fix {name}") for name, text in written.items()}


def priors(written: Mapping[str, str]) -> dict[str, Any]:
    return {name: _prior(text, f"--prior {name}") for name, text in written.items()}


def _prior(text: str, place: str) -> Any:
    import pyro.distributions as dist  # too slow to import for --help
    import torch

    call = re.fullmatch(r"([\w -]+)\((.*)\)", text)
    if not call:
        raise InputError(f"{place} is '{text}'. Write a distribution with its arguments, such as normal(0,1).")
    family = re.sub(r"[_ -]", "", call[1].casefold())
    if family not in _PRIORS:
        raise InputError(f"{place} names the distribution '{call[1]}', which is not known. {suggest(family, _PRIORS)}")
    kind, arguments = _PRIORS[family]
    numbers = torch.tensor([_number(each, place) for each in call[2].split(",")], dtype=torch.float64, device="cpu")
    refusal = InputError(f"{place} is '{text}', which is no distribution. Write {family}({arguments}).")
    if family != "dirichlet" and len(numbers) != arguments.count(",") + 1:
        raise refusal
    try:
        return getattr(dist, kind)(*([numbers] if family == "dirichlet" else numbers), validate_args=True)
    except ValueError:
        raise refusal from None


def _number(text: str, place: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{place} has '{text.strip()}' where it needs a number.")
    return number
