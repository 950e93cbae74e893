"""The Markov chain of a multistate model: where animals start, and how they move."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchcr.data.wording import counted, quote
from torchcr.design.formulas.predictor import Covariates
from torchcr.design.formulas.variables import Variable
from torchcr.design.quantities import Axis, Quantity
from torchcr.design.sites import Site, Values
from torchcr.errors import InputError
from torchcr.model.covariates.covariate_models import MarkovChain
from torchcr.model.families import CormackJollySeber, Family, JollySeber
from torchcr.model.part import Part, Study
from torchcr.model.states.records import StateRecords
from torchcr.model.states.transitions import Transitions
from torchcr.ops.random import categorical


class StateChain(Part):
    """An animal enters in a state, survives according to the one that it leaves, moves, and is detected in the next.

    The states on entry have Dirichlet shares. In a Jolly–Seber model those who arrive after the first occasion have
    shares of their own, unless the arrival formula uses the state. A Cormack–Jolly–Seber model is `conditioned` on the
    state at first capture if that is always recorded, and if the family `conditions`.
    """

    def __init__(
        self,
        records: StateRecords,
        model: MarkovChain,
        variables: Mapping[str, Variable],
        spec: Family,
        study: Study,
        conditions: bool,
    ) -> None:
        super().__init__()
        calendar, histories = study.calendar, study.histories
        self.records, self.name, self.label, self.levels = (
            records,
            records.name,
            records.name.strip("`"),
            records.levels,
        )
        self.recorded, self.calendar = records.recorded, calendar
        self.transitions = Transitions(records, model, variables, study)
        self.notes = [*records.notes]
        if study.links:
            self.notes.append(f"'{self.label}' starts afresh in each season, whatever it was for that animal before.")
        self._refuse_impossible_moves(study)

        first = self.recorded[histories.first_detection]
        from_marking, is_open = isinstance(spec, CormackJollySeber), isinstance(spec, JollySeber)
        self.conditioned = conditions and from_marking and not np.isnan(first).any()
        # An animal that arrived unobservable could not be told from one that arrived later.
        size = records.observable if from_marking or is_open else len(self.levels)
        counts = np.bincount(first[~np.isnan(first)].astype(int), minlength=size) + 1.0
        self._usual = calendar.tensor(counts / counts.sum())[None, None]
        self._axes = calendar.season_axes if model.by_season or calendar.separate else ()
        self._is_first = calendar.by_occasion(np.arange(calendar.occasions)[None] == 0)
        arrival = spec.formulas().get("arrival")
        self.times_arrival = bool(arrival and any(factor.variable == self.name for factor in arrival.factors))
        if size > 1 and not self.conditioned:
            self._add_shares(f"{self.label}_share", study)
            if is_open and not self.times_arrival:
                self._add_shares(f"{self.label}_arrival_share", study)
        if from_marking and self.sites and conditions:
            self.notes.append(
                f"Some first captures have no '{self.label}', so its shares among the animals marked are estimated."
            )

    def shares(self, values: Values) -> Tensor:
        """Of the states on entry, broadcasting over (chain, season, animal, occasion, state)."""
        first, *later = [values[site.name][:, :, None, None] for site in self.sites] or [self._usual[:, :, None, None]]
        shares = torch.where(self._is_first, first, later[0]) if later else first
        return torch.nn.functional.pad(shares, (0, len(self.levels) - shares.shape[-1]))

    def draw_entry(self, values: Values, arrival: Tensor, generator: torch.Generator) -> Tensor:
        """The states of animals that enter on these occasions, (chain, season, animal)."""
        shares = self.shares(values)[:, :, 0].expand(*arrival.shape[:2], self.calendar.occasions, -1)
        return categorical(shares.take_along_dim(arrival[..., None], 2).log(), generator)

    def draw(
        self, values: Values, covariates: Covariates, arrival: Tensor, entry: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Paths from each animal's arrival and its state then: (chain, season, animal, occasion)."""
        matrices, path = self.transitions.matrices(values, covariates), [entry]
        for t in range(1, self.calendar.occasions):
            kind = matrices.kind[:, min(t, matrices.kind.shape[1]) - 1]
            matrix = matrices.distinct.take_along_dim(kind.view(1, -1, 1, 1, 1, 1), 3)[:, :, :, 0]
            row = matrix.take_along_dim(path[-1][..., None, None], 3)[:, :, :, 0]
            path.append(torch.where(arrival < t, categorical(row.log(), generator), entry))
        return torch.stack(path, -1).double()

    def report(self, values: Values) -> list[Quantity]:
        levels = Axis(f"{self.label}_on_entry", self.levels[: self._usual.shape[2]])
        return [Quantity(site.name, values[site.name], (*self._axes, levels)) for site in self.sites]

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        """Shares that are not named are those of the first occasion, or else those of the first captures."""
        values, shares = {}, self._usual
        for site in self.sites:
            general = [f"{site.name}[{level}]" for level in self.levels[: shares.shape[2]]] * len(site.start)
            names = [own if own in named else each for own, each in zip(site.labels, general, strict=True)]
            if any(name in named for name in names):
                shares = self.calendar.tensor([float(named[name]) for name in names]).view(1, *site.start.shape)
                shares = shares / shares.sum(2, keepdim=True)
            values[site.name] = shares.expand(1, *site.start.shape)
        return values

    def _add_shares(self, name: str, study: Study) -> None:
        prefixes, size = [f"{label}," for axis in self._axes for label in axis.labels] or [""], self._usual.shape[2]
        labels = tuple(f"{name}[{prefix}{level}]" for prefix in prefixes for level in self.levels[:size])
        prior = study.priors.get(name, dist.Dirichlet(self.calendar.tensor(np.ones(size))))
        seasons = tuple(np.repeat(range(len(prefixes)), size - 1)) if self._axes else None
        self.sites.append(Site(name, labels, self._usual[0].repeat(len(prefixes), 1), prior, seasons=seasons))

    def _refuse_impossible_moves(self, study: Study) -> None:
        histories, possible = study.histories, self.transitions.moves.possible
        known = np.flatnonzero(~np.isnan(self.recorded))
        pairs = np.diff(histories.animal[known]) == 0
        before, after = known[:-1][pairs], known[1:][pairs]
        if possible.all() or not len(before):
            return
        steps = histories.occasion[after] - histories.occasion[before]
        if self.transitions.continuous:  # any number of moves fits in an interval
            steps = np.full_like(steps, len(possible))
        reached = [np.eye(len(possible), dtype=bool)]
        for _ in range(steps.max()):
            reached.append(reached[-1] @ possible)
        origin, destination = (self.recorded[end].astype(int) for end in (before, after))
        if (faulty := ~np.array(reached)[steps, origin, destination]).any():
            k, seasons = faulty.argmax(), study.calendar.data.seasons
            animal = histories.animal[after[k]]
            when = seasons[histories.season[animal]].name_occasion(histories.occasion[after[k]])
            raise InputError(
                f"Animal {quote(np.concatenate([season.ids for season in seasons])[animal])} went from "
                f"{quote(self.levels[origin[k]])} to {quote(self.levels[destination[k]])} by {when}, which the fixed "
                f"moves rule out ({counted(int(faulty.sum()), 'such move')}). Correct the records, or do not fix that."
            )
