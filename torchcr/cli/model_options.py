"""The options of every command that builds a model, and of every one that samples."""

import functools
from collections.abc import Callable
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

import click

from torchcr.cli.options import with_options
from torchcr.cli.parameter_options import fixed_values, priors
from torchcr.errors import InputError

if TYPE_CHECKING:
    from torchcr.model.families import Family

_ARRIVAL_PROCESSES = {"normal-mixture": "NormalMixture", "gamma-process": "GammaProcess"}
_MODEL_OPTIONS: dict[str, dict[str, Any]] = {
    "model": {"type": click.Choice(["jolly-seber", "closed", "cjs"]), "default": "jolly-seber", "show_default": True},
    "arrival": {"metavar": "FORMULA", "help": f"A formula, or {' or '.join(_ARRIVAL_PROCESSES)}."},
    "survival": {"metavar": "FORMULA", "help": 'Staying, per unit of time, such as "~ mass".'},
    "capture": {"metavar": "FORMULA", "help": 'Being caught, such as "~ effort + s(time)".'},
    "resight": {"metavar": "FORMULA", "help": "Being resighted, on the occasions of that kind."},
    "marked": {"metavar": "FORMULA", "help": "The marked share in the scans."},
    "between_survival": {"metavar": "FORMULA", "help": "Survival between seasons. This and the next three link them."},
    "emigration": {"metavar": "FORMULA", "help": "Being absent from a season: at random, or after attending."},
    "stay_absent": {"metavar": "FORMULA", "help": "Being absent after an absence, which makes emigration Markovian."},
    "recruitment": {"metavar": "FORMULA", "help": 'The shares recruited in each season; by default "~ season".'},
    "covariate": {
        "metavar": "COL=MODEL",
        "multiple": True,
        "help": "normal, poisson, categorical, ou, ou:arrival, first, markov, or age classes as in ageing:J,A.",
    },
    "transition": {"metavar": "FORMULA", "help": 'Moves between states, such as "~ sex" or "~ from:to + wind".'},
    "unobservable": {"metavar": "A,B", "help": "Further states, in which no animal can be detected."},
    "conditional": {"is_flag": True, "default": None, "help": "Huggins's likelihood, for a closed model."},
    "fix": {"metavar": "NAME=VALUE", "multiple": True, "help": 'Fix a row, as in "capture_probability[7]=1".'},
    "prior": {"metavar": "NAME=PRIOR", "multiple": True, "help": 'Such as "survival[mass]=normal(0,1)".'},
    "max_n": {"type": int, "metavar": "M", "help": "A flat prior on N up to M, in place of 1/N."},
    "separate_seasons": {"is_flag": True, "help": "Share no parameter between seasons."},
}
_SAMPLING_OPTIONS: dict[str, dict[str, Any]] = {
    "seed": {"type": int, "help": "The same seed gives the same draws."},
    "chains": {"type": int, "help": "Chains, all run as one batch."},
    "draws": {"type": int, "help": "Keep this many draws of each chain, rather than run until converged."},
    "ess": {"type": float, "help": "The effective sample size to reach."},
    "device": {"default": "cpu", "show_default": True, "help": "cpu or cuda."},
    "float32": {"is_flag": True, "help": "Run the dense recursions in single precision."},
    "no_collapse": {"is_flag": True, "help": "Use the papers' slower augmented sampler."},
}


def model_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command gets one keyword for them all: `build`, a function giving the model."""

    @functools.wraps(command)
    def with_builder(*arguments: Any, **keywords: Any) -> Any:
        options = {name: keywords.pop(name) for name in _MODEL_OPTIONS}
        return command(*arguments, build=lambda: _model(**options), **keywords)

    return with_options(with_builder, _MODEL_OPTIONS)


def sampling_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command gets one keyword for them all: `sampling`, the keywords that `torchcr.fit` takes for them."""

    @functools.wraps(command)
    def with_sampling(*arguments: Any, **keywords: Any) -> Any:
        sampling = {name: keywords.pop(name) for name in _SAMPLING_OPTIONS}
        sampling["collapse"] = not sampling.pop("no_collapse")
        return command(*arguments, sampling=sampling, **keywords)

    return with_options(with_sampling, _SAMPLING_OPTIONS)


def assignments(option: str, texts: tuple[str, ...], example: str) -> dict[str, str]:
    """NAME=VALUE pairs. A name may itself hold an equals sign, as `capture[sex=M]` does."""
    pairs = [text.rpartition("=") for text in texts]
    for text, (name, _, value) in zip(texts, pairs, strict=True):
        if not (name.strip() and value.strip()):
            raise InputError(f"{option} is '{text}'. Write it as in {option} {example}.")
    return {name.strip(): value.strip() for name, _, value in pairs}


def _model(model: str, covariate: tuple[str, ...], max_n: int | None, **formulas: Any) -> "Family":
    import torchcr
    from torchcr.model.families import BETWEEN_ROLES, FAMILIES

    between = {role: formula for role in BETWEEN_ROLES if (formula := formulas.pop(role)) is not None}
    formulas["fixed"] = fixed_values(assignments("--fix", formulas.pop("fix"), '"capture_probability[7]=1"'))
    formulas["priors"] = priors(assignments("--prior", formulas.pop("prior"), '"survival[mass]=normal(0,1)"'))
    covariates = _with_chain(
        assignments("--covariate", covariate, "size=poisson"),
        {name: value for name in ("transition", "unobservable") if (value := formulas.pop(name)) is not None},
    )
    given: dict[str, Any] = {name: value for name, value in (formulas | {"max_N": max_n}).items() if value is not None}
    if formulas["arrival"] in _ARRIVAL_PROCESSES:
        given["arrival"] = getattr(torchcr, _ARRIVAL_PROCESSES[formulas["arrival"]])()
    for name in given.keys() - {option.name for option in fields(FAMILIES[model])}:
        raise InputError(f"The {model} model takes no --{name.lower().replace('_', '-')}. Leave it out.")
    within = FAMILIES[model](covariates=covariates, **given)
    return torchcr.RobustDesign(within, **between) if between else within


def _with_chain(covariates: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The options go to the category that is named as markov, or else to the column of states."""
    from torchcr.data.captures import STATE
    from torchcr.model.covariates.covariate_models import MarkovChain, covariate_model

    if not options:
        return covariates
    models = {STATE: MarkovChain()} | {name: covariate_model(name, text) for name, text in covariates.items()}
    for name in (*covariates, STATE):
        if isinstance(model := models[name], MarkovChain):
            return covariates | {name: replace(model, **options)}
    raise InputError(f"--{next(iter(options))} is for a Markov chain. Add --states, or --covariate COLUMN=markov.")
