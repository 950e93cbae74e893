"""The departures of many marked animals, drawn as counts where they were last released alike."""

import numpy as np
import torch

from torchcr.design.histories import by_season
from torchcr.likelihood.likelihood import Likelihood
from torchcr.model.model import Model
from torchcr.ops.random import multinomial_counts
from torchcr.population.population import Alike, AnimalRows
from torchcr.population.states.steps import Steps

_ANIMALS_PER_ROW = 4  # that cost as much to draw one by one


def animals_to_draw(model: Model) -> int:
    """Those seen, or as many as would cost the same where they are drawn as counts."""
    chain, size = model.chain, model.histories.size
    if not (chain and model.given_first_capture) or model.traits or np.isnan(chain.recorded).any():
        return size
    groups = model.calendar.within.size * model.calendar.occasions // 2 * len(chain.levels)
    return min(size, groups * model.calendar.occasions * _ANIMALS_PER_ROW)


class Releases:
    """Given first capture, animals with the same covariates, first and last occasion and last state are exchangeable.

    Each such group has a row for each number of occasions that it may stay on. `suits` is false where that would save
    nothing, or where some of those values are unknown.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        model, profiles, histories = likelihood.model, likelihood.profiles, likelihood.model.histories
        assert model.chain is not None
        tensor, occasions = model.calendar.tensor, model.calendar.occasions
        state = model.chain.recorded[histories.last_detection]
        self.suits = model.given_first_capture and not (len(likelihood.uncertain) or np.isnan(state).any())
        self.suits &= profiles.option_profile.shape[1] == 1
        if not self.suits:
            return
        profile, state = profiles.option_profile[profiles.pattern, 0], state.astype(np.int64)
        row = ((histories.season * profiles.size + profile) * occasions + histories.last) * len(model.chain.levels)
        keys = ((row + state) * occasions + histories.first) * 2 + histories.lost
        _, example, group, size = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        groups = by_season(np.arange(len(example)), histories.season[example], model.calendar.seasons)
        self.suits = groups.size * occasions * _ANIMALS_PER_ROW < histories.size
        animal = example[groups]
        self._row, self._state = tensor(row[animal]), tensor(np.eye(len(model.chain.levels))[state[animal]])
        self._size, self._released = tensor(size[groups] * (groups >= 0) * 1.0), tensor(~histories.lost[animal])
        departure = np.minimum(histories.last[animal, None] + np.arange(occasions), occasions - 1)
        self._departure = tensor(departure).flatten(1)[None]
        self._arrival = tensor(histories.first[animal].repeat(occasions, 1))[None]
        pattern = profiles.pattern[animal].repeat(occasions, 1)
        self._traits = {name: tensor(x[pattern])[None] for name, x in profiles.option_traits.items()}
        own_group = group - groups[histories.season, 0]
        self._alike = Alike(tensor(by_season(own_group, histories.season, len(groups)).clip(0)), occasions)

    def __call__(self, steps: Steps, generator: torch.Generator) -> AnimalRows:
        size, device = steps.states, self._row.device
        chain = torch.arange(steps.shape[0], device=device)[:, None, None]
        cell = self._row // size + chain * steps.shape[1:4].numel()
        staying, mass = [torch.ones_like(cell, dtype=self._size.dtype)], self._state * self._released[..., None]
        for lag in range(steps.occasions - 1):
            table = (steps.later if lag else steps.after_detection).view(-1, size, size)
            mass = (mass[..., None, :] @ table[(cell + lag).clamp(max=len(table) - 1)])[..., 0, :]
            staying.append(mass.sum(-1))
        at_least = torch.stack([*staying, torch.zeros_like(staying[0])], -1)
        counts = multinomial_counts(self._size, (-at_least.diff()).clamp(min=0), generator).flatten(2)
        return AnimalRows(counts, self._arrival, self._departure, self._traits, alike=self._alike)
