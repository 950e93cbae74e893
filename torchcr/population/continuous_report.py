"""What the summary says of a population whose arrivals are in continuous time."""

import torch
from torch import Tensor

from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Values
from torchcr.model.covariates.constant import CategoricalTrait
from torchcr.ops.random import gamma, normal_like
from torchcr.population.continuous_times import ContinuousTimes, Moments
from torchcr.population.population import AnimalRows, Population

_LONGEST_LISTED = 7


def continuous_report(
    times: ContinuousTimes, values: Values, population: Population, generator: torch.Generator
) -> tuple[list[Quantity], AnimalRows]:
    """Its rows, and the animals present on no occasion.

    A sum of the animals' times is drawn with its exact mean and variance, from a gamma law for stays and a normal
    for arrivals, so that the cost does not grow with N.
    """
    seasons, seen = times.model.calendar.season_axes, population.seen
    each, (unseen_stays, passed) = times.seen(values, seen), times.unseen(values, population, generator)
    stays = [_positive(total, generator) for total in (each["stay"].total(seen.count), unseen_stays)]
    available, unseen = seen.total() + population.unseen.total(), population.unseen.total() + population.never_present
    stay = torch.stack([stays[0] / seen.total(), stays[1] / unseen, sum(stays) / (seen.total() + unseen)], 2)
    quantities = [
        Quantity("N_available", available, seasons),
        Quantity("stay", stay, (*seasons, Axis("animals", ("seen", "unseen", "all")))),
        _occasions_present(population, seasons),
    ]
    for trait in times.model.traits:
        if isinstance(trait, CategoricalTrait) and trait.counted:
            quantities += _compared(trait, seen, each, seasons, generator)
    return quantities, passed


def _occasions_present(population: Population, seasons: tuple[Axis, ...]) -> Quantity:
    """The paper's Table 1: shares of the seen and of the unseen by d − b, the occasions that they were there for."""
    seen, unseen = (
        animal_rows.tally(
            (animal_rows.departure - animal_rows.arrival + 1).clamp(0, _LONGEST_LISTED), _LONGEST_LISTED + 1
        )
        for animal_rows in (population.seen, population.unseen)
    )
    unseen[..., 0] += population.never_present
    counts = torch.stack(torch.broadcast_tensors(seen, unseen), 2)
    lengths = Axis("occasions", (*map(str, range(_LONGEST_LISTED)), f"{_LONGEST_LISTED}+"))
    axes = (*seasons, Axis("whether_seen", ("seen", "unseen")), lengths)
    return Quantity("occasions_present", counts / counts.sum(3, keepdim=True), axes, headline=False, monitored=False)


def _compared(
    trait: CategoricalTrait,
    seen: AnimalRows,
    each: dict[str, Moments],
    seasons: tuple[Axis, ...],
    generator: torch.Generator,
) -> list[Quantity]:
    """Means over the animals seen in each group, and how far each later group's is from the first's."""
    codes = torch.arange(len(trait.levels), device=seen.count.device)[:, None, None, None]
    members = seen.count * (seen.traits[trait.name] == codes)
    arrival = each["arrival"].total(members)
    totals = {
        "arrival_time": arrival.mean + arrival.variance.sqrt() * normal_like(arrival.mean, generator),
        "there_at_start": (members * (seen.arrival == 0)).sum(3),
        "stay": _positive(each["stay"].total(members), generator),
    }
    names = tuple(f"{trait.label}={level}" for level in trait.levels)
    groups = (*seasons, Axis(f"{trait.label}_class", names))
    contrasts = (*seasons, Axis(f"{trait.label}_contrast", tuple(f"{name} - {trait.levels[0]}" for name in names[1:])))
    quantities = []
    for name, total in totals.items():
        mean = (total / members.sum(3)).movedim(0, 2)
        quantities.append(Quantity(f"{name}_by_{trait.label}", mean, groups, f"seen_{name}"))
        if len(names) > 1:
            difference = mean[..., 1:] - mean[..., :1]
            quantities.append(Quantity(f"{name}_difference_by_{trait.label}", difference, contrasts, f"seen_{name}"))
    return quantities


def _positive(total: Moments, generator: torch.Generator) -> Tensor:
    scale = total.variance / total.mean
    return torch.where(
        scale > 0, gamma((total.mean / scale).nan_to_num(1.0, 1.0).clamp(min=0), generator) * scale, total.mean
    )
