"""Checks on the seasons in which the animals of a robust design were seen, whatever happened within them."""

from dataclasses import replace

import numpy as np

from torchcr.data.captures import Kind
from torchcr.design.sites import Values
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.linked.seasons import LinkedSeasons, chain_tables
from torchcr.results.checks.detections import Detections
from torchcr.results.checks.states import M_ARRAY, MEMORY
from torchcr.results.checks.statistics import history_statistics

BETWEEN = " between seasons"
_MOST_ANIMALS = 5000


class Returns:
    """The real animals are released again in their first seasons, and their returns are replicated.

    What is unknown of an animal, such as its latent group, is drawn given its record.
    """

    def __init__(self, likelihood: Likelihood, rng: np.random.Generator) -> None:
        model, seasons = likelihood.model, likelihood.seasons
        assert isinstance(seasons, LinkedSeasons) and model.between is not None
        self._likelihood, self._seasons, self._rng = likelihood, seasons, rng
        links, chain, legs = model.between.links, model.between.chain, seasons.animals.legs
        self._first_state = legs.end_state[legs.start < 0]  # of each option
        histories, self._sampled = links.histories, links.calendar.kinds != Kind.NONE
        kept = rng.random(histories.size) < _MOST_ANIMALS / histories.size
        self._real = Detections.of(histories, links.calendar, chain, {}).select(kept[histories.animal])
        self._first, self._pattern = histories.first[kept], seasons.animals.pattern[kept]

    def observed(self) -> dict[str, np.ndarray]:
        return self._statistics(self._real)

    def replicated(self, values: Values) -> dict[str, np.ndarray]:
        likelihood, animals, classes, rng = (
            self._likelihood,
            self._seasons.animals,
            self._likelihood.profiles.classes,
            self._rng,
        )
        assert classes is not None
        tables = likelihood.tabulator(values)
        chances = likelihood.life_log_weights(values, tables).softmax(2).numpy()[:, self._pattern]
        slot = _chosen(chances, rng).clip(max=animals.option_count[self._pattern] - 1)
        option = animals.first_option[self._pattern] + slot
        kind = classes.nearest_row[animals.option_value[option]] * classes.origins + animals.option_origin[option]

        between, draw = chain_tables(tables), np.arange(len(kind))[:, None]
        moving, missed = between.rates.moving.numpy(), between.missed[1].numpy()
        living, seasons = moving.shape[-1], missed.shape[2]
        state, seen_in = np.full(kind.shape, living), np.full((*kind.shape, seasons), -1)
        observable = missed.shape[3]
        for season in range(seasons):
            if season:
                step = moving[draw, kind, season - 1, state.clip(max=living - 1)]
                state = np.where(state < living, _chosen(step, rng), living)
            state = np.where(self._first == season, self._first_state[option], state)
            is_caught = rng.random(kind.shape) >= missed[draw, kind, season, state.clip(max=observable - 1)]
            seen_in[..., season] = np.where((state < observable) & (is_caught | (self._first == season)), state, -1)
        animal, occasion = np.divmod(np.flatnonzero(seen_in >= 0), seasons)
        is_first = np.diff(animal, prepend=-1) != 0
        replicate = Detections((len(kind), 1, seasons), animal // kind.shape[1], occasion, is_first, animal < 0, {})
        if self._real.levels:
            replicate = replace(replicate, states=seen_in[seen_in >= 0] * 1.0, levels=self._real.levels)
        return self._statistics(replicate.handled_like(self._real, rng))

    def _statistics(self, detections: Detections) -> dict[str, np.ndarray]:
        names = ["m-array", *["transients", "step of transients"] * int(self._sampled.sum() > 2)]
        names += ["trap response", "step of trap response"] * int(self._sampled.sum() > 3)
        statistics = history_statistics(detections, self._sampled)
        by_state = {name: statistics[name] for name in (M_ARRAY, MEMORY) if name in statistics}
        return {name.replace("trap response", "absence") + BETWEEN: statistics[name] for name in names} | by_state


def _chosen(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An index into the last axis, or its length with the chance that is left over."""
    return (chances.cumsum(-1) < rng.random((*chances.shape[:-1], 1))).sum(-1)
