"""The description of a study, laid out for a terminal."""

import textwrap
from collections.abc import Sequence
from typing import Any

from torchcr.data.description import WIDEST_M_ARRAY
from torchcr.data.wording import listing

_WIDEST_TEXT_M_ARRAY = 20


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
        return [f"The m-array is left out above {WIDEST_M_ARRAY:,} occasions."]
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
