"""The classes of animal that the chain between seasons tells apart, and the profiles that make up each."""

import math

import numpy as np

from torchcr.likelihood.quadrature import distinct_coordinates
from torchcr.model.detection import MARKED_EARLIER
from torchcr.model.model import Model


class LinkedClasses:
    """A profile's traits are lifelong, derived (age classes, an earlier mark, a state) or drawn afresh in each season.

    `coordinates` has every combination, so that profile = (lifelong × `derived` + d) × `seasonal` + u, and its *class*
    is profile // `seasonal`. Of the `lifelong` rows, the first `quadrature` are the nodes over all recruits, and the
    rest are read by measured animals. An *origin* is an age class on recruitment with a season of recruitment, where
    those matter, and a *kind* is lifelong × `origins` + origin.

    A *value* is what an animal's lifelong traits are exactly. It is interpolated from the rows `value_rows` with
    `value_weights`, and the first `quadrature` values are the rows themselves.
    """

    def __init__(
        self, model: Model, population: np.ndarray, options: np.ndarray, corners: np.ndarray, weight: np.ndarray
    ) -> None:
        """The coordinates are (profile, trait), (option, trait) and (option, corner, trait)."""
        between, seasons = model.between, model.calendar.seasons
        assert between is not None
        names = np.array([trait.name for trait in model.traits], dtype=object)
        is_lifelong, is_linked = np.isin(names, between.lifelong), np.isin(names, between.linked)
        masks = is_lifelong, is_linked & ~is_lifelong, ~is_linked
        nodes, derived, seasonal = (_rows(population[:, mask]) for mask in masks)
        lifelong, rows = distinct_coordinates(nodes, corners[:, :, is_lifelong])
        self.quadrature, self.lifelong, self.derived, self.seasonal = map(len, (nodes, lifelong, derived, seasonal))
        places = np.indices((self.lifelong, self.derived, self.seasonal)).reshape(3, -1)
        self.coordinates = np.zeros((places.shape[1], len(names)))
        for mask, table, place in zip(masks, (lifelong, derived, seasonal), places, strict=True):
            self.coordinates[:, mask] = table[place]

        values, value = distinct_coordinates(nodes, options[:, None, is_lifelong])
        self.value_rows = np.repeat(np.arange(len(values))[:, None], rows.shape[1], 1)
        self.value_weights = np.zeros(self.value_rows.shape) + (np.arange(rows.shape[1]) == 0)
        measured = value[:, 0] >= self.quadrature
        self.value_rows[value[measured, 0]], self.value_weights[value[measured, 0]] = rows[measured], weight[measured]
        self.nearest_row = np.take_along_axis(self.value_rows, self.value_weights.argmax(1, keepdims=True), 1)[:, 0]
        own_derived = distinct_coordinates(derived, options[:, None, masks[1]])[1]
        self.option_class = (value * self.derived + own_derived)[:, 0]  # with a value in place of a row

        is_mark = names[masks[1]] == MARKED_EARLIER
        is_state = names[masks[1]] == (between.chain.name if between.chain else None)
        unmarked = np.flatnonzero(~derived[:, is_mark | is_state].any(1))
        each = seasons if between.timed else 1
        start, self.origin_season = np.divmod(np.arange(len(unmarked) * each), each)
        self.origin_derived, self.origins = unmarked[start], len(start)
        reached = np.zeros((2, self.origins, seasons, between.observable, derived.shape[1]))
        for j, name in enumerate(names[masks[1]]):
            if is_mark[j]:
                reached[1, ..., j] = 1
            elif is_state[j]:
                reached[..., j] = np.arange(between.observable)
            else:
                on_recruitment = derived[self.origin_derived, j].astype(int)
                reached[..., j] = between.ageing[name][on_recruitment, self.origin_season, :, None]
        found = distinct_coordinates(derived, reached.reshape(2, math.prod(reached.shape[1:4]), derived.shape[1]))[1]
        self.derived_at = found.reshape(reached.shape[:4])  # (marked earlier, origin, season, state)


def _rows(coordinates: np.ndarray) -> np.ndarray:
    return distinct_coordinates(coordinates[:0], coordinates[:, None])[0]
