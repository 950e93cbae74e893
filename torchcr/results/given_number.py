"""Each component's results, given the number of components."""

from dataclasses import replace

import torch

from torchcr.design.quantities import Axis, Quantity

_LEAST_PROBABILITY = 0.01


def given_number(quantities: list[Quantity]) -> list[Quantity]:
    """Ordered slots become rows such as `survival_group_share[1 of 2]`, NaN in the draws with another number.

    Draws are (..., row). Numbers that the posterior all but rules out get no rows.
    """
    numbers = {f"{q.name[:-1]}_level": q for q in quantities if q.name.endswith("_groups")}
    return [_given(q, numbers[q.axes[-1].name]) if q.axes and q.axes[-1].name in numbers else q for q in quantities]


def _given(quantity: Quantity, number: Quantity) -> Quantity:
    *seasons, slots = quantity.axes
    draws = quantity.draws.unflatten(-1, (-1, len(slots.labels)))
    counts = number.draws.expand(draws.shape[:-1]).long()
    labels, columns = [], []
    for row, season in enumerate(seasons[0].labels if seasons else [""]):
        frequency = counts[..., row].flatten().bincount() / counts[..., row].numel()
        for count in (frequency >= _LEAST_PROBABILITY).nonzero()[:, 0].tolist():
            labels += [f"{season}{',' * bool(seasons)}{slot + 1} of {count}" for slot in range(count)]
            columns.append(draws[..., row, :count].where(counts[..., row, None] == count, torch.nan))
    return replace(quantity, draws=torch.cat(columns, -1), axes=(Axis(f"{quantity.name}_at", tuple(labels)),))
