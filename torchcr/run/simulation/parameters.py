"""The parameters of a simulation."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchcr.errors import InputError, suggest

_POSITIVE = re.compile(r".*_sd\[.*|(?!.*_slope\[).*[\[,](sd|rate|variance|initial_variance)\]|.*_share(_given)?\[.*")


class Parameters(Mapping[str, Any]):
    """Values by name. One that is missing, unusable or never asked for is an error."""

    def __init__(self, values: Mapping[str, Any] | pd.Series) -> None:
        if not isinstance(values, Mapping | pd.Series):
            raise InputError(f"The parameters must be a dictionary by name, such as {{'N': 500}}, not {values!r}.")
        self._values, self._used = {str(name): value for name, value in values.items()}, set[str]()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            unused = [other for other in self._values if other not in self._used]
            hint = suggest(name, unused)
            hint = hint.replace("Did you mean", "Did you write it as") if hint.startswith("Did") else ""
            raise InputError(f"The simulation needs a value for the parameter '{name}'. {hint}".strip())
        self._used.add(name)
        try:
            value = np.asarray(self._values[name], dtype=float)
        except (TypeError, ValueError):
            value = np.asarray(math.nan)
        if not np.isfinite(value).all() or (_POSITIVE.fullmatch(name) and (value < 0).any()):
            kind = "positive" if _POSITIVE.fullmatch(name) else "finite"
            raise InputError(f"The parameter '{name}' is {self._values[name]!r}. Give it a {kind} number.")
        return value.tolist()

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self._values else default

    def of(self, covariate: str, parameter: str) -> list[float]:
        """A covariate's parameter, once or for each season."""
        pattern = re.compile(rf"{re.escape(covariate)}\[(.*,)?{parameter}\]")
        return [self[name] for name in self if pattern.fullmatch(name)]

    def refuse_unused(self, reported: Iterable[str]) -> None:
        for name in self._values.keys() - self._used - {"N"}:
            raise InputError(f"The simulation has no use for '{name}'. {suggest(name, [*self._used, *reported])}")
