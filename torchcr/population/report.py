"""What the summary says of a drawn population."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Values
from torchcr.model.covariates.constant import STAYERS, CategoricalTrait
from torchcr.model.covariates.groups import LatentGroups
from torchcr.model.model import Model
from torchcr.population.continuous_report import continuous_report
from torchcr.population.continuous_times import ContinuousTimes
from torchcr.population.horvitz_thompson import with_unseen
from torchcr.population.over_seasons import OverSeasons
from torchcr.population.population import Census, Cohort


class CensusReport:
    def __init__(self, model: Model) -> None:
        calendar = model.calendar
        self.model, self._seasons, self._occasions = model, calendar.season_axes, calendar.occasion_axis
        self._within = calendar.tensor(calendar.within.ravel().nonzero()[0])
        self.stay_weights = calendar.tensor(calendar.stay_weights)[None]
        self._season_end = calendar.tensor(calendar.lengths - 1)[None, :, None]
        self._over_seasons = OverSeasons(calendar)
        self._continuous = ContinuousTimes.of(model)

    def __call__(self, values: Values, census: Census, generator: torch.Generator) -> list[Quantity]:
        if self.model.conditional:
            census = with_unseen(self.model, values, census, generator)
        quantities = self._of_each_season(values, census, generator)
        return [*quantities, *self._over_seasons.trends(quantities)]

    def _of_each_season(self, values: Values, census: Census, generator: torch.Generator) -> list[Quantity]:
        model, cohorts = self.model, (census.seen, census.unseen)
        if model.from_marking:
            stay = census.seen.total(census.seen.stay(self.stay_weights)) / census.seen.total()
            return [
                Quantity("stay", stay, (*self._seasons, Axis("animals", ("seen",)))),
                *self._stay_by_group(values, cohorts[:1]),
            ]
        total = census.seen.total() + census.unseen.total() + census.never_present
        continuous, passed = (
            continuous_report(self._continuous, values, census, generator) if self._continuous else ([], None)
        )
        quantities = [Quantity("N", total, self._seasons), *self._by_trait((*cohorts, passed) if passed else cohorts)]
        if model.closed:
            return quantities
        occasions = model.calendar.occasions
        arrivals = census.seen.tally(census.seen.arrival, occasions) + census.unseen.tally(
            census.unseen.arrival, occasions
        )
        present = census.seen.present(occasions) + census.unseen.present(occasions)
        if model.marked_share:
            quantities.append(Quantity("passage", model.marked_share.passage(values, arrivals), self._seasons))
        cut_off = [(cohort.arrival == 0) | (cohort.departure == self._season_end) for cohort in cohorts]
        return [
            *quantities,
            *(continuous or [self._means("stay", cohorts, [cohort.stay(self.stay_weights) for cohort in cohorts])]),
            self._means("stay_cut_off", cohorts, cut_off),
            *self._stay_by_group(values, cohorts),
            *self._over_seasons.arrival_days(arrivals),
            Quantity("present", present.flatten(1)[:, self._within], (self._occasions,), headline=False),
            Quantity("arrivals", arrivals.flatten(1)[:, self._within], (self._occasions,), headline=False),
        ]

    def _means(self, name: str, cohorts: tuple[Cohort, Cohort], each: list[Tensor]) -> Quantity:
        """The mean of the unseen is NaN in a draw that has none."""
        sums = [cohort.total(value) for cohort, value in zip(cohorts, each, strict=True)]
        seen, unseen = (cohort.total() for cohort in cohorts)
        means = torch.stack([sums[0] / seen, sums[1] / unseen, (sums[0] + sums[1]) / (seen + unseen)], 2)
        return Quantity(name, means, (*self._seasons, Axis("animals", ("seen", "unseen", "all"))))

    def _stay_by_group(self, values: Values, cohorts: tuple[Cohort, ...]) -> Iterator[Quantity]:
        for trait in self.model.traits:
            if isinstance(trait, CategoricalTrait | LatentGroups) and trait.name == STAYERS:
                timed = [replace(cohort, count=cohort.count * cohort.stay(self.stay_weights)) for cohort in cohorts]
                time, animals = (
                    torch.stack([c.tally(c.traits[STAYERS].long(), len(trait.levels)) for c in some]).sum(0)
                    for some in (timed, cohorts)
                )
                yield trait.by_level("stay", time / animals, values)

    def _by_trait(self, cohorts: tuple[Cohort, ...]) -> list[Quantity]:
        quantities = []
        for trait in self.model.traits:
            if isinstance(trait, CategoricalTrait) and trait.counted:
                seen, *unseen = (
                    cohort.tally(cohort.traits[trait.name].long(), len(trait.levels)) for cohort in cohorts
                )
                levels = Axis(f"{trait.label}_class", tuple(f"{trait.label}={level}" for level in trait.levels))
                quantities.append(Quantity(f"N_by_{trait.label}", sum(unseen, seen), (*self._seasons, levels), "N"))
            elif trait.counted and not trait.variable.latent:
                seen, *unseen = (cohort.total(cohort.traits[trait.name]) for cohort in cohorts)
                axes = (*self._seasons, Axis("sum", ("total",)))
                quantities.append(Quantity(f"{trait.label}_total", sum(unseen, seen), axes, trait.label))
        return quantities
