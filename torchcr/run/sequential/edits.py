"""Whether the data that an earlier run took in are as they were."""

from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from torchcr.data.captures import Captures, Season, frame_by_occasion
from torchcr.data.wording import option, quote
from torchcr.errors import InputError
from torchcr.inference.smc.schedule import known_at, moments


def edits(old: Captures, new: Captures) -> dict[str, str | None]:
    """Each way in which `new` differs from `old` up to the last occasion that `old` sampled, and its column if any."""
    s, t = moments(old)[-1]
    for index, season in enumerate(old.seasons):
        found = new.seasons[index] if index < len(new.seasons) else None
        if found is None or found.label != season.label:
            return {f"season {quote(season.label)} is gone, or no longer in its place": None}
        past = slice(t + 1 if index == s else None)
        if changed := set(season.occasions[past]) ^ set(found.occasions[past]):
            gone = [label for label in season.occasions[past] if label in changed]
            return {f"occasion {gone[0]} is gone or has moved" if gone else f"occasion {min(changed)} is new": None}
    then, now = known_at(old, (s, t)), known_at(new, (s, t))
    size = sum(len(season.occasions) for season in then.seasons[:s]) + t + 1
    where = [season.name_occasion(k) for season in then.seasons for k in range(len(season.occasions))][:size]
    tables = [frame_by_occasion(data).iloc[:size].set_axis(where) for data in (then, now)]
    found_edits = dict(
        _changed_cells(*(table.reindex(columns=tables[0].columns.union(["unmarked"])) for table in tables))
    )
    if not all(np.array_equal(a.scans, b.scans) for a, b in zip(then.seasons, now.seasons, strict=True)):
        found_edits["the scans differ"] = None
    return found_edits | dict(_changed_captures(then, now))


def refuse_edits(old: Captures, new: Captures, used: Collection[str]) -> str | None:
    """A covariate that the model does not use may have been edited, which gives a caution."""
    found = edits(old, new)
    unused = {*old.animal_columns, *old.occasion_columns} - set(used)
    if serious := [edit for edit, column in found.items() if column not in unused]:
        raise InputError(
            f"The data differ from those that the run has already taken in: {_listed(serious)}. Undo that, or fit "
            f"afresh, with {option('until')} if some occasions are still to come."
        )
    return (
        f"Earlier data were edited, in columns that the model does not use: {_listed(list(found))}." if found else None
    )


def _changed_captures(then: Captures, now: Captures) -> Iterator[tuple[str, str | None]]:
    before, after = (data.to_frame().set_axis(_detections(data.seasons)) for data in (then, now))
    columns = before.columns.union(["lost"]).difference(["id"])
    before, after = (table.assign(lost=table.get("lost", 0)).reindex(columns=columns) for table in (before, after))
    # Animals without ids are numbered by their rows, and so are renumbered by new ones.
    if _records(then, before) == _records(now, after):
        return
    yield from ((f"the record of {name} is gone", None) for name in before.index.difference(after.index))
    yield from ((f"the record of {name} is new", None) for name in after.index.difference(before.index))
    both = before.index.intersection(after.index)
    yield from _changed_cells(before.loc[both], after.loc[both])


def _detections(seasons: tuple[Season, ...]) -> list[str]:
    return [
        f"animal {season.ids[animal]!r} on {season.name_occasion(occasion)}"
        for season in seasons
        for animal, occasion in zip(season.animal, season.occasion, strict=True)
    ]


def _records(data: Captures, table: pd.DataFrame) -> Counter:
    rows = pd.util.hash_pandas_object(table, index=False).to_numpy()
    return Counter(np.add.reduceat(rows, np.flatnonzero(np.concatenate([s.is_first for s in data.seasons]))).tolist())


def _changed_cells(before: pd.DataFrame, after: pd.DataFrame) -> Iterator[tuple[str, str | None]]:
    for column in before.columns:
        was, now = before[column].astype(object), after[column].astype(object)
        for place in before.index[(was != now) & (was.notna() | now.notna())]:
            values = ("blank" if pd.isna(value) else quote(value) for value in (was[place], now[place]))
            yield "{} of {} was {} and is now {}".format(quote(column), place, *values), column


def _listed(found: list[str]) -> str:
    return "; ".join(found[:5]) + (f"; and {len(found) - 5:,} more" if len(found) > 5 else "")
