"""One drawn population: who was there, and from when to when."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcr.ops.trees import map_tensors


class Alike(NamedTuple):
    """Where the animals seen are drawn as counts: each one's group, (season, animal), and the rows that a group has."""

    group: Tensor
    rows: int


@dataclass(frozen=True)
class AnimalRows:
    """Rows of like animals. Every tensor broadcasts over (chain, season, row); a padding row has count zero."""

    count: Tensor
    arrival: Tensor  # the first occasion present
    departure: Tensor  # the last occasion present
    traits: dict[str, Tensor] = field(default_factory=dict)
    by_state: Tensor | None = (
        None  # in a multistate model with N, the numbers present: (chain, season, occasion, state)
    )
    states: Tensor | None = None  # where they were asked for: (chain, season, row, occasion), -1 outside the stay
    alike: Alike | None = None

    def by_animal(self, each: Tensor) -> Tensor:
        """A value of each row of the seen as one of each animal, which has the mean of its group if it is in one."""
        if self.alike is None:
            return each
        total, size = (x.unflatten(2, (-1, self.alike.rows)).sum(3) for x in (self.count * each, self.count))
        return (total / size.clamp(min=1)).mean(0).gather(1, self.alike.group)[None]

    def tally(self, occasion: Tensor, occasions: int) -> Tensor:
        """The number of animals with each value of `occasion`, (chain, season, occasion)."""
        count, occasion = torch.broadcast_tensors(self.count, occasion)
        return count.new_zeros(*count.shape[:2], occasions).scatter_add_(2, occasion, count)

    def present(self, occasions: int) -> Tensor:
        """(chain, season, occasion)"""
        leaving = self.tally(self.departure, occasions)
        return (self.tally(self.arrival, occasions).cumsum(2) - leaving.cumsum(2) + leaving).clamp(min=0)

    def stay(self, weights: Tensor) -> Tensor:
        """Each row's stay, given the time that each occasion counts for, (1, season, occasion)."""
        through = weights.cumsum(2)
        return through.take_along_dim(self.departure, 2) - (through - weights).take_along_dim(self.arrival, 2)

    def total(self, each: Tensor | float = 1.0) -> Tensor:
        """The sum over the animals, (chain, season)."""
        return (self.count * each).sum(2)


@dataclass(frozen=True)
class Population:
    """The rows of `seen` are each season's animals, in the data's order, unless they are `alike`."""

    seen: AnimalRows
    unseen: AnimalRows
    never_present: Tensor  # (chain, season): came and went between occasions, or outside the study
    absent: Tensor | None = None  # (chain, season), in a robust design: alive, and not attending
    recruits: Tensor | None = None

    @classmethod
    def of_seen_alone(cls, seen: AnimalRows, chains: int) -> "Population":
        nobody = seen.count.new_zeros(chains, seen.count.shape[1], 1)
        return cls(seen, AnimalRows(nobody, nobody.long(), nobody.long()), nobody[..., 0])

    def of_chains(self, chains: slice) -> "Population":
        def taken(record: "AnimalRows | Population") -> dict:
            members = {name: member for name, member in vars(record).items() if name != "alike"}
            return map_tensors(lambda x: x[chains] if len(x) > 1 else x, members)

        seen, unseen = (replace(rows, **taken(rows)) for rows in (self.seen, self.unseen))
        return replace(Population(**taken(self)), seen=seen, unseen=unseen)
