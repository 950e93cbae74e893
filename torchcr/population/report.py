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
from torchcr.population.population import AnimalRows, Population


class PopulationReport:
    def __init__(self, model: Model) -> None:
        calendar = model.calendar
        self.model, self._seasons, self._occasions = model, calendar.season_axes, calendar.occasion_axis
        self._within = calendar.tensor(calendar.within.ravel().nonzero()[0])
        self.stay_weights = calendar.tensor(calendar.stay_weights)[None]
        self._season_end = calendar.tensor(calendar.lengths - 1)[None, :, None]
        self._over_seasons = OverSeasons(calendar)
        self._continuous = ContinuousTimes.of(model)

    def __call__(self, values: Values, population: Population, generator: torch.Generator) -> list[Quantity]:
        if self.model.conditional:
            population = with_unseen(self.model, values, population, generator)
        quantities = self._of_each_season(values, population, generator)
        return [*quantities, *self._over_seasons.trends(quantities)]

    def _of_each_season(self, values: Values, population: Population, generator: torch.Generator) -> list[Quantity]:
        model, every_rows = self.model, (population.seen, population.unseen)
        if model.given_first_capture:
            stay = population.seen.total(population.seen.stay(self.stay_weights)) / population.seen.total()
            return [
                Quantity("stay", stay, (*self._seasons, Axis("animals", ("seen",)))),
                *self._stay_by_group(values, every_rows[:1]),
            ]
        total = population.seen.total() + population.unseen.total() + population.never_present
        continuous, passed = (
            continuous_report(self._continuous, values, population, generator) if self._continuous else ([], None)
        )
        quantities = [
            Quantity("N", total, self._seasons),
            *(self._between_seasons(total, population) if model.between else ()),
            *self._by_trait((*every_rows, passed) if passed else every_rows),
            *self._by_state(population),
        ]
        if model.closed:
            return quantities
        occasions = model.calendar.occasions
        arrivals = population.seen.tally(population.seen.arrival, occasions) + population.unseen.tally(
            population.unseen.arrival, occasions
        )
        present = population.seen.present(occasions) + population.unseen.present(occasions)
        if model.marked_share:
            quantities.append(Quantity("passage", model.marked_share.passage(values, arrivals), self._seasons))
        cut_off = [
            (animal_rows.arrival == 0) | (animal_rows.departure == self._season_end) for animal_rows in every_rows
        ]
        return [
            *quantities,
            *(
                continuous
                or [
                    self._means("stay", every_rows, [animal_rows.stay(self.stay_weights) for animal_rows in every_rows])
                ]
            ),
            self._means("stay_cut_off", every_rows, cut_off),
            *self._stay_by_group(values, every_rows),
            *self._over_seasons.arrival_days(arrivals),
            Quantity("present", present.flatten(1)[:, self._within], (self._occasions,), headline=False),
            Quantity("arrivals", arrivals.flatten(1)[:, self._within], (self._occasions,), headline=False),
        ]

    def _between_seasons(self, attending: Tensor, population: Population) -> Iterator[Quantity]:
        if population.absent is not None and population.recruits is not None:
            yield Quantity("N_total", population.recruits.sum(1))
            yield Quantity("alive", attending + population.absent, self._seasons)
            yield Quantity("recruits", population.recruits, self._seasons)
        growth = attending[:, 1:] / attending[:, :-1]
        intervals = Axis("season_before", self._seasons[0].labels[:-1])
        yield Quantity("growth", growth.where(growth.isfinite(), torch.nan), (intervals,))

    def _means(self, name: str, every_rows: tuple[AnimalRows, AnimalRows], each: list[Tensor]) -> Quantity:
        """The mean of the unseen is NaN in a draw that has none."""
        sums = [animal_rows.total(value) for animal_rows, value in zip(every_rows, each, strict=True)]
        seen, unseen = (animal_rows.total() for animal_rows in every_rows)
        means = torch.stack([sums[0] / seen, sums[1] / unseen, (sums[0] + sums[1]) / (seen + unseen)], 2)
        return Quantity(name, means, (*self._seasons, Axis("animals", ("seen", "unseen", "all"))))

    def _by_state(self, population: Population) -> Iterator[Quantity]:
        chain, seen, unseen = self.model.chain, population.seen.by_state, population.unseen.by_state
        if chain and len(chain.levels) > 1 and seen is not None and unseen is not None:
            states = Axis(f"{chain.label}_class", tuple(f"{chain.label}={level}" for level in chain.levels))
            present = (seen + unseen).flatten(1, 2)[:, self._within]
            yield Quantity(f"present_by_{chain.label}", present, (self._occasions, states), "present", headline=False)

    def _stay_by_group(self, values: Values, every_rows: tuple[AnimalRows, ...]) -> Iterator[Quantity]:
        for trait in self.model.traits:
            if isinstance(trait, CategoricalTrait | LatentGroups) and trait.name == STAYERS:
                timed = [
                    replace(animal_rows, count=animal_rows.count * animal_rows.stay(self.stay_weights))
                    for animal_rows in every_rows
                ]
                time, animals = (
                    torch.stack([c.tally(c.traits[STAYERS].long(), len(trait.levels)) for c in some]).sum(0)
                    for some in (timed, every_rows)
                )
                yield trait.by_level("stay", time / animals, values)

    def _by_trait(self, every_rows: tuple[AnimalRows, ...]) -> list[Quantity]:
        quantities = []
        for trait in self.model.traits:
            if isinstance(trait, CategoricalTrait) and trait.counted:
                seen, *unseen = (
                    animal_rows.tally(animal_rows.traits[trait.name].long(), len(trait.levels))
                    for animal_rows in every_rows
                )
                levels = Axis(f"{trait.label}_class", tuple(f"{trait.label}={level}" for level in trait.levels))
                quantities.append(Quantity(f"N_by_{trait.label}", sum(unseen, seen), (*self._seasons, levels), "N"))
            elif trait.counted and not trait.variable.latent:
                seen, *unseen = (animal_rows.total(animal_rows.traits[trait.name]) for animal_rows in every_rows)
                axes = (*self._seasons, Axis("sum", ("total",)))
                quantities.append(Quantity(f"{trait.label}_total", sum(unseen, seen), axes, trait.label))
        return quantities
