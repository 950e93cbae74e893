"""The independent fits of a batch: each model on each part of the data."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from torchcr.data.captures import Captures, Season
from torchcr.errors import InputError
from torchcr.families.specs import Family

Kind = TypeVar("Kind")
Several: TypeAlias = Kind | Sequence[Kind] | Mapping[Any, Kind]
Keys = dict[str, str]


@dataclass(frozen=True)
class Job:
    keys: Keys  # what sets it apart, such as {"species": "robin"}
    model: Family
    data: Captures

    @property
    def name(self) -> str:
        return ",".join(f"{key}={value}" for key, value in self.keys.items()) or "all"

    def seed(self, batch_seed: int) -> int:
        """It rests on the job's name alone, and not on which other jobs there are or where they run."""
        return int(_digest(f"{batch_seed} {self.name}"), 16) >> 1


def list_jobs(models: Several[Family], studies: Several[Captures], by: Sequence[str]) -> list[Job]:
    parts = _named("data", studies, Captures, "what read_captures returns")
    for column in by:
        parts = [(keys | {column: value}, part) for keys, data in parts for value, part in _split(data, column)]
    named = _named("model", models, Family, "a JollySeber, Closed or CormackJollySeber")
    jobs = [Job(keys | more, model, data) for keys, data in parts for more, model in named]
    name, count = Counter(job.name for job in jobs).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} jobs would be called '{name}'. Give the models and the data different names.")
    return jobs


def folder_names(jobs: list[Job]) -> list[str]:
    """A job's own name, where every file system can hold it and tell it from the others."""
    alike = Counter(job.name.casefold() for job in jobs)
    safe = {job.name: re.sub(r"[^\w=,+ -]| $", "_", job.name)[:50] for job in jobs}
    return [s if s == name and alike[name.casefold()] == 1 else f"{s}-{_digest(name)}" for name, s in safe.items()]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]


def _named(key: str, given: Any, kind: type[Kind], wanted: str) -> list[tuple[Keys, Kind]]:
    if isinstance(given, kind):
        return [({}, given)]
    items = dict(enumerate(given, 1)) if isinstance(given, list | tuple) else given
    if not (isinstance(items, Mapping) and items and all(isinstance(item, kind) for item in items.values())):
        raise InputError(f"The {key} of a batch must be {wanted}, or a list or dictionary of those.")
    return [({key: str(name)}, item) for name, item in items.items()]


def _split(data: Captures, column: str) -> Iterator[tuple[str, Captures]]:
    seasons = data.seasons
    if column == "season" and seasons[0].label:
        for chosen in seasons:
            part = _part(data, [np.full(len(season.ids), season is chosen) for season in seasons], [chosen])
            yield chosen.label, replace(part, seasons=(replace(part.seasons[0], label=""),))
        return
    found = data.animal_column(column, categorical=True)
    codes = [values[season.is_first] for values, season in zip(found.values, seasons, strict=True)]
    for season, own in zip(seasons, codes, strict=True):
        for animal in season.ids[np.isnan(own)]:
            raise InputError(f"Animal '{animal}' has no {column}, so it belongs to no job. Fill it in, or remove it.")
    for code in np.unique(np.concatenate(codes)):
        level, members = (found.levels or ())[int(code)], [own == code for own in codes]
        kept = [season for season, own in zip(seasons, members, strict=True) if own.any()]
        for season, own in zip(seasons, members, strict=True):
            if own.any() and not own.all() and (len(season.scans) or np.isfinite(season.unmarked).any()):
                raise InputError(
                    f"The scans and counts of unmarked animals cannot be divided by {column}. Read the data for "
                    "each apart, and give fit_many a dictionary of them."
                )
        notes = [f"Only animals with {column} = {level} are used; every occasion of their seasons counts as sampled."]
        if absent := [season.label for season in seasons if season not in kept]:
            notes.append(f"Seasons without any of them are left out: {', '.join(absent)}.")
        yield level, replace(_part(data, members, kept), notes=(*data.notes, *notes))


def _part(data: Captures, members: list[np.ndarray], kept: list[Season]) -> Captures:
    """The seasons that are `kept`, with the animals that each season's mask in `members` picks."""
    pairs = list(zip(data.seasons, members, strict=True))
    detections = np.concatenate([own[season.animal] for season, own in pairs])
    occasions = np.concatenate([np.full(len(season.occasions), season in kept) for season in data.seasons])
    return replace(
        data,
        seasons=tuple(_with_only(season, own) for season, own in pairs if season in kept),
        animal_covariates=data.animal_covariates.keep(detections),
        occasion_covariates=data.occasion_covariates.keep(occasions),
    )


def _with_only(season: Season, members: np.ndarray) -> Season:
    detected, renumbered = members[season.animal], np.cumsum(members) - 1
    dots = season.dots[members[season.dots[:, 0]]]
    return replace(
        season,
        ids=season.ids[members],
        lost=season.lost[members],
        animal=renumbered[season.animal[detected]],
        occasion=season.occasion[detected],
        dots=np.column_stack([renumbered[dots[:, 0]], dots[:, 1]]),
    )
