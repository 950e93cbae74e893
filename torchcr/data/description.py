"""What a study holds, as plain values and as text."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchcr.data.captures import Captures, Column, Kind, Season
from torchcr.data.marray import m_array
from torchcr.data.wording import listing
from torchcr.errors import InputError

_WIDEST_TEXT_M_ARRAY = 20
_WIDEST_M_ARRAY = 1000


def describe(data: Captures) -> dict[str, Any]:
    """Totals, notes, counts per occasion, m-arrays and the coverage of each covariate, ready for JSON."""
    return {
        **data.totals(),
        "time_unit": data.time_unit,
        "notes": list(data.notes),
        "by_season": [_describe_season(season) for season in data.seasons],
        "covariates": [
            *(_describe_column(name, "captures", data.animal_column, data) for name in data.animal_columns),
            *(_describe_column(name, "occasions", data.occasion_column, data) for name in data.occasion_columns),
        ],
    }


def _describe_season(season: Season) -> dict[str, Any]:
    size = len(season.occasions)
    lost = season.is_last & season.lost[season.animal]
    by_occasion: dict[str, list[Any]] = {
        "occasion": list(season.occasions),
        "time": season.times.tolist(),
        "kind": [Kind(kind).name.lower() for kind in season.kinds],
        "detected": np.bincount(season.occasion, minlength=size).tolist(),
        "new": np.bincount(season.occasion[season.is_first], minlength=size).tolist(),
        "lost": np.bincount(season.occasion[lost], minlength=size).tolist(),
        "released": np.bincount(season.occasion[~lost], minlength=size).tolist(),
    }
    if not np.isnan(season.unmarked).all():
        by_occasion["unmarked"] = [None if np.isnan(count) else int(count) for count in season.unmarked]
    if len(season.scans):
        for name, counts in (("marked", season.scans[:, 1]), ("checked", season.scans[:, 2])):
            by_occasion[name] = np.bincount(season.scans[:, 0], counts, minlength=size).astype(int).tolist()
    return {
        "season": season.label,
        "animals": len(season.ids),
        "occasions": size,
        "captures": len(season.animal),
        "losses": int(season.lost.sum()),
        "by_occasion": by_occasion,
        "m_array": m_array(season)[1].tolist() if size <= _WIDEST_M_ARRAY else None,
    }


def _describe_column(name: str, table: str, read: Callable[[str], Column], data: Captures) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": name, "table": table}
    try:
        column = read(name)
    except InputError as error:
        return {**entry, "type": "unusable", "notes": [str(error)]}
    values = np.concatenate(column.values)
    known = values[~np.isnan(values)]
    entry |= {"known": len(known), "of": len(values), "notes": list(column.notes)}
    if table == "captures":
        pairs = zip(data.seasons, column.values, strict=True)
        entry["animals_known"] = sum(len(np.unique(season.animal[~np.isnan(own)])) for season, own in pairs)
    if not len(known):
        return {**entry, "type": "empty"}
    if column.levels is not None:
        return {**entry, "type": "text", "levels": list(column.levels)}
    return {**entry, "type": "changing number" if column.changes else "number", "range": [known.min(), known.max()]}


def description_text(description: dict[str, Any]) -> str:
    """The result of `describe`, for a terminal."""
    totals = ("animals", "occasions", "captures", "losses", "seasons")
    lines = [", ".join(f"{name} {description[name]:,}" for name in totals).capitalize()]
    lines += [f"Unit of time: {description['time_unit']}", "", "How it was read", *_bullets(description["notes"])]
    for season in description["by_season"]:
        title = ""
        if season["season"]:
            title = f", season {season['season']} ({', '.join(f'{name} {season[name]:,}' for name in totals[:4])})"
        counts = season["by_occasion"]
        lines += ["", f"Counts per occasion{title}", *_aligned([list(counts), *zip(*counts.values(), strict=True)])]
        lines += ["", *_m_array_lines(season)]
    if description["covariates"]:
        rows = [_covariate_row(entry, description["animals"]) for entry in description["covariates"]]
        lines += ["", "Covariates", *_aligned([("name", "table", "type", "known", "animals", "values"), *rows], "<")]
        lines += _bullets([note for entry in description["covariates"] for note in entry["notes"]])
    return "\n".join(lines)


def _covariate_row(entry: dict[str, Any], animals: int) -> tuple[str, ...]:
    known = f"{entry['known']:,} of {entry['of']:,}" if "known" in entry else ""
    covered = f"{entry['animals_known']:,} of {animals:,}" if "animals_known" in entry else ""
    values = "{:g} to {:g}".format(*entry["range"]) if "range" in entry else listing(entry.get("levels", ()), 5)
    return entry["name"], entry["table"], entry["type"], known, covered, values


def _m_array_lines(season: dict[str, Any]) -> list[str]:
    if season["m_array"] is None:
        return [f"The m-array is left out above {_WIDEST_M_ARRAY:,} occasions."]
    counts, size = season["by_occasion"], season["occasions"]
    releases = list(zip(counts["occasion"], counts["released"], season["m_array"], strict=True))[:-1]
    rows: list[Sequence[object]] = []
    if size <= _WIDEST_TEXT_M_ARRAY:
        title = "m-array: releases, and the occasion of their next detection"
        heading: list[object] = list(range(2, size + 1))
        cells = [[""] * index + again[index + 1 :] for index, (_, _, again) in enumerate(releases)]
    else:
        title = "m-array: releases, and how many occasions later they were next detected (--json has it in full)"
        lags = _WIDEST_TEXT_M_ARRAY // 2
        heading = [*(f"+{lag + 1}" for lag in range(lags)), "later"]
        later = [again[index + 1 :] for index, (_, _, again) in enumerate(releases)]
        cells = [[*(row + [""] * lags)[:lags], sum(row[lags:])] for row in later]
    for (label, released, again), row in zip(releases, cells, strict=True):
        rows.append([label, released, *row, released - sum(again)])
    return [title, *_aligned([["occasion", "released", *heading, "never"], *rows])]


def _bullets(notes: list[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(
        118, initial_indent="  - ", subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )
    return [wrapper.fill(note) for note in notes]


def _aligned(rows: Sequence[Sequence[object]], side: str = ">") -> list[str]:
    texts = [["" if v is None else f"{v:g}" if isinstance(v, float) else str(v) for v in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    return [
        "".join(f"  {text:{side}{width}}" for text, width in zip(row, widths, strict=True)).rstrip() for row in texts
    ]
