"""The user's priors in place of the defaults, and what can be asked of any prior."""

import copy
import math
import re
from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints
from torch.distributions.transforms import _InverseTransform

from torchcr.design.distributions import UniformProbability
from torchcr.errors import InputError, suggest


class Priors:
    """The user's overrides and fixed values by name. Parts take what is theirs; a name left over is an error."""

    def __init__(
        self, overrides: Mapping[str, Distribution], device: torch.device, fixed: Mapping[str, float] | None = None
    ) -> None:
        self._overrides, self._device, self._fixed, self._season = overrides, device, fixed or {}, ""
        self._fixable: dict[str, None] = {}
        self._offered: dict[str, None] = {}
        self.described: dict[str, str] = {}

    def override(self, name: str, shape: tuple[int, ...] = (), discrete: bool = False) -> Distribution | None:
        """The user's prior for `name`, as float64 on the model's device, if there is one."""
        self._offered[name] = None
        prior = self._overrides.get(name)
        if prior is None:
            return None
        if not isinstance(prior, Distribution):
            raise InputError(f"The prior for '{name}' must be a Pyro distribution, not {prior!r}.")
        found = (*prior.batch_shape, *prior.event_shape)
        if found != shape:
            wanted = f"a vector of {shape[0]} values" if shape else "one number"
            raise InputError(f"The prior for '{name}' must describe {wanted}, but its shape is {found}.")
        if support_of(prior).is_discrete and not discrete:
            raise InputError(f"The prior for '{name}' must be continuous, and {type(prior).__name__} is not.")
        self.described[name] = describe_prior(prior)
        return unchecked(prior, self._device)

    def get(self, name: str, default: Distribution) -> Distribution:
        """The prior for `name`, which must keep to the default's support."""
        prior = self.override(name, (*default.batch_shape, *default.event_shape))
        if prior is None:
            self.described[name] = describe_prior(default)
            return unchecked(default, self._device)
        if lower_bound(default) >= 0:
            refuse_negative(name, prior)
        return prior

    def fixed_value(self, name: str) -> float:
        """What a coefficient is fixed at, or NaN. One named without a season holds for each that has no value."""
        names = [name.replace("[", f"[{self._season},", 1), name] if self._season else [name]
        self._fixable |= dict.fromkeys(names)
        for given in filter(self._fixed.__contains__, names):
            if name in self._overrides:
                raise InputError(f"'{name}' is both fixed and given a prior. Leave one out.")
            self.described[given] = f"fixed at {self._fixed[given]:g}"
            return self._fixed[given]
        return math.nan

    def fixed_rows(self, quantity: str) -> dict[str, tuple[str, float]]:
        """Each fixed row of a quantity, with what stands between its brackets and its value."""
        self._fixable[f"{quantity}[all]"] = None
        rows = {name: value for name, value in self._fixed.items() if re.fullmatch(rf"{quantity}(\[.*\])?", name)}
        self._fixable |= dict.fromkeys(rows)
        self.described |= {name: f"fixed at {value:g}" for name, value in rows.items()}
        return {name: (name[len(quantity) + 1 : -1], value) for name, value in rows.items()}

    def withdraw(self, is_own: Callable[[str, float], object]) -> list[str]:
        """The names of the fixed values that a part sees to itself, which no other part is then offered."""
        names = [name for name, value in self._fixed.items() if is_own(name, value)]
        self._fixed = {name: value for name, value in self._fixed.items() if name not in names}
        return names

    def in_season(self, label: str) -> "Priors":
        """A view for one of several separate seasons. What is taken from it is taken from these."""
        view = copy.copy(self)
        view._season = label
        return view

    def refuse_unused(self) -> None:
        for name in self._fixed:
            if name not in self._fixable:
                remedy = "Give it a narrow prior instead." if name in self._offered else suggest(name, self._fixable)
                raise InputError(
                    f"fixed= names '{name}', which is no coefficient or probability of a formula. {remedy}"
                )
        for name in self._overrides:
            if name not in self._offered:
                raise InputError(f"priors= names '{name}', which this model lacks. {suggest(name, self._offered)}")


def fixed_numbers(fixed: Mapping[str, object]) -> dict[str, float]:
    for name, value in fixed.items():
        if not isinstance(name, str) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"fixed= takes a finite number for each name, not {value!r} for {name!r}.")
    return {name: float(value) for name, value in fixed.items() if isinstance(value, Real)}


def without_seasons(fixed: Mapping[str, float], labels: Collection[str]) -> dict[str, float]:
    """Without the values that are fixed in these seasons alone."""
    openings = tuple(label + end for label in labels for end in ",]")
    return {name: value for name, value in fixed.items() if not name.partition("[")[2].startswith(openings)}


def support_of(prior: Distribution) -> constraints.Constraint:
    return prior.support or constraints.real


def lower_bound(prior: Distribution) -> float:
    return float(getattr(prior.support, "lower_bound", -math.inf))


def upper_bound(prior: Distribution) -> float:
    return float(getattr(prior.support, "upper_bound", math.inf))


def is_inside(prior: Distribution, value: Tensor) -> Tensor:
    """Strictly, so that the value has an unconstrained coordinate."""
    support = prior.support  # whose bounds may be tensors, which a GPU would have to be waited on for
    return (value > getattr(support, "lower_bound", -math.inf)) & (value < getattr(support, "upper_bound", math.inf))


def refuse_negative(name: str, prior: Distribution) -> None:
    if (torch.as_tensor(getattr(prior.support, "lower_bound", -math.inf), device="cpu") < 0).any():
        raise InputError(f"'{name}' cannot be negative, but its prior {describe_prior(prior)} allows that.")


def describe_prior(prior: Any) -> str:
    """A distribution or transform as the call that makes it."""
    if isinstance(prior, Tensor):
        numbers = ", ".join(f"{number:.4g}" for number in prior.flatten().tolist())
        return f"[{numbers}]" if prior.ndim else numbers
    if isinstance(prior, list):
        return ", ".join(map(describe_prior, prior))
    if isinstance(prior, UniformProbability):
        return "uniform on the probability" + f" over {float(prior.power):.4g} units of time" * bool(prior.power != 1)
    if isinstance(prior, Transform):
        names = [name for name in ("exponent", "loc", "scale") if hasattr(prior, name)]
    elif isinstance(prior, Distribution):
        names = list(prior.arg_constraints) or [name for name in ("base_dist", "transforms") if hasattr(prior, name)]
        names = [name for name in names if name != "logits" or "probs" not in names]
    else:
        return str(prior)
    return f"{type(prior).__name__}({', '.join(describe_prior(getattr(prior, name)) for name in names)})"


def unchecked(value: Any, device: torch.device) -> Any:
    """A float64 copy on `device`, without argument checks: those would stall a GPU and raise on a divergence."""
    if isinstance(value, Tensor):
        return value.detach().to(device, torch.float64 if value.is_floating_point() else value.dtype)
    if isinstance(value, list):
        return [unchecked(item, device) for item in value]
    if not isinstance(value, Distribution | Transform):
        return value
    moved = copy.copy(value)
    if isinstance(moved, Transform) and not isinstance(moved, _InverseTransform):
        moved._inv = None  # a cached inverse, which points back at the original
    vars(moved).update({name: unchecked(item, device) for name, item in vars(moved).items()})
    if isinstance(moved, Distribution):
        moved._validate_args = False
    return moved
