"""The m-array as a table."""

import numpy as np
import pandas as pd

from torchcr.data.captures import Kind, Season
from torchcr.data.marray import m_array


def m_array_table(season: Season) -> pd.DataFrame:
    """A row for each sampled occasion but the last: its releases, when they were next seen, and how many never were."""
    released, again = m_array(season)
    sampled = np.flatnonzero(season.kinds != Kind.NONE)
    rows, later, labels = sampled[:-1], sampled[1:], np.array(season.occasions)
    counts = np.column_stack([released[rows], again[np.ix_(rows, later)], (released - again.sum(1))[rows]])
    return pd.DataFrame(counts, pd.Index(labels[rows], name="occasion"), ["released", *labels[later].tolist(), "never"])
