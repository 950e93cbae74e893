"""Whether fits give probabilities of the same thing, without which their difference means nothing."""

from collections.abc import Mapping

from torchcr.errors import InputError
from torchcr.model.model import Model
from torchcr.results.record import FitData


def require_same_data(fits: Mapping[str, FitData]) -> None:
    (name, fit), *others = fits.items()
    for other_name, other in others:
        if other.data.fingerprint != fit.data.fingerprint:
            ours, theirs = fit.data.totals(), other.data.totals()
            counts = [f"{ours[what]:,} and {theirs[what]:,} {what}" for what in ours if ours[what] != theirs[what]]
            how = ", ".join(counts) or "the same totals, but other values, columns or sampled occasions"
            raise InputError(f"{name} and {other_name} are fits of different data ({how}). Fit both to the same.")


def require_comparable(fits: Mapping[str, FitData]) -> None:
    require_same_data(fits)
    (name, fit), *others = fits.items()
    for other_name, other in others:
        if fit.built.given_first_capture != other.built.given_first_capture:
            raise InputError(
                f"{name} and {other_name} cannot be compared: a Cormack–Jolly–Seber model takes each first capture as "
                "given, and the other family explains it. Compare models of one kind."
            )
        if bool(fit.built.between) != bool(other.built.between):
            raise InputError(
                f"{name} and {other_name} cannot be compared: only one links the seasons, and so explains which "
                "animals returned. Compare models of one kind."
            )
        if fit.built.between and fit.built.conditional != other.built.conditional:
            raise InputError(
                f"{name} and {other_name} cannot be compared: the conditional one takes each animal's first season as "
                "given, and the other explains it. Compare models of one kind."
            )
        if fit.built.between and not model_same_covariates({name: fit, other_name: other}):
            _require_lifelong(name, fit.built)
            _require_lifelong(other_name, other.built)
        ours, theirs = _besides_captures(fit.built), _besides_captures(other.built)
        for what in sorted(ours ^ theirs):
            raise InputError(
                f"{name} and {other_name} cannot be compared: only {name if what in ours else other_name} explains the "
                f"{what}. Fit both to the captures alone, or compare models that both use them."
            )


def model_same_covariates(fits: Mapping[str, FitData]) -> bool:
    """Whether all give a probability to the same values of the animals, and on the same scale."""
    first, *others = (_modelled(fit.built) for fit in fits.values())
    return all(other == first for other in others)


def evidence_obstacle(fits: Mapping[str, FitData]) -> str | None:
    """Why comparable fits' evidence is still not on one scale, if it is not."""
    (name, fit), *others = fits.items()
    for other_name, other in others:
        if not model_same_covariates({name: fit, other_name: other}):
            return (
                f"the evidence covers the animals' covariates too, and {name} and {other_name} do not model the same "
                "ones. Name each in both under covariates= (--covariate), which gives it no effect."
            )
        if fit.built.conditional != other.built.conditional:
            return f"only one of {name} and {other_name} explains the number of animals seen."
        if _unnormalised_prior(fit.built) != _unnormalised_prior(other.built):
            return (
                f"{name} and {other_name} have different priors on N, and one of them (1/N, or a prior that max_N cuts "
                "short) leaves a constant in the evidence. Give them the same prior on N, or both a proper one."
            )
    return None


def _require_lifelong(name: str, model: Model) -> None:
    """Only those can be conditioned on in a robust design."""
    assert model.between is not None
    lifelong = {trait.label for trait in model.traits if trait.name in model.between.lifelong}
    for label in _modelled(model).keys() - lifelong:
        raise InputError(
            f"These robust designs model different covariates, and in {name} '{label}' differs between seasons, so "
            "they cannot be compared given the covariates. Name every covariate in each model under covariates= "
            "(--covariate), which gives it no effect."
        )


def _besides_captures(model: Model) -> set[str]:
    uses = {"scans": model.marked_share, "counts of unmarked animals": model.abundance and model.abundance.has_counts}
    return {what for what, used in uses.items() if used}


def _modelled(model: Model) -> dict[str, tuple[object, ...]]:
    """For each measured covariate that is not taken as given: its values, and whether they have a chance."""
    found: dict[str, tuple[object, ...]] = {each.label: (each.measured.tobytes(),) for each in model.changing}
    if chain := model.state_chain:
        found[chain.label] = (chain.recorded.tobytes(), chain.conditioned)
    for trait in model.traits:
        if trait.name in model.individuals.measurements and not trait.conditioned:
            found[trait.label] = (trait.observed.tobytes(), trait.discrete)
    return found


def _unnormalised_prior(model: Model) -> tuple[str, int | None] | None:
    abundance = model.abundance
    if abundance is None or (abundance.prior is None) == bool(abundance.largest):
        return None
    return model.priors.described[abundance.name], abundance.largest
