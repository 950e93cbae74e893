"""A model for use outside torchcr."""

import torch

from torchcr.data.captures import Captures
from torchcr.model.families import Family
from torchcr.results.export.pyro_model import PyroModel
from torchcr.run.fitting import build_model


def pyro_model(model: Family, data: Captures, *, device: str | torch.device = "cpu") -> PyroModel:
    """The model and its data as an ordinary Pyro model, which takes no arguments.

    It has a sample site for each parameter, the likelihood as a factor, and a deterministic site for N and for each
    quantity of `fit.posterior` that follows from the parameters. A call returns them all by name. `poutine.condition`
    supplies a parameter, and the result's `parameters` lists them.
    """
    return PyroModel(build_model(model, data, str(device)))
