"""A multistate model's stays and states, as the rows of a population."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.tables import Tables
from torchcr.population.padded_histories import PaddedHistories
from torchcr.population.population import AnimalRows
from torchcr.population.states.releases import Releases
from torchcr.population.states.seen import SeenSampler
from torchcr.population.states.steps import Steps
from torchcr.population.states.unseen import UnseenStates, draw_unseen


class Unseen(NamedTuple):
    total: Tensor  # (chain, season[, stratum])
    ending: Tensor  # the chance of being missed and leaving, for each of the population's profiles
    traits: dict[str, Tensor]  # (profile,)


class StateSampler:
    def __init__(self, likelihood: Likelihood, padded: PaddedHistories) -> None:
        model = self._model = likelihood.model
        self._likelihood, self._real = likelihood, padded.real[0]
        self._animals, self._season = (
            model.calendar.tensor(padded.animals),
            model.calendar.tensor(model.histories.season),
        )
        self._everyone = np.arange(model.histories.size)
        # Without N there are no numbers by state to report, and only the departures are needed.
        self._seen = SeenSampler(likelihood, self._everyone, whole=not model.given_first_capture)
        self._releases = Releases(likelihood)
        size = len(likelihood.tabulator.nodes)
        self.numbers_per_chain = self._seen.numbers_per_chain
        self.numbers_per_chain += 8 * model.calendar.within.size * likelihood.profiles.size * size**2

    def __call__(
        self,
        tables: Tables,
        option: Tensor,
        traits: dict[str, Tensor],
        unseen: Unseen | None,
        generator: torch.Generator,
        paths: bool,
    ) -> tuple[AnimalRows, AnimalRows | None]:
        """The seen, with their `paths` if asked, and the unseen. Where there is an N, both have numbers `by_state`."""
        steps, sampler = Steps(self._model, tables), self._with_paths if paths else self._seen
        if self._releases.suits and not paths:
            return self._releases(steps, generator), None
        arrival, departure, states = sampler(steps, option[:, self._real], generator)
        seen = AnimalRows(
            self._real.double()[None],
            self._padded(arrival),
            self._padded(departure),
            traits,
            self._by_state(steps, states) if unseen and states is not None else None,
            self._padded(states) if paths and states is not None else None,
        )
        if unseen is None:
            return seen, None
        return seen, _as_rows(steps, draw_unseen(steps, unseen.ending, unseen.total, generator), unseen.traits)

    @cached_property
    def _with_paths(self) -> SeenSampler:
        return SeenSampler(self._likelihood, self._everyone, whole=True)

    def _padded(self, by_animal: Tensor) -> Tensor:
        return by_animal[:, None] if len(self._animals) == 1 else by_animal[:, self._animals]

    def _by_state(self, steps: Steps, states: Tensor) -> Tensor:
        (chains, seasons, _, occasions, size), device = steps.shape, states.device
        cohort = torch.arange(chains, device=device)[:, None] * seasons + self._season
        place = states.int().add_((cohort * occasions * (size + 1)).int()[..., None])  # int64 is four times as slow
        place += torch.arange(occasions, dtype=torch.int32, device=device) * (size + 1) + 1
        counts = torch.bincount(place.flatten(), minlength=chains * seasons * occasions * (size + 1))
        return counts.view(chains, seasons, occasions, -1)[..., 1:].double()


def _as_rows(steps: Steps, groups: UnseenStates, traits: dict[str, Tensor]) -> AnimalRows:
    """Each chain and season's groups side by side, padded with counts of zero."""
    chains, seasons, profiles, occasions, _ = steps.shape
    cohort, order = (groups.cell // (profiles * occasions)).sort(stable=True)
    sizes = torch.bincount(cohort, minlength=chains * seasons)
    place = torch.arange(len(cohort), device=cohort.device) - (sizes.cumsum(0) - sizes)[cohort]

    def laid_out(by_group: Tensor) -> Tensor:
        rows = by_group.new_zeros(chains * seasons, max(1, int(sizes.max())))
        return rows.index_put_((cohort, place), by_group[order]).unflatten(0, (chains, seasons))

    profile = laid_out(groups.cell // occasions % profiles)
    return AnimalRows(
        laid_out(groups.size),
        laid_out(groups.cell % occasions),
        laid_out(groups.departure),
        {name: column[profile] for name, column in traits.items()},
        groups.present,
    )
