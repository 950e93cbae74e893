"""The population models that a user can name for an individual covariate."""

from dataclasses import dataclass

from torchcr.errors import InputError, suggest


@dataclass(frozen=True, kw_only=True)
class CovariateModel:
    by_season: bool = False  # whether each season has parameters of its own


@dataclass(frozen=True)
class Normal(CovariateModel):
    """A number that is constant for an animal, and normal between animals."""


@dataclass(frozen=True)
class Poisson(CovariateModel):
    """A count that is `shift` plus a Poisson. By default 1 if the data hold no zero, as for group sizes."""

    shift: int | None = None


@dataclass(frozen=True)
class Categorical(CovariateModel):
    """One of a few levels, each with its share of the population."""


@dataclass(frozen=True)
class OrnsteinUhlenbeck(CovariateModel):
    """A number that changes between occasions, drifting back towards a long-run mean."""


_BY_NAME = {
    "normal": Normal,
    "poisson": Poisson,
    "categorical": Categorical,
    "ou": OrnsteinUhlenbeck,
    "ornstein-uhlenbeck": OrnsteinUhlenbeck,
}


def covariate_model(column: str, model: CovariateModel | str) -> CovariateModel:
    """The model itself, or the one that a name such as "poisson" or "ou:season" stands for."""
    if isinstance(model, CovariateModel):
        return model
    name, _, option = str(model).casefold().partition(":")
    if name not in _BY_NAME or option not in ("", "season"):
        raise InputError(f"'{model}' is not a model for the covariate '{column}'. {suggest(name, _BY_NAME)}")
    return _BY_NAME[name](by_season=bool(option))
