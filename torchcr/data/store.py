"""A study in a folder: text in JSON, arrays in .npz, and no pickle."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from torchcr.data.captures import Captures
from torchcr.data.covariates import Covariates
from torchcr.data.season import Season
from torchcr.data.table import Cells, Table
from torchcr.errors import InputError

FORMAT_VERSION = 1
_FORMAT_WITH_SITES = 2  # so that a version that would ignore the sites' effort refuses the study
_FORMAT_WITH_STATES = 3  # likewise
_TEXT_FILE, _ARRAY_FILE = "captures.json", "captures.npz"


def save_captures(data: Captures, folder: str | os.PathLike[str]) -> None:
    """Write the study into a folder, which is made if need be."""
    arrays: dict[str, Any] = {}
    for index, season in enumerate(data.seasons):
        arrays |= {f"season{index}.{name}": values for name, values in season.arrays().items() if name != "ids"}
    text = {
        "format": FORMAT_VERSION,
        "time_unit": data.time_unit,
        "notes": data.notes,
        "seasons": [{"label": s.label, "occasions": s.occasions, "ids": s.ids.tolist()} for s in data.seasons],
        "animal": _pack(data.animal_covariates, "animal", arrays),
        "occasion": _pack(data.occasion_covariates, "occasion", arrays),
    }
    if data.site_column:
        text |= {"format": _FORMAT_WITH_SITES, "site_column": data.site_column}
    if data.has_states:
        text |= {"format": _FORMAT_WITH_STATES, "has_states": True}
    Path(folder).mkdir(parents=True, exist_ok=True)
    np.savez_compressed(Path(folder, _ARRAY_FILE), **arrays)
    Path(folder, _TEXT_FILE).write_text(json.dumps(text), encoding="utf-8")


def load_captures(folder: str | os.PathLike[str]) -> Captures:
    """The study that `save_captures` wrote."""
    try:
        text = json.loads(Path(folder, _TEXT_FILE).read_text(encoding="utf-8"))
        if text["format"] not in (FORMAT_VERSION, _FORMAT_WITH_SITES, _FORMAT_WITH_STATES):
            raise InputError(f"{folder} holds captures in format {text['format']}. Upgrade torchcr to read them.")
        with Path(folder, _ARRAY_FILE).open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        seasons = tuple(_season(entry, f"season{index}.", arrays) for index, entry in enumerate(text["seasons"]))
        animal, occasion = (_unpack(text[part], part, arrays) for part in ("animal", "occasion"))
        site_column, has_states = text.get("site_column"), text.get("has_states", False)
        return Captures(seasons, text["time_unit"], tuple(text["notes"]), animal, occasion, site_column, has_states)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{folder} holds no readable captures ({error}). It needs {_TEXT_FILE} and {_ARRAY_FILE} as saved."
        ) from None


def _season(entry: dict[str, Any], prefix: str, arrays: dict[str, np.ndarray]) -> Season:
    own: dict[str, Any] = {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
    own.setdefault("dates", None)
    return Season(entry["label"], tuple(entry["occasions"]), ids=np.array(entry["ids"], dtype=object), **own)


def _pack(covariates: Covariates, part: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    table = covariates.table
    arrays |= {f"{part}.row": covariates.row, f"{part}.target": covariates.target}
    arrays |= {f"{part}.source": table.source, f"{part}.line": table.line}
    arrays |= {f"{part}.codes{index}": cells.codes for index, cells in enumerate(table.columns.values())}
    columns = [[name, cells.texts.tolist(), cells.is_factor] for name, cells in table.columns.items()]
    return {"sources": table.sources, "decimal": table.decimal, "columns": columns}


def _unpack(entry: dict[str, Any], part: str, arrays: dict[str, np.ndarray]) -> Covariates:
    columns = {
        name: Cells(np.array(texts, dtype=object), arrays[f"{part}.codes{index}"], is_factor)
        for index, (name, texts, is_factor) in enumerate(entry["columns"])
    }
    table = Table(columns, tuple(entry["sources"]), arrays[f"{part}.source"], arrays[f"{part}.line"], entry["decimal"])
    return Covariates(table, arrays[f"{part}.row"], arrays[f"{part}.target"])
