"""The chance that each animal seen was in each state on each occasion."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch

from torchcr.errors import InputError
from torchcr.inference.memory import batch_size, in_batches
from torchcr.population.states.seen import SeenSampler
from torchcr.population.states.steps import Steps
from torchcr.results.record import FitData
from torchcr.results.states.moves import chain_of

_FEWEST_DRAWS, _MOST_DRAWS, _CELLS_IN_ALL = 200, 1000, 20_000_000
_CHANCES: WeakKeyDictionary[FitData, np.ndarray] = WeakKeyDictionary()


def state_table(fit: FitData) -> pd.DataFrame:
    """A row for each animal and occasion; in a Cormack–Jolly–Seber model, from its first capture on."""
    chain, model = chain_of(fit), fit.built
    if model.chain is None:
        raise InputError(f"'{chain.label}' moves between seasons, and animals() has its chances in each of them.")
    histories, seasons = model.histories, model.data.seasons
    shown = model.calendar.within[histories.season]
    if model.given_first_capture:
        shown &= np.arange(model.calendar.occasions) >= histories.first[:, None]
    animal, occasion = np.nonzero(shown)
    season, offset = histories.season[animal], model.calendar.lengths.cumsum() - model.calendar.lengths
    chances = _chances(fit)[fit.collapsed.likelihood.profiles.pattern[animal], occasion]
    labels = np.array([each.label for each in seasons], dtype=object)
    occasions = np.array([label for each in seasons for label in each.occasions], dtype=object)
    columns = {"season": labels[season]} if model.calendar.season_axes else {}
    columns |= {
        "id": np.concatenate([each.ids for each in seasons])[animal],
        "occasion": occasions[offset[season] + occasion],
        "detected": histories.detection(animal, occasion) >= 0,
        "P(absent)": chances[:, 0],
    }
    return pd.DataFrame(
        columns | {f"P({chain.label}={level})": chances[:, 1 + k] for k, level in enumerate(chain.levels)}
    )


def time_in_states(fit: FitData) -> dict[str, np.ndarray]:
    """For each state, the share of each animal's occasions present that it spent there, (n,)."""
    chain, occasions = chain_of(fit), _chances(fit)[..., 1:].sum(1)
    shares = (occasions / occasions.sum(1, keepdims=True))[fit.collapsed.likelihood.profiles.pattern]
    return {f"P({chain.label}={level})": shares[:, k] for k, level in enumerate(chain.levels)}


def _chances(fit: FitData) -> np.ndarray:
    """(pattern, occasion, absent or state), from a path for each of some posterior draws. Like animals share theirs."""
    if fit not in _CHANCES:
        likelihood, population = fit.collapsed.likelihood, fit.collapsed.population_sampler
        example, generator = likelihood.profiles.example, torch.Generator("cpu").manual_seed(0)
        shape = (len(example), fit.built.calendar.occasions, len(chain_of(fit).levels) + 1)
        draws = int(np.clip(_CELLS_IN_ALL / (shape[0] * shape[1]), _FEWEST_DRAWS, _MOST_DRAWS))
        sampler, real = SeenSampler(likelihood, example, whole=True), population.padded.real[0]
        counts = torch.zeros(int(np.prod(shape)), dtype=torch.int64, device="cpu")
        place = torch.arange(1, len(counts), shape[2], device="cpu").view(shape[:2])
        numbers = sampler.numbers_per_chain + population.numbers_per_chain * len(example) // fit.built.histories.size
        with torch.no_grad():
            for values in in_batches(fit.thinned(draws), batch_size(4 * (numbers + likelihood.numbers_per_chain))):
                tables = likelihood.tabulator(values)
                option = population.draw_traits(values, tables, generator)[0][:, real][:, torch.from_numpy(example)]
                states = sampler(Steps(fit.built, tables), option, generator).states
                assert states is not None
                counts += torch.bincount((place + states).flatten(), minlength=len(counts))
        _CHANCES[fit] = counts.view(shape).numpy() / draws
    return _CHANCES[fit]
