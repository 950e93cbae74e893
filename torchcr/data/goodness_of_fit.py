"""U-CARE's tests of the Cormack–Jolly–Seber model in which survival and capture vary by occasion and group."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, Context
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from torchcr.data.contingency import Component, independence
from torchcr.data.covariates import Column
from torchcr.data.season import Kind, Season
from torchcr.errors import InputError

TESTS = ("3.SR", "3.SM", "2.CT", "2.CL")
_SIGNED = ("3.SR", "2.CT")
_LEVEL = 0.05
_MEANINGS = {
    ("3.SR", True): "newly marked animals are seen again less often than the rest, as when some only pass through. "
    'Give survival a class for the first interval, as in "~ I(age > {first_age})".',
    ("3.SR", False): "newly marked animals are not seen again as often as the rest, in no steady direction or more "
    'often. Try a class for the first interval in survival, as in "~ I(age > {first_age})".',
    ("3.SM", False): "new and earlier marked animals are next seen after different delays.",
    ("2.CT", True): 'being caught makes capture next time less likely. Add "caught_last" to capture.',
    ("2.CT", False): "being caught changes the chance of capture next time, or animals differ in catchability. Add "
    '"caught_last" to capture.',
    ("2.CL", False): "the effect of a capture lasts beyond the next occasion, or animals leave and come back.",
}


class GoodnessOfFit(dict[str, Any]):
    """Each test's "chi2", "df" and "p" by its name, summed over groups and seasons, and their sum as "overall".

    "c_hat" is the overall χ² / df, "groups" has the same entries for each group, and "notes" says what they mean.
    """

    def to_frame(self) -> pd.DataFrame:
        """A row for each group and test."""
        groups = [*(self["groups"].items() if len(self["groups"]) > 1 else ()), ("all", self)]
        rows = [{"group": name, "test": test, **each[test]} for name, each in groups for test in (*TESTS, "overall")]
        return pd.DataFrame(rows).set_index(["group", "test"])

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format="{:.3f}".format, na_rep="")
        return "\n".join([table, "", *(textwrap.fill(note, 110) for note in self["notes"])])

    def _repr_html_(self) -> str:
        table = self.to_frame().to_html(
            float_format="{:.3f}".format, na_rep="", classes="tex2jax_ignore mathjax_ignore"
        )
        return table + "".join(f"<p>{escape(note)}</p>" for note in self["notes"])


def goodness_of_fit(seasons: Sequence[Season], groups: Column | None) -> GoodnessOfFit:
    """An animal's group is its first recorded value of the column. Each season is a study of its own."""
    if max((season.kinds != Kind.NONE).sum() for season in seasons) < 3:
        raise InputError("The goodness-of-fit tests need three or more sampled occasions.")
    found: dict[str, list[tuple[str, Component]]] = {}
    for s, season in enumerate(seasons):
        for name, members in _members(season, groups, s):
            found.setdefault(name, []).extend((test, independence(table)) for test, table in _tables(season, members))
    result = GoodnessOfFit(_summed([component for each in found.values() for component in each]))
    result["groups"] = {name: _summed(each) for name, each in found.items()}
    result["notes"] = list(_notes(result, groups, _first_age(seasons)))
    if groups is None and any(len(season.dots) for season in seasons):
        result["notes"].append("Dots in the histories count as misses, so test the animals sampled together by group.")
    return result


def _members(season: Season, groups: Column | None, s: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each group's name, and which of the season's detections are its animals'."""
    if groups is None:
        yield "all", np.ones(len(season.animal), dtype=bool)
        return
    codes = pd.Series(groups.values[s]).groupby(season.animal).transform("first").to_numpy()
    for code in np.unique(codes):
        if np.isnan(code):
            yield f"{groups.name} unknown", np.isnan(codes)
        else:
            yield (groups.levels or ())[int(code)], codes == code


def _tables(season: Season, members: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each test's table for each sampled occasion. Its first row is the animals marked earlier, or missed then."""
    sampled = season.kinds != Kind.NONE
    size, occasion = int(sampled.sum()), (sampled.cumsum() - 1)[season.occasion]
    following = np.where(season.is_last, size, np.roll(occasion, -1))
    released = members & ~season.is_loss
    order = np.argsort(occasion[released])
    cells = (season.is_first * (size + 1) + following)[released][order]
    released_earlier = np.zeros(size + 1, dtype=np.int64)
    for t, own in enumerate(np.split(cells, np.searchsorted(occasion[released][order], np.arange(1, size)))[:-1]):
        counts = np.bincount(own, minlength=2 * (size + 1)).reshape(2, -1)  # old or new, next detection or never
        again = counts[:, t + 1 : size]
        later = np.stack([released_earlier[t + 1 : size], again.sum(0)])
        released_earlier += counts.sum(0)
        if t == 0:
            continue
        yield "3.SR", np.column_stack([again.sum(1), counts[:, size]])
        yield "3.SM", again
        yield "2.CT", np.column_stack([later[:, 0], later[:, 1:].sum(1)])
        yield "2.CL", later[:, 1:]


def _summed(components: list[tuple[str, Component]]) -> dict[str, Any]:
    """`z` is the directional test: the components' signed roots, summed and scaled to be standard normal."""
    from scipy.special import chdtrc  # reading a file should not wait for it

    result: dict[str, Any] = {}
    for name in (*TESTS, "overall"):
        own = [component for test, component in components if name in (test, "overall")]
        total, df = float(sum(each.chi2 for each in own)), sum(each.df for each in own)
        result[name] = {"chi2": total, "df": df, "p": float(chdtrc(df, total)) if df else 1.0}
        if name in _SIGNED:
            result[name]["z"] = sum(each.sign * math.sqrt(each.chi2) for each in own) / math.sqrt(df or 1)
    overall = result["overall"]
    return result | {"c_hat": overall["chi2"] / overall["df"] if overall["df"] else None}


def _first_age(seasons: Sequence[Season]) -> str:
    """A formula's `age` on the occasion of marking, which is the median interval, rounded up to three digits."""
    median = np.median([np.median(np.diff(season.times)) if len(season.times) > 1 else 1.0 for season in seasons])
    return f"{Context(3, ROUND_CEILING).create_decimal(f'{median:.10g}').normalize():f}"


def _notes(result: dict[str, Any], groups: Column | None, first_age: str) -> Iterator[str]:
    by = f" and {groups.name}" if groups else ""
    yield f"These test the Cormack–Jolly–Seber model in which survival and capture vary by occasion{by}."
    if result["c_hat"] is None:
        yield "Too few animals were seen again for any of the tests."
        return
    verdict = "does not fit" if result["overall"]["p"] < _LEVEL else "is not rejected"
    yield f"Overall it {verdict}: c-hat, which is chi2 / df, is {result['c_hat']:.2f}."
    for name in TESTS:
        if result[name]["p"] < _LEVEL:
            meaning = _MEANINGS[name, result[name].get("z", 0) > 1.96]
            yield f"Test {name} fails: {meaning.format(first_age=first_age)}"
    yield "A positive z points to transients in 3.SR, and to trap-shyness in 2.CT; a negative one to trap-happiness."
