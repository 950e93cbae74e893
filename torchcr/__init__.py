"""Bayesian capture–recapture on PyTorch and Pyro."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use, so that `torchcr --help` and `torchcr describe` never wait for torch.
_HOMES = {
    "InputError": "errors",
    "FitWarning": "errors",
    "Captures": "data.captures",
    "read_captures": "data.read",
    "JollySeber": "families.specs",
    "Closed": "families.specs",
    "CormackJollySeber": "families.specs",
    "Normal": "parts.covariate_models",
    "Poisson": "parts.covariate_models",
    "Categorical": "parts.covariate_models",
    "OrnsteinUhlenbeck": "parts.covariate_models",
    "NormalMixture": "parts.normal_mixture",
    "GammaProcess": "parts.gamma_process",
    "Fit": "results.fit",
    "fit": "run.fitting",
    "resume": "run.fitting",
    "load": "run.fitting",
    "simulate": "run.simulation",
    "prior_predictive": "results.prior",
    "smc": "run.sequential",
    "update": "run.sequential",
    "compare": "results.comparison",
    "fit_many": "run.batch",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchcr' has no attribute {name!r}")
    return getattr(import_module(f"torchcr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
