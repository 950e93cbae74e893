"""The independent fits of a batch: each model on each part of the data."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from torchcr.data.captures import Captures
from torchcr.errors import InputError
from torchcr.model.families import Family, RobustDesign
from torchcr.run.batch.splitting import split_by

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
    named = _named("model", models, Family, "a JollySeber, Closed, CormackJollySeber or RobustDesign")
    if "season" in by and any(isinstance(model, RobustDesign) for _, model in named):
        raise InputError(
            "A robust design links the seasons, so it cannot be fitted to each apart. Leave the season out of by= "
            "(--by), or fit the model of one season, such as Closed()."
        )
    for column in by:
        parts = [(keys | {column: value}, part) for keys, data in parts for value, part in split_by(data, column)]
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
