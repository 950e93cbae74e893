"""Histories cut at each measurement of the changing covariate, and the rows of a scan that carries the pieces."""

import numpy as np
import pandas as pd

from torchcr.design.grid import Grid
from torchcr.design.histories import ranges
from torchcr.likelihood.sufficient_statistics import Contributions
from torchcr.model.model import Model


def cut_segments(model: Model, contributions: Contributions, measured: np.ndarray | None = None) -> pd.DataFrame:
    """A row for each reader's stretch from one measurement to the next.

    Where the first detection is unmeasured a stretch starts there, with `start_x` NaN; likewise `end_x` at the last.
    `entry` is the first occasion on which the stretch holds a distribution over the nodes. `measured`, (c,), is by
    default the changing covariate.
    """
    histories, measured = model.histories, model.latent.measured if measured is None else measured
    known = ~np.isnan(measured)
    position = np.arange(len(known))
    last = histories.last_detection[histories.animal]
    start = np.flatnonzero(np.where(known, position < last, position == histories.first_detection[histories.animal]))
    marks = np.append(np.flatnonzero(known), len(known))
    end = np.minimum(marks[np.searchsorted(marks, start, side="right")], last[start])
    per_animal = np.bincount(histories.animal[start], minlength=histories.size)
    contribution, piece = ranges(
        (per_animal.cumsum() - per_animal)[contributions.animal], per_animal[contributions.animal]
    )
    start, end = start[piece], end[piece]
    return pd.DataFrame(
        {name: column[contribution] for name, column in contributions._asdict().items()}
        | {
            "season": histories.season[contributions.animal[contribution]],
            "entry": histories.occasion[start] + known[start],
            "exit": histories.occasion[end],
            "start_x": measured[start] - contributions.offset[contribution],
            "end_x": measured[end] - contributions.offset[contribution],
            "eventful": (end - start > 1) | ~known[start],  # it holds a detection before its end
        }
    )


def share_rows(
    segments: pd.DataFrame, grid: Grid, homogeneous: bool, detection_on_grid: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The segments, each with its `row` and `read` step, and the rows.

    Segments that start alike share a row. Where many start together they are interpolated from a row for each node,
    so the number of rows does not grow with the animals. In a `homogeneous` study every row starts at step 0.
    """
    from_point = segments["start_x"].notna()
    shift = segments["entry"] * homogeneous
    segments = segments.assign(
        step=segments["entry"] - shift,
        read=segments["exit"] - shift,
        opening=segments["entry"].where(~from_point, -1),
        owner=segments["animal"].where(segments["eventful"] & detection_on_grid, -1),
    )
    keys = ["season", "profile", "step", "opening", "owner"]
    crowded = (segments.groupby(keys)["start_x"].transform("nunique") > grid.size).to_numpy()
    node, share = grid.stencil(segments["start_x"].to_numpy()[crowded])
    spread = segments.iloc[np.flatnonzero(crowded).repeat(node.shape[1])]
    spread = spread.assign(start_x=grid.nodes[node.ravel()], weight=spread["weight"] * share.ravel())
    segments = pd.concat([segments[~crowded], spread], ignore_index=True)
    segments["row"] = segments.groupby([*keys, "start_x"], dropna=False).ngroup()
    # The longest segment of a row shows what befalls the others.
    rows = segments.loc[segments.groupby("row")["read"].idxmax()].reset_index(drop=True)
    return segments, rows
