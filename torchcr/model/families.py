"""The models that a user writes down. They hold no data; `Model` builds one for a study."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from html import escape
from typing import ClassVar

from torch.distributions import Distribution

from torchcr.design.formulas.formula import Formula, parse_formula
from torchcr.design.priors import describe_prior, fixed_numbers
from torchcr.errors import InputError
from torchcr.model.arrival.arrival import ArrivalProcess
from torchcr.model.covariates.covariate_models import CovariateModel, covariate_model

_ROLES = ("arrival", "survival", "capture", "resight", "marked")
BETWEEN_ROLES = ("between_survival", "emigration", "stay_absent", "recruitment")


@dataclass(frozen=True, kw_only=True, repr=False)
class Family:
    name: ClassVar[str]

    covariates: Mapping[str, CovariateModel | str] = field(default_factory=dict)
    priors: Mapping[str, Distribution] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)  # coefficients and probabilities, named as in the summary
    separate_seasons: bool = False  # each season as if it were fitted alone
    # Set on a model read from a run folder of format 1, whose covariates were independent, and took their last level
    # or their mean where they differed between captures.
    format_1_covariates: bool = False

    def __post_init__(self) -> None:
        for option in ("covariates", "priors", "fixed"):
            if not isinstance(getattr(self, option) or {}, Mapping):
                raise InputError(f"{option}= takes a dictionary by name, not {getattr(self, option)!r}.")
            object.__setattr__(self, option, dict(getattr(self, option) or {}))
        object.__setattr__(self, "fixed", fixed_numbers(self.fixed))
        largest = getattr(self, "max_N", None)
        if largest is not None and (isinstance(largest, bool) or not isinstance(largest, int) or largest < 1):
            raise InputError(f"max_N must be a positive whole number, not {largest!r}.")
        self.formulas()
        self.covariate_models()

    @property
    def of_one_season(self) -> "Family":
        """The model within a season."""
        return self

    def with_covariates(self, covariates: Mapping[str, CovariateModel]) -> "Family":
        """With these models of the covariates in place of its own."""
        return replace(self, covariates=covariates)

    def formulas(self) -> dict[str, Formula]:
        written = {
            role: getattr(self, role) for role in (*_ROLES, *BETWEEN_ROLES) if getattr(self, role, None) is not None
        }
        return {role: parse_formula(f, role) for role, f in written.items() if not isinstance(f, ArrivalProcess)}

    def covariate_models(self) -> dict[str, CovariateModel]:
        return {column: covariate_model(column, model) for column, model in self.covariates.items()}

    def __repr__(self) -> str:
        defaults = {option.name: option.default for option in fields(self)}
        shown = [
            f"{name}={getattr(self, name)!r}"
            for name in (*_ROLES, "max_N", "conditional", "separate_seasons", "format_1_covariates")
            if name in defaults and (name in _ROLES[:3] or getattr(self, name) != defaults[name])
        ]
        return self._call(shown)

    def _call(self, shown: list[str]) -> str:
        if self.covariates:
            shown.append(f"covariates={self.covariates!r}")
        if self.priors:
            shown.append("priors={" + ", ".join(f"{k!r}: {describe_prior(v)}" for k, v in self.priors.items()) + "}")
        if self.fixed:
            shown.append(f"fixed={self.fixed!r}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def _repr_html_(self) -> str:
        return f"<code>{escape(repr(self))}</code>"


@dataclass(frozen=True, kw_only=True, repr=False)
class SeasonFamily(Family):
    """A model of the animals within a season."""

    capture: str = "~ 1"
    resight: str = "~ 1"


@dataclass(frozen=True, kw_only=True, repr=False)
class JollySeber(SeasonFamily):
    """An open population: each of N animals arrives, stays a while, and leaves for good.

    `marked` is the formula for the marked share, where the data have scans. `max_N` swaps the prior 1/N for the
    papers' flat prior up to M.
    """

    name: ClassVar[str] = "jolly-seber"

    arrival: str | ArrivalProcess = "~ first + (1|occasion)"
    survival: str = "~ 1"
    marked: str = "~ (1|occasion)"
    max_N: int | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Closed(SeasonFamily):
    """A population of N animals that are all present throughout.

    `conditional` is Huggins's likelihood, which takes the animals seen and their covariates as given. It needs no model
    of the covariates, and gives N as the sum of 1 / P(seen) over those animals.
    """

    name: ClassVar[str] = "closed"

    max_N: int | None = None
    conditional: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.conditional:
            return
        if self.max_N or "N" in self.priors:
            raise InputError(
                "The conditional likelihood has no N to limit or give a prior. Leave out one or the other."
            )
        if any(f.function == "mixture" and f.size is None for each in self.formulas().values() for f in each.factors):
            raise InputError("The conditional likelihood needs the number of latent groups, as in mixture(2).")


@dataclass(frozen=True, kw_only=True, repr=False)
class CormackJollySeber(SeasonFamily):
    """Survival and recapture of the marked animals, given their first capture."""

    name: ClassVar[str] = "cjs"

    survival: str = "~ 1"


@dataclass(frozen=True, repr=False)
class RobustDesign(Family):
    """Seasons linked by the animals that return: each is recruited, attends some seasons, and dies.

    `within` is the model of a season: `Closed` gives Pollock's robust design, and `JollySeber` the multi-year stopover
    model. `emigration` alone is random temporary emigration. With `stay_absent` it is Markovian: MARK's γ″ and γ′.
    Covariates, priors and fixed values may be given here or in `within`.
    """

    name: ClassVar[str] = "robust-design"

    within: JollySeber | Closed
    between_survival: str = "~ 1"
    emigration: str | None = None
    stay_absent: str | None = None
    recruitment: str = "~ season"

    def __post_init__(self) -> None:
        if not isinstance(self.within, JollySeber | Closed):
            raise InputError(
                f"A robust design needs Closed() or JollySeber() within its seasons, not {self.within!r}: it must know "
                "the chance that an animal which attends is seen."
            )
        super().__post_init__()
        for option in ("covariates", "priors", "fixed"):
            for name in getattr(self, option).keys() & getattr(self.within, option).keys():
                raise InputError(f"{option}= names '{name}' both in RobustDesign and within it. Leave one out.")
        if self.separate_seasons or self.within.separate_seasons:
            raise InputError("Linked seasons cannot be separate. Put `season` in the formulas that should differ.")
        if self.stay_absent is not None and self.emigration is None:
            raise InputError('stay_absent is for animals that are absent, so it needs emigration="~ 1" too.')
        if getattr(self.within, "conditional", False) and self.recruitment != "~ season":
            raise InputError("The conditional likelihood has no recruitment. Leave out one or the other.")
        unlinked = "Fit the seasons unlinked, or"
        if isinstance(process := getattr(self.within, "arrival", None), ArrivalProcess):
            raise InputError(
                f"{type(process).__name__} cannot be used in a robust design: its moves test each season apart, which "
                f'linked seasons do not allow. {unlinked} use a formula such as arrival="~ first + (1|occasion)".'
            )
        for role, formula in (self.within.formulas() | self.formulas()).items():
            if any(factor.function == "mixture" and factor.size is None for factor in formula.factors):
                raise InputError(
                    f"mixture() in the {role} formula cannot be used in a robust design. {unlinked} give the number "
                    "of groups, as in mixture(2)."
                )

    @property
    def of_one_season(self) -> Family:
        options = ("covariates", "priors", "fixed")
        return replace(self.within, **{name: getattr(self.within, name) | getattr(self, name) for name in options})

    def with_covariates(self, covariates: Mapping[str, CovariateModel]) -> Family:
        return replace(self, covariates=covariates, within=replace(self.within, covariates={}))

    def __repr__(self) -> str:
        written = [f"{role}={getattr(self, role)!r}" for role in BETWEEN_ROLES if getattr(self, role) is not None]
        return self._call([repr(self.within), *written[: -1 if getattr(self.within, "conditional", False) else None]])


FAMILIES: dict[str, type[Family]] = {family.name: family for family in (JollySeber, Closed, CormackJollySeber)}
