"""A model as JSON. Reading it builds only torchcr's own classes and distributions, from numbers and text."""

from dataclasses import fields, is_dataclass, replace
from inspect import signature
from typing import Any

import pyro.distributions as dist
import torch
from torch.distributions import Distribution, Transform

import torchcr
from torchcr.design.distributions import LogGamma, UniformProbability
from torchcr.design.formulas.formula import BUILT_IN_NAMES
from torchcr.design.priors import describe_prior
from torchcr.errors import InputError
from torchcr.model.arrival.arrival import ArrivalProcess
from torchcr.model.covariates.covariate_models import CovariateModel
from torchcr.model.families import Family

UNSAVED = "unsaved"
"""Stands for a prior of the user's own making. The run still opens, but resuming it needs the model again."""


def encode(value: Any) -> Any:
    if isinstance(value, Distribution):
        try:
            return _encode_call(value)
        except (AttributeError, TypeError):
            return {UNSAVED: describe_prior(value)}
    if is_dataclass(value):
        return {"class": type(value).__name__, "with": {f.name: encode(getattr(value, f.name)) for f in fields(value)}}
    if isinstance(value, dict):
        return {"items": {name: encode(item) for name, item in value.items()}}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return value.item() if hasattr(value, "item") else value


def decode(node: Any) -> Any:
    """A prior that could not be saved is left out."""
    match node:
        case {"class": str(name), "with": dict(arguments)}:
            return _migrated(_built(name, _own_class(name), arguments), arguments)
        case {"distribution": str(name), "with": dict(arguments)}:
            return _built(name, _distribution_classes().get(name), arguments)
        case {"items": dict(items)}:
            return {name: decode(item) for name, item in items.items() if not _is_unsaved(item)}
        case {"tensor": numbers}:
            return torch.tensor(numbers, dtype=torch.float64, device="cpu")
        case {"transforms": list(transforms)}:
            return [decode(item) for item in transforms]
        case list():
            return tuple(decode(item) for item in node)
    return None if _is_unsaved(node) else node


def as_saved(model: Family, node: Any) -> Family | None:
    """`model` with the meaning that it had when `node` was written, or None if that is another model."""
    arguments = node["with"]
    if "format_1_covariates" not in arguments:
        model = _migrated(model, arguments)
    elif arguments["format_1_covariates"]:
        model = replace(model, format_1_covariates=True)
    return model if _agree(encode(model), node, encode(decode(node))) else None


def _agree(ours: Any, saved: Any, completed: Any) -> bool:
    """A field that `saved` lacks must have the value that reading it gave, which is in `completed`."""
    if not (isinstance(ours, dict) and isinstance(saved, dict) and isinstance(completed, dict)):
        return bool(ours == saved)
    both = completed | saved
    return ours.keys() == both.keys() and all(_agree(ours[key], both[key], completed.get(key)) for key in ours)


def _migrated(value: Any, arguments: dict[str, Any]) -> Any:
    """A family that was saved without `format_1_covariates` was fitted by the rules that this field keeps."""
    if not isinstance(value, Family) or "format_1_covariates" in arguments:
        return value
    factors = [factor for formula in value.formulas().values() for factor in formula.factors]
    has_columns = any(factor.variable not in BUILT_IN_NAMES and factor.function != "mixture" for factor in factors)
    return replace(value, format_1_covariates=True) if has_columns or value.covariates else value


def is_whole(node: Any) -> bool:
    """Whether everything in an encoded model could be saved."""
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return not _is_unsaved(node) and all(map(is_whole, children))


def _is_unsaved(node: Any) -> bool:
    return isinstance(node, dict) and isinstance(node.get(UNSAVED), str) and len(node) == 1


def _encode_call(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return {"tensor": value.tolist()}
    if isinstance(value, list):
        return {"transforms": [_encode_call(item) for item in value]}
    if isinstance(value, int | float):
        return value
    known = _distribution_classes().get(type(value).__name__)
    if known is None or not (type(value) is known or type(value).__module__.startswith("torch.distributions")):
        raise TypeError(type(value))
    names = [name for name in signature(known).parameters if name not in ("validate_args", "cache_size")]
    if "probs" in names and "logits" in names:
        names.remove("logits" if value._param is value.probs else "probs")
    stored = {name: getattr(value, "base_dist" if name == "base_distribution" else name) for name in names}
    return {"distribution": known.__name__, "with": {name: _encode_call(item) for name, item in stored.items()}}


def _built(name: str, kind: type | None, arguments: dict[str, Any]) -> Any:
    if kind is None:
        raise InputError(f"The saved model names '{name}', which this version of torchcr does not have.")
    decoded = {key: decode(item) for key, item in arguments.items()}
    try:
        return kind(**decoded)
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"The saved model is damaged, in its {name}: {error}") from None


def _own_class(name: str) -> type | None:
    found = getattr(torchcr, name) if name in torchcr.__all__ else None
    return found if isinstance(found, type) and issubclass(found, Family | CovariateModel | ArrivalProcess) else None


def _distribution_classes() -> dict[str, type]:
    members = (*vars(torch.distributions.transforms).values(), *vars(dist).values(), UniformProbability, LogGamma)
    return {m.__name__: m for m in members if isinstance(m, type) and issubclass(m, Distribution | Transform)}
