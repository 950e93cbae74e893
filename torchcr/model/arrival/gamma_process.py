"""Arrivals in continuous time, from a gamma-process mixture of normals (Matechou & Caron 2017)."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real

from torchcr.design.formulas.formula import Formula
from torchcr.errors import InputError
from torchcr.model.arrival.arrival import Arrival, ArrivalProcess
from torchcr.model.arrival.gamma_process_arrival import MOST_ATOMS, GammaProcessArrival
from torchcr.model.arrival.gamma_process_prior import BaseMeasure
from torchcr.model.part import Study


@dataclass(frozen=True, kw_only=True, repr=False)
class GammaProcess(ArrivalProcess):
    """Animals arrive in any number of normal waves, and N counts those that no occasion could have caught.

    A wave has 1/σ² ~ Gamma(shape, rate) and mean ~ Normal(centre, σ² / kappa). What is left out follows from the
    study's own times. The prior on the concentration α is `priors={"arrival_concentration": ...}`.

    Args:
        centre: The paper's m0, as a time since the first occasion.
        kappa: The paper's κ0. The smaller it is, the further from the centre a wave may lie.
        shape: The paper's ν0.
        rate: The paper's λ0, in the square of the data's unit of time.
        atoms: A fixed number of waves at which to truncate the process. By default it grows as needed.
    """

    centre: float | None = None
    kappa: float | None = None
    shape: float = 4.0
    rate: float | None = None
    atoms: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("centre", -math.inf), ("kappa", 0), ("shape", 0), ("rate", 0)):
            value = getattr(self, name)
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (is_number and least < value < math.inf) and (value is not None or name == "shape"):
                kind = "a positive number" if least == 0 else "a number: the time since the first occasion"
                raise InputError(f"GammaProcess's {name} must be {kind}, not {value!r}.")
        if self.atoms is not None and not (isinstance(self.atoms, Integral) and 1 <= self.atoms <= MOST_ATOMS):
            raise InputError(f"GammaProcess's atoms must be a whole number from 1 to {MOST_ATOMS}, not {self.atoms!r}.")

    def __repr__(self) -> str:
        changed = [each.name for each in fields(self) if getattr(self, each.name) != each.default]
        return f"GammaProcess({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"

    def refuse(self, formulas: Mapping[str, Formula], after_arrival: Collection[str]) -> None:
        for factor in formulas["survival"].factors:
            if (name := factor.variable) in after_arrival:
                remedy = (
                    "Leave it out"
                    if name in ("age", "cohort")
                    else f"Model it as constant ({name}=first among the covariates)"
                )
                raise InputError(
                    f"GammaProcess cannot be combined with '{name}' in the survival formula: an animal may leave "
                    f"before its first occasion, when that has no value. {remedy}, or choose another arrival model."
                )

    def build(self, study: Study, formulas: Mapping[str, Formula]) -> Arrival:
        base = BaseMeasure.for_study(study.calendar, self.centre, self.kappa, self.shape, self.rate)
        return GammaProcessArrival(study, base, self.atoms)
