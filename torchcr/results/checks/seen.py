"""Replicates of the animals that get caught, followed from first capture to departure, so a vast N costs nothing."""

from dataclasses import replace

import numpy as np
from scipy.special import expit
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.tables import Tables
from torchcr.model.model import JUST_SEEN, MARKED, UNMARKED
from torchcr.ops.precision import SMALLEST
from torchcr.results.checks.detections import Detections


class SeenAnimals:
    """An animal's place is its index into (study, season, profile, occasion), so it moves on by adding one.

    Its changing covariate starts on a node and then moves freely, with logits interpolated between the nodes.
    The state of a multistate model is always on one.
    """

    def __init__(self, likelihood: Likelihood, values: Values, tables: Tables, rng: np.random.Generator) -> None:
        self._model, self._tables, self._rng = likelihood.model, tables, rng
        self._shape = (*tables.backward.shape[:2], likelihood.profiles.population, tables.backward.shape[3])
        self._nodes, state = likelihood.tabulator.nodes.numpy(), likelihood.model.table_of_state
        logits = {table: self._flat(tables.log_caught[table] - tables.log_missed[table]) for table in set(state)}
        self._just_seen, self._marked = logits[state[JUST_SEEN]], logits[state[MARKED]]
        self._survival = self._flat(tables.rates.log_survival - (tables.leaving + SMALLEST).log())
        unmarked = tables.log_weight[..., None, None].exp() * tables.forward
        if self._model.given_first_capture and (effort := self._model.detection.effort):
            unmarked = unmarked * effort.release_share(tables.rates.covariates)[:, :, :, : self._shape[3]]
        self._first = self._flat(
            unmarked if self._model.given_first_capture else unmarked * tables.log_caught[UNMARKED].exp()
        )
        if chain := self._model.chain:
            matrices = chain.transitions.matrices(values, tables.rates.covariates).by_occasion()
            self._moves = self._flat(matrices.cumsum(5).flatten(4)).reshape(-1, *matrices.shape[4:])
        for covariate in self._model.changing:
            interval = covariate.calendar.by_occasion(covariate.calendar.interval)
            (drift, variance), (from_one, _) = (covariate.step(values, interval * 0 + x, interval) for x in (0, 1))
            offset = covariate.calendar.tensor(likelihood.profiles.offset)[None, :, :, None, None]
            shift = tables.tilts.shift[..., None, None] if tables.tilts else 0.0
            kept, self._offset = from_one - drift, self._flat(offset)
            self._step = np.stack(
                [self._flat(each)[:, 0] for each in (drift + (1 - kept) * shift, kept, variance.sqrt())]
            )

    def among(self, total: np.ndarray) -> Detections:
        """Those caught of `total` animals, (study, season)."""
        first = self._first.reshape(total.size, -1)
        ever_seen = first.sum(1)
        seen = self._rng.binomial(total.ravel().astype(int), ever_seen.clip(max=1))
        return self._followed(self._rng.multinomial(seen, first / ever_seen[:, None].clip(SMALLEST)))

    def released(self, real: Detections) -> Detections:
        """As many are marked on each occasion as in the real study, and in the same states if those are given."""
        marked = real.count(real.is_first)
        if self._model.chain and self._model.chain.conditioned:
            marked = np.stack([real.count(real.is_first & (real.states == state)) for state in self._nodes], 3)
        studies, seasons, profiles, occasions = self._shape
        first = self._first.reshape(*self._shape, -1).swapaxes(2, 3).reshape(studies, seasons, occasions, -1) + SMALLEST
        if marked.ndim == 4:
            first = first.reshape(studies, seasons, occasions, profiles, -1).swapaxes(3, 4)
        counts = self._rng.multinomial(marked, first / first.sum(-1, keepdims=True))
        counts = counts.swapaxes(3, 4) if marked.ndim == 4 else counts
        return self._followed(counts.reshape(studies, seasons, occasions, profiles, -1).swapaxes(2, 3))

    def _followed(self, first_caught: np.ndarray) -> Detections:
        model, rng, (studies, seasons, profiles, occasions) = self._model, self._rng, self._shape
        place, node = np.divmod(np.repeat(np.arange(first_caught.size), first_caught.ravel()), len(self._nodes))
        x, animal, hit = self._nodes[node], np.arange(len(place)), np.ones(len(place), dtype=bool)
        detections, found = np.zeros(len(place), dtype=int), []
        for _ in range(occasions):
            detected = animal[hit]
            found.append((detected, detections[detected], place[hit], x[hit]))
            detections[detected] += 1
            stays = rng.random(len(animal)) < expit(self._at(self._survival, place, x))
            if not stays.any():
                break
            animal, place, x, hit = animal[stays], place[stays], x[stays], hit[stays]
            if model.changing:
                drift, kept, sd = self._step[:, place]
                x = drift + kept * x + sd * rng.standard_normal(len(x))
            elif model.chain:
                x = 1.0 * (self._moves[place, x.astype(int), :-1] <= rng.random((len(x), 1))).sum(1)
            place = place + 1
            logit = self._at(self._marked, place, x)
            if self._just_seen is not self._marked:
                logit = np.where(hit, self._at(self._just_seen, place, x), logit)
            hit = rng.random(len(animal)) < expit(logit)

        animal, rank, place, x = map(np.concatenate, zip(*found, strict=True))
        order = np.empty_like(place)
        order[(detections.cumsum() - detections)[animal] + rank] = np.arange(len(place))
        place, measured = place[order], {each.name: x[order] + self._offset[place[order], 0] for each in model.changing}
        for name, trait in self._tables.traits.items():
            measured[name] = self._flat(trait[..., None, None])[place, 0]
        cohort, occasion = place // (profiles * occasions), place % occasions
        studied = Detections((studies, seasons, occasions), cohort, occasion, rank[order] == 0, place < 0, measured)
        return replace(studied, states=x[order], levels=len(self._nodes)) if model.chain else studied

    def _flat(self, table: Tensor) -> np.ndarray:
        """(place, node or 1)"""
        return table[:, :, : self._shape[2]].expand(*self._shape, -1).numpy().reshape(-1, table.shape[4])

    def _at(self, table: np.ndarray, place: np.ndarray, x: np.ndarray) -> np.ndarray:
        if table.shape[1] == 1:
            return table[place, 0]
        if self._model.chain:
            return table[place, x.astype(int)]
        along = (x - self._nodes[0]) / (self._nodes[1] - self._nodes[0])
        below = along.astype(int).clip(0, len(self._nodes) - 2)
        low = table[place, below]
        return low + (table[place, below + 1] - low) * (along - below)
