"""Plain words on why a fit's figures might not be trusted, and what to try."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from torchcr.design.formulas.fixed_cells import SHARE_ROLES
from torchcr.design.sites import Site, Values
from torchcr.inference.gamma_process.truncation import truncation_cautions
from torchcr.model.covariates.constant import ContinuousTrait
from torchcr.model.linear import Linear
from torchcr.model.model import Model
from torchcr.results.cautions.between_seasons import on_linked_seasons
from torchcr.results.cautions.effort import effort_cautions

_PRIOR_ALONE = 0.85  # posterior sd over prior sd
_FEW_RECAPTURED = 5
_LEVELS = tuple(f"{role} intercepts" for role in SHARE_ROLES)  # whose common level cancels
_SHORT_INTERVAL, _HARDLY_SURVIVES = 0.25, 0.1
_FELT_BIAS = 0.5  # posterior sds


def on_model(model: Model, values: Values, total: np.ndarray | None) -> Iterator[str]:
    """`total` is the draws of N, (draw, season)."""
    yield from model.warnings
    if total is not None:
        yield from _on_abundance(model, total)
        yield from _on_limit(model, values)
    yield from _on_confounding(model)
    yield from on_linked_seasons(model, values)
    yield from effort_cautions(model)
    yield from _on_unit_of_time(model, values)
    yield from _on_measurement_error(model, values)
    yield from truncation_cautions(model, values)
    position = model.space.unconstrain(values)
    described = {site.name for sample in model.individuals.samples for site in sample.sites}
    sites = [site for site in model.space.sites.values() if site.name not in described]
    uninformed = [label for site in sites for label in _uninformed(model, site, position)]
    if uninformed:
        yield (
            f"The data say next to nothing about {_listed(uninformed)}: the estimate is the prior's. "
            "Leave the term out, or give it a prior that you believe."
        )


def _on_abundance(model: Model, total: np.ndarray) -> Iterator[str]:
    histories = model.histories
    low, median, high = np.quantile(total, [0.025, 0.5, 0.975], axis=0)
    recaptured = np.bincount(histories.season, histories.detections > 1, model.calendar.seasons)
    # Different laws of unseen heterogeneity fit alike and disagree on N, so a narrower interval is already suspect.
    latent = any(trait.name in model.detection.individual and np.isnan(trait.observed).all() and trait.name != "age"
                 for trait in model.traits)  # fmt: skip
    is_thin = (recaptured < _FEW_RECAPTURED) & (model.between is None)  # linked seasons learn from each other
    for s in np.flatnonzero((high > (1.8 if latent else 4) * low) | is_thin):
        label = model.data.seasons[s].label
        cause = f"{recaptured[s]:.0f} of the {histories.seen[s]} animals were seen again"
        cause += ", and animals differ in catchability for unknown reasons" if latent else ""
        yield (
            f"N{f' in {label}' if label else ''} is poorly identified: {cause}. Its 95% interval, {low[s]:,.0f} to "
            f"{high[s]:,.0f}, leans on the priors, and its mean may be unstable: quote the median, {median[s]:,.0f}, "
            "with the interval. More recaptures, a simpler capture formula or a prior on N would help."
        )


def _on_limit(model: Model, values: Values) -> Iterator[str]:
    abundance = model.abundance
    if not (abundance and (largest := abundance.largest)):
        return
    if (values["unseen"].floor() > 0.95 * (largest - abundance.seen) - 0.5).double().mean(0).max() > 0.02:
        yield f"The posterior of N presses on its limit of {largest:,}, which cuts it short. Raise or remove max_N."


def _on_confounding(model: Model) -> Iterator[str]:
    predictors, season = model.predictors, model.data.seasons[0]
    capture, end = predictors.get("capture"), len(season.times) - 1
    if model.closed or not capture or not capture.varies_by_occasion:
        return
    if capture.moves_alone(0, end) and predictors["survival"].moves_alone(0, end - 1):
        yield (
            f"Survival after occasion {season.occasions[-2]} and capture on the last occasion, {season.occasions[-1]}, "
            "are confounded: only their product is known. Do not quote them apart, or give one of them fewer terms."
        )
    if "arrival" in predictors and capture.moves_alone(0, 0) and predictors["arrival"].moves_alone(0, 0):
        yield (
            f"Arrival and capture on the first occasion, {season.occasions[0]}, are confounded, so N and the first "
            'arrival shares lean on their priors. capture="~ (1|occasion)" lets occasions differ without this.'
        )


def _on_unit_of_time(model: Model, values: Values) -> Iterator[str]:
    """Where φ is near 0, log φ is the predictor itself, so the hazard is linear in a covariate and then stops at 0."""
    interval, part = model.calendar.typical_interval, model.survival
    if interval > _SHORT_INTERVAL or not isinstance(part, Linear):
        return
    variables = [model.individuals.variables[factor.variable] for factor in part.predictor.formula.factors]
    numeric = [each.name.strip("`") for each in variables if not each.levels and len(np.unique(each.values)) > 2]
    if numeric and (per_unit := float(part.report(values)[-1].draws.median())) < _HARDLY_SURVIVES:
        yield (
            f"The unit of time is {1 / interval:.0f} times the typical interval, and survival over it is only "
            f"{per_unit:.1g}. On that logit scale the curve of survival against {_listed(numeric)} is bent, and wrong "
            "towards its ends. Give the times in a unit near the interval, such as days or weeks."
        )


def _on_measurement_error(model: Model, values: Values) -> Iterator[str]:
    """Error with a share e of a covariate's variance shrinks its slope by the factor 1 − e."""
    for trait in model.traits:
        column = model.individuals.measurements.get(trait.name)
        if not (column and column.error_sd and isinstance(trait, ContinuousTrait)):
            continue
        share = min(column.error_sd**2 / float(np.mean(trait.fitted.sd**2)), 0.9)
        for role, predictor in model.predictors.items():
            labels = [label.rpartition(",")[2] for columns in predictor.columns for label in columns.labels]
            slopes = values[role][:, [label == trait.label for label in labels]] if trait.label in labels else None
            if slopes is not None and (slopes.mean(0).abs() * share / (1 - share) > _FELT_BIAS * slopes.std(0)).any():
                yield (
                    f"'{trait.label}' has measurement error, of sd {column.error_sd:.2g} or {share:.0%} of its "
                    f"variance, so {role}[{trait.label}] is too near zero by about that share. The slope is that of "
                    "the value as measured; the animals differ more than it shows."
                )


def _uninformed(model: Model, site: Site, position: torch.Tensor) -> list[str]:
    """Values whose posterior is about their prior, compared on the unbounded scale."""
    if site.prior is None or site.prior.event_shape or site.transform or site.name in _LEVELS:
        return []
    draws = position[:, model.space.slices[site.name]]
    mean, sd = draws.mean(0), draws.std(0)
    grid = mean + sd * torch.linspace(-10, 10, 401, dtype=sd.dtype, device=sd.device)[:, None]
    transform = model.space.transforms[site.name]
    value = transform(grid) if transform else grid * site.unit
    log_density = site.prior.log_prob(value) + (transform.log_abs_det_jacobian(grid, value) if transform else 0)
    weights = log_density.nan_to_num(-torch.inf).softmax(0)
    prior_mean = (weights * grid).sum(0)
    prior_sd = (weights * (grid - prior_mean).square()).sum(0).sqrt()
    alike = (sd > _PRIOR_ALONE * prior_sd) & ((mean - prior_mean).abs() < 0.25 * prior_sd)
    return [label for label, flagged in zip(site.labels, alike.tolist(), strict=True) if flagged]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
