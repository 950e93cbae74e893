"""Bayesian capture–recapture on PyTorch and Pyro."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Imported on first use, so that `torchcr --help` and `torchcr describe` never wait for torch.
_HOMES = {
    "InputError": "errors",
    "FitWarning": "errors",
    "Captures": "data.captures",
    "read_captures": "readers.read",
    "JollySeber": "model.families",
    "Closed": "model.families",
    "CormackJollySeber": "model.families",
    "RobustDesign": "model.families",
    "Normal": "model.covariates.covariate_models",
    "Poisson": "model.covariates.covariate_models",
    "Categorical": "model.covariates.covariate_models",
    "OrnsteinUhlenbeck": "model.covariates.covariate_models",
    "AtMarking": "model.covariates.covariate_models",
    "AgeClass": "model.covariates.covariate_models",
    "MarkovChain": "model.covariates.covariate_models",
    "NormalMixture": "model.arrival.normal_mixture",
    "GammaProcess": "model.arrival.gamma_process",
    "Fit": "run.fit",
    "fit": "run.fitting",
    "resume": "run.resuming",
    "load": "run.fitting",
    "simulate": "run.simulation.simulate",
    "prior_predictive": "results.prior",
    "smc": "run.sequential.fitting",
    "update": "run.sequential.fitting",
    "compare": "run.comparing",
    "average": "run.comparing",
    "pyro_model": "run.exporting",
    "check_device": "run.device_check.checking",
    "fit_many": "run.batch.fit_many",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchcr' has no attribute {name!r}")
    return getattr(import_module(f"torchcr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
