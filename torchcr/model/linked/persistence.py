"""What each covariate of an animal does from one season to the next."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from torchcr.data.wording import counted, listing
from torchcr.design.formulas.variables import Variable
from torchcr.design.links import DAYS_IN_YEAR, Links
from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.model.covariates.constant import Trait
from torchcr.model.covariates.covariate_models import AgeClass, AtMarking, CovariateModel
from torchcr.model.covariates.measurements import Measurements, Span
from torchcr.model.covariates.repeats import judge_repeats
from torchcr.model.detection import MARKED_EARLIER
from torchcr.model.part import Study

_MOST_SLIPS = 0.1  # of the animals recorded in two seasons


class MarkedEarlier(Trait):
    """Whether an animal bears a mark from an earlier season, and so can be resighted before it is caught again.

    Its law is that of the chain between seasons, so here both values have weight one.
    """

    def __init__(self, study: Study, links: Links) -> None:
        super().__init__(Variable(MARKED_EARLIER, np.array([0.0, 1.0]), latent=True), 1.0 - links.is_first, study)

    def nodes(self, level: int) -> np.ndarray:
        return self.variable.values

    def log_density(self, values: Values, x: Tensor, design: Tensor | None = None) -> Tensor:
        return torch.zeros_like(x)

    def draw(self, values: Values, like: Tensor, generator: torch.Generator, design: Tensor | None = None) -> Tensor:
        return torch.zeros_like(like)


def settle_span(
    column: Measurements, asked: CovariateModel | None, links: Links, between: Collection[str], conditional: bool
) -> None:
    """Set the column's `span`, and give every visit what is known of it from the animal's other visits.

    `between` names the variables of the formulas between seasons. Those, and all that a `conditional` likelihood
    takes as given, need a value in the seasons in which the animal was not seen.
    """
    label, is_needed = column.label, conditional or column.name in between
    if isinstance(asked, AgeClass):
        _age(column, asked, links, conditional)
    elif column.changes or column.model.by_season:
        if is_needed:
            raise InputError(
                f"'{label}' {'changes' if column.changes else 'has a model for each season'}, so it has no value in a "
                f"season that an animal misses, and {'this likelihood' if conditional else 'a formula between seasons'}"
                f" needs one. Use its first recorded value (--covariate {label}=first)."
            )
        column.notes.append(f"'{label}' starts afresh in each season, whatever it was for that animal before.")
    else:
        kept = links.first_recorded(column.observed)
        differs = np.abs(column.observed - kept) > 0
        animals = counted(len(np.unique(links.animal[differs])), "animal")
        changes = differs.any() and not isinstance(asked, AtMarking) and _changes(column, links, differs)
        remedy = f" If these are age classes, use AgeClass (--covariate {label}=ageing:J,A)." * bool(column.levels)
        if changes and not is_needed:
            (column.warnings if column.levels else column.notes).append(
                f"'{label}' differs between seasons for {animals}, so it is drawn afresh in each season, whatever it "
                f"was before. AtMarking (--covariate {label}=first) keeps the first value for life.{remedy}"
            )
            return
        column.span, column.observed = Span.LIFE, kept
        if changes:
            column.warnings.append(
                f"'{label}' differs between seasons for {animals}, but each keeps its first recorded value for life. "
                f"AtMarking (--covariate {label}=first) says that this is what you mean.{remedy}"
            )
        elif differs.any() and not isinstance(asked, AtMarking):
            column.notes.append(
                f"'{label}' differs between seasons for {animals}, as slips or errors of measurement would. Each keeps "
                "its first recorded value."
            )


def _changes(column: Measurements, links: Links, differs: np.ndarray) -> bool:
    x, animal = column.observed[links.visit], links.animal[links.visit]
    if column.levels:
        repeated = (np.bincount(animal, ~np.isnan(x)) > 1).sum()
        return len(np.unique(links.animal[differs])) > max(1, _MOST_SLIPS * repeated)
    time = links.calendar.times[0, links.season[links.visit]]
    return judge_repeats(x, animal, time, 0 * animal).verdict == "change"


def _age(column: Measurements, asked: AgeClass, links: Links, conditional: bool) -> None:
    """class_s = min(oldest, class on recruitment + whole periods since). Only an animal's first record is used."""
    if asked.by_season:
        raise InputError(f"In a robust design the shares of '{column.label}' are those among recruits, in all seasons.")
    days, histories, times = links.unit_days, links.histories, links.calendar.times[0]
    every = (asked.every or (DAYS_IN_YEAR if days else 1.0)) / (days or 1.0)
    early = np.minimum(links.calendar.interval[0] / 2, every / 4)
    periods = np.floor((times + early - times[:, None]) / every).clip(0).astype(np.int64)
    levels = np.arange(len(asked.classes))
    table = np.minimum(levels[:, None, None] + periods, levels[-1])  # (class on recruitment, its season, season)

    source = histories.first_known(column.observed[links.visit])
    recorded = np.where(source >= 0, column.observed[links.visit][source], np.nan)
    recruited, first = np.arange(len(times)), histories.first[:, None, None]
    possible = np.broadcast_to(
        recruited == first if conditional else recruited <= first, (len(first), *table.shape[:2])
    )
    agrees = possible & (np.moveaxis(table, 2, 0)[histories.occasion[source]] == recorded[:, None, None])
    agrees = np.where(agrees.any((1, 2), keepdims=True), agrees, possible)[links.animal]
    reached = np.moveaxis(table, 2, 0)[links.season]
    least, most = np.where(agrees, reached, levels[-1]).min((1, 2)), np.where(agrees, reached, 0).max((1, 2))
    certain = np.where(least == most, least, np.nan)

    unit = f"{every * days:g} days" if days else f"{every:g} in the time between seasons"
    column.notes = [
        f"'{column.label}' is an age class: from its first record an animal moves up through "
        f"{listing(asked.classes)}, one class each {unit}, and never within a season. Its shares are those of recruits."
    ]
    if odd := int((np.abs(column.observed - certain) > 0).sum()):
        column.notes.append(f"'{column.label}' differs from that in {counted(odd, 'later record')}, which go unused.")
    column.span, column.observed, column.class_by_season = Span.AGEING, certain, table
