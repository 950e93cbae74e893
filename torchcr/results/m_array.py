"""The m-array as a table."""

import numpy as np
import pandas as pd

from torchcr.data.captures import Kind, Season
from torchcr.data.marray import m_array, multistate_m_array
from torchcr.results.record import FitData


def m_array_of(fit: FitData, season: object) -> pd.DataFrame:
    """By state too in a multistate model, where "?" stands for a capture whose state was not recorded.

    Without a `season`, that of a robust design is the one between its seasons.
    """
    if season is None and (between := fit.built.between):
        chain, histories, index, own = between.chain, between.links.histories, 0, between.links.data.seasons[0]
    else:
        index = fit.season_index(season)
        chain, histories, own = fit.built.chain, fit.built.histories, fit.data.seasons[index]
    if chain is None:
        return m_array_table(own)
    recorded, size = chain.recorded[histories.season[histories.animal] == index], chain.records.observable
    levels = [*chain.levels[:size], *["?"] * bool(np.isnan(recorded).any())]
    released, again = multistate_m_array(own, np.nan_to_num(recorded, nan=size).astype(int), len(levels))
    sampled = np.flatnonzero(own.kinds != Kind.NONE)
    rows, later, labels = sampled[:-1], sampled[1:], np.array(own.occasions, dtype=object)
    cells = again[rows][:, :, later].reshape(len(rows) * len(levels), -1)
    counts = np.column_stack([released[rows].ravel(), cells, released[rows].ravel() - cells.sum(1)])
    index = pd.MultiIndex.from_product([labels[rows], levels], names=["occasion", chain.label])
    columns = [("released", ""), *((label, level) for label in labels[later] for level in levels), ("never", "")]
    return pd.DataFrame(counts, index, pd.MultiIndex.from_tuples(columns, names=index.names))


def m_array_table(season: Season) -> pd.DataFrame:
    """A row for each sampled occasion but the last: its releases, when they were next seen, and how many never were."""
    released, again = m_array(season)
    sampled = np.flatnonzero(season.kinds != Kind.NONE)
    rows, later, labels = sampled[:-1], sampled[1:], np.array(season.occasions)
    counts = np.column_stack([released[rows], again[np.ix_(rows, later)], (released - again.sum(1))[rows]])
    return pd.DataFrame(counts, pd.Index(labels[rows], name="occasion"), ["released", *labels[later].tolist(), "never"])
