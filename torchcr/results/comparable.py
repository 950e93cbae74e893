"""Whether fits give probabilities of the same thing, without which their difference means nothing."""

from collections.abc import Mapping

from torchcr.errors import InputError
from torchcr.model.covariates.constant import CategoricalTrait, PoissonTrait
from torchcr.model.model import Model
from torchcr.results.fit import Fit


def require_comparable(fits: Mapping[str, Fit]) -> None:
    (name, fit), *others = fits.items()
    for other_name, other in others:
        if other.data.fingerprint != fit.data.fingerprint:
            ours, theirs = fit.data.totals(), other.data.totals()
            counts = [f"{ours[what]:,} and {theirs[what]:,} {what}" for what in ours if ours[what] != theirs[what]]
            how = ", ".join(counts) or "the same totals, but other values, columns or sampled occasions"
            raise InputError(f"{name} and {other_name} are fits of different data ({how}). Fit both to the same.")
        if fit._built.from_marking != other._built.from_marking:
            raise InputError(
                f"{name} and {other_name} cannot be compared: a Cormack–Jolly–Seber model takes each first capture as "
                "given, and the other family explains it. Compare models of one kind."
            )
        ours_modelled, theirs_modelled = _modelled(fit._built), _modelled(other._built)
        for column in sorted(ours_modelled.keys() | theirs_modelled.keys()):
            kinds = ours_modelled.get(column), theirs_modelled.get(column)
            if _MEASURES.get(kinds[0]) != _MEASURES.get(kinds[1]):
                has, lacks, kind = (name, other_name, kinds[0]) if kinds[0] else (other_name, name, kinds[1])
                raise InputError(
                    f"{name} and {other_name} cannot be compared: {has} explains the values of '{column}' as well as "
                    f"the captures, and {lacks} {'models them on another scale' if all(kinds) else 'does not'}. Fit "
                    f"{lacks} again with covariates={{{column!r}: {kind!r}}} (--covariate {column}={kind}), which "
                    "models the column without giving it any effect."
                )


def evidence_obstacle(fits: Mapping[str, Fit]) -> str | None:
    """Why comparable fits' evidence is still not on one scale, if it is not."""
    (name, fit), *others = fits.items()
    for other_name, other in others:
        if bool(fit._built.marked_share) != bool(other._built.marked_share):
            return f"only one of {name} and {other_name} explains the scans."
        if _unnormalised_prior(fit._built) != _unnormalised_prior(other._built):
            return (
                f"{name} and {other_name} have different priors on N, and one of them (1/N, or a prior that max_N cuts "
                "short) leaves a constant in the evidence. Give them the same prior on N, or both a proper one."
            )
    return None


# What is given a probability: each measurement's density, that of an animal's one value, or the chance of that value.
_MEASURES = {"ou": "measurements", "normal": "density", "poisson": "chance", "categorical": "chance", None: None}


def _modelled(model: Model) -> dict[str, str]:
    """The measured covariates in the likelihood, with their models' names."""
    kinds = {covariate.label: "ou" for covariate in model.changing}
    for trait in model.traits:
        if trait.label in model.data.animal_columns and trait is not model.individuals.arrival_occasion:
            discrete = "poisson" if isinstance(trait, PoissonTrait) else "categorical"
            kinds[trait.label] = discrete if isinstance(trait, PoissonTrait | CategoricalTrait) else "normal"
    return kinds


def _unnormalised_prior(model: Model) -> tuple[str, int | None] | None:
    abundance = model.abundance
    if abundance is None or (abundance.prior is None) == bool(abundance.largest):
        return None
    return model.priors.described["N"], abundance.largest
