"""Detections and occasions to a study, whether they were read or simulated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchcr.data.captures import Captures
from torchcr.data.covariates import Covariates
from torchcr.data.season import Kind, Season
from torchcr.data.table import Cells, Table
from torchcr.data.wording import counted, quote
from torchcr.errors import InputError
from torchcr.readers.limits import require_within_limit
from torchcr.readers.options import ReadContext


@dataclass(frozen=True, eq=False)
class DetectionRows:
    """k detections in any order, perhaps with repeats. Each comes from a row of a table of covariates."""

    table: Table
    ids: np.ndarray  # distinct str
    season: np.ndarray  # (k,)
    animal: np.ndarray  # (k,) index into ids
    occasion: np.ndarray  # (k,)
    row: np.ndarray  # (k,)
    lost: np.ndarray  # (k,) bool
    dots: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), dtype=np.int64))  # season, animal, occasion


def assemble(template: Captures, found: DetectionRows, reading: ReadContext) -> Captures:
    """The template's occasions with these detections, checked, merged, and sorted by id and occasion."""
    # Shorter ids first, so that 2 comes before 10 and the order of the file does not matter.
    texts = found.ids.tolist()
    by_id = np.array(sorted(range(len(texts)), key=texts.__getitem__), dtype=np.int64)
    by_id = by_id[np.argsort(np.array([len(text) for text in texts], dtype=np.int64)[by_id], kind="stable")]
    rank = np.argsort(by_id)
    n_ids, width = max(len(texts), 1), max(len(season.occasions) for season in template.seasons)
    keys = (found.season.astype(np.int64) * n_ids + rank[found.animal]) * width + found.occasion
    keys, first, target = np.unique(keys, return_index=True, return_inverse=True)
    if len(keys) < len(target):
        repeat = int((first[target] != np.arange(len(target))).argmax())
        reading.note(
            f"Merged {counted(len(target) - len(keys), 'repeat capture')} of an animal on one occasion, averaging the "
            f"measurements. The first is animal {quote(found.ids[found.animal[repeat]])} "
            f"({found.table.place(found.row[repeat])})."
        )
    flagged = np.bincount(target, found.lost, minlength=len(keys)) > 0
    bounds = np.searchsorted(keys, np.arange(len(template.seasons) + 1) * n_ids * width)
    seasons, first_season = [], np.full(n_ids, len(template.seasons))
    np.minimum.at(first_season, rank[found.animal], found.season)
    for index, empty in enumerate(template.seasons):
        part = slice(bounds[index], bounds[index + 1])
        ranks, animal = np.unique(keys[part] // width % n_ids, return_inverse=True)
        dots = found.dots[found.dots[:, 0] == index]
        dots = np.column_stack([np.searchsorted(ranks, rank[dots[:, 1]]), dots[:, 2]])
        season = replace(
            empty,
            ids=found.ids[by_id[ranks]],
            animal=animal,
            occasion=keys[part] % width,
            dots=dots[np.lexsort(dots.T[::-1])],
        )
        season = replace(season, lost=flagged[part][season.is_last])
        _check_detections(season, flagged[part], first_season[ranks] == index, found.table, found.row[first[part]])
        seasons.append(season)
    require_within_limit("animals", sum(len(s.ids) for s in seasons), found.table.name, "Check the id column.")
    covariates = Covariates.of(found.table, found.row, target)
    return replace(template, seasons=tuple(seasons), notes=tuple(reading.notes), animal_covariates=covariates)


def _check_detections(season: Season, flagged: np.ndarray, is_new: np.ndarray, table: Table, rows: np.ndarray) -> None:
    """An animal `is_new` unless it was seen in an earlier season."""
    kinds = season.kinds[season.occasion]
    # A flag on all of an animal's rows describes the animal, and means that it was lost at the last.
    always_flagged = np.bincount(season.animal, ~flagged, minlength=len(season.ids)) == 0
    faults = (
        (kinds == Kind.NONE, "is caught on {}, which was not sampled. Correct the record or the occasion's kind."),
        (
            season.is_first & is_new[season.animal] & (kinds == Kind.RESIGHT),
            "is resighted on {} before it was marked. Add its first capture, or, if the animals were marked before "
            "the study, give the occasions the kind 'capture'.",
        ),
        (
            flagged & ~season.is_last & ~always_flagged[season.animal],
            "is lost on {} but detected again later. Correct the loss or the id.",
        ),
    )
    for faulty, complaint in faults:
        if faulty.any():
            at = int(faulty.argmax())
            raise InputError(
                f"{table.place(rows[at])}: animal {quote(season.ids[season.animal[at]])} "
                + complaint.format(season.name_occasion(season.occasion[at]))
            )


def with_animals(
    template: Captures,
    seasons: Sequence[tuple[np.ndarray, np.ndarray, Mapping[str, np.ndarray]]],
    unmarked: Sequence[np.ndarray] | None = None,
    scans: Sequence[np.ndarray] | None = None,
) -> Captures:
    """The template's occasions with simulated detections in place of its own.

    Each season gives (animal, occasion, covariates), all of shape (c,) and in any order. Animal a gets the id
    str(a + 1). Unless `unmarked` and `scans` are given, the result has no counts and no scans.
    """
    emptied = tuple(
        replace(
            season,
            unmarked=np.full(len(season.times), np.nan) if unmarked is None else np.asarray(unmarked[index], float),
            scans=np.asarray([] if scans is None else scans[index], dtype=np.int64).reshape(-1, 3),
        )
        for index, (season, _) in enumerate(zip(template.seasons, seasons, strict=True))
    )
    animals, occasions, covariates = zip(*seasons, strict=True)
    numbers, animal = np.unique(np.concatenate(animals).astype(np.int64), return_inverse=True)
    columns = {}
    for name in covariates[0]:
        values = np.concatenate([season[name] for season in covariates])
        columns[name] = Cells.of(values, is_factor=values.dtype.kind in "OU")
    row = np.arange(len(animal))
    found = DetectionRows(
        table=Table.of(columns, "the simulated captures, row", row + 1, "."),
        ids=np.array([str(number + 1) for number in numbers.tolist()], dtype=object),
        season=np.repeat(np.arange(len(seasons)), [len(part) for part in animals]),
        animal=animal,
        occasion=np.concatenate(occasions).astype(np.int64),
        row=row,
        lost=np.zeros(len(row), dtype=bool),
    )
    return assemble(replace(template, seasons=emptied), found, ReadContext(notes=["The captures are simulated."]))
