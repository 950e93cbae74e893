"""The validated study that every model reads."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from html import escape

import numpy as np
import pandas as pd

from torchcr.data.covariates import Column, Covariates
from torchcr.data.frames import detections_frame, occasions_frame, scans_frame, visits_frame
from torchcr.data.goodness_of_fit import GoodnessOfFit, goodness_of_fit
from torchcr.data.inp_export import inp_text
from torchcr.data.names import find_name
from torchcr.data.season import Kind, Season
from torchcr.data.sites import SiteVisits
from torchcr.data.wording import counted, option, quote
from torchcr.errors import InputError, suggest

__all__ = ["STATE", "Captures", "Column", "Kind", "Season"]

STATE = "state"
"""The column that holds the states of multistate data."""


@dataclass(frozen=True, eq=False, repr=False)
class Captures:
    """Capture histories with their occasions and covariates. Made by `read_captures`."""

    seasons: tuple[Season, ...]
    time_unit: str  # "day" for dates, "occasion" for bare histories, "year", "time unit" for the user's own numbers
    notes: tuple[str, ...]  # how the files were read: every choice and every merge
    animal_covariates: Covariates = field(default_factory=Covariates)
    occasion_covariates: Covariates = field(default_factory=Covariates)
    site_column: str | None = None  # the category of the captures whose levels were sampled on different occasions
    has_states: bool = False  # its column `STATE` is a Markov chain, unless a model says otherwise

    @property
    def site_visits(self) -> SiteVisits | None:
        """Which sites were sampled on each occasion; None if every occasion was sampled for all animals or none."""
        return SiteVisits(self.site_column, self.seasons, self.occasion_covariates) if self.site_column else None

    @property
    def moves_between_sites(self) -> bool:
        """Whether the sites that were sampled apart are the states."""
        return self.has_states and self.site_column == STATE

    @property
    def animal_columns(self) -> tuple[str, ...]:
        """Names of the covariates in the captures."""
        return tuple(self.animal_covariates.table.columns)

    @property
    def occasion_columns(self) -> tuple[str, ...]:
        """Names of the covariates in the occasions table."""
        return tuple(name for name in self.occasion_covariates.table.columns if name != self.site_column)

    def animal_column(self, name: str, *, categorical: bool = False) -> Column:
        """A covariate of the captures, checked now: only a column that a model uses can stop a fit."""
        starts = np.cumsum([0, *(len(season.ids) for season in self.seasons)])
        animal = np.concatenate([season.animal + start for season, start in zip(self.seasons, starts, strict=False)])
        return self.animal_covariates.column(
            _spelling(name, self.animal_columns, "captures"),
            [len(season.animal) for season in self.seasons],
            categorical=categorical,
            owners=(animal, np.concatenate([season.ids for season in self.seasons])),
        )

    def occasion_column(self, name: str, *, categorical: bool = False) -> Column:
        """A covariate of the occasions table, checked now."""
        return self.occasion_covariates.column(
            _spelling(name, self.occasion_columns, "occasions"),
            [len(season.occasions) for season in self.seasons],
            categorical=categorical,
        )

    def require_fittable(self) -> None:
        """Refuse data that can be read and described but that no model here can use."""
        for season in self.seasons:
            if len(season.dots) and not self.site_column:
                animal, occasion = season.dots[0]
                raise InputError(
                    f"Animal {quote(season.ids[animal])} has a dot or no value on {season.name_occasion(occasion)}, "
                    f"when other animals were sampled ({counted(len(season.dots), 'such cell')}). The dots make too "
                    "many different sets of occasions to fit. Write 0 wherever the animal could have been caught."
                )
        if all(len(season.occasions) < 2 for season in self.seasons):
            raise InputError("There is only one occasion, and a fit needs two or more. Check the time column.")

    def until(self, n_occasions_per_season: Sequence[int]) -> "Captures":
        """The study as it stood after the first so many occasions of each season; the later ones are unsampled."""
        lengths = [len(season.occasions) for season in self.seasons]
        stops = list(n_occasions_per_season)
        if len(stops) != len(lengths) or not all(0 <= n <= most for n, most in zip(stops, lengths, strict=True)):
            raise InputError(f"Cannot stop after {stops} occasions: give a number for each season, up to {lengths}.")
        pairs = list(zip(self.seasons, stops, strict=True))
        kept = np.concatenate([season.occasion < stop for season, stop in pairs])
        seasons = tuple(_season_until(season, stop) for season, stop in pairs)
        return replace(self, seasons=seasons, animal_covariates=self.animal_covariates.keep(kept))

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the content. File names, notes and the spelling of numbers do not enter it."""
        digest = hashlib.sha256(self.time_unit.encode())
        frames = (self.to_frame(), self.occasions_frame(), self.scans_frame())
        for frame in frames:
            for name in sorted(frame.columns):
                digest.update(json.dumps([name, len(frame)]).encode())
                if pd.api.types.is_numeric_dtype(frame[name]):
                    values = frame[name].to_numpy(dtype=float)
                    digest.update(np.where(np.isnan(values), np.inf, values + 0.0).astype("<f8").tobytes())
                else:
                    codes, texts = pd.factorize(frame[name])
                    digest.update(codes.astype("<i8").tobytes() + json.dumps(list(map(str, texts))).encode())
        for season in self.seasons:
            digest.update(season.dots.astype("<i8").tobytes())
        return digest.hexdigest()

    def to_frame(self) -> pd.DataFrame:
        """A row per detection."""
        return detections_frame(self.seasons, self.time_unit, self.animal_covariates, self.animal_column)

    def occasions_frame(self) -> pd.DataFrame:
        """A row per occasion or, where the effort is by site, per occasion and site that was sampled."""
        if visits := self.site_visits:
            return visits_frame(visits, self.time_unit)
        return occasions_frame(self.seasons, self.time_unit, self.occasion_covariates, self.occasion_column)

    def scans_frame(self) -> pd.DataFrame:
        """A row per scan of the marked share."""
        return scans_frame(self.seasons, self.time_unit)

    def to_inp(
        self, path: str | os.PathLike[str] | None = None, *, group: str | None = None, columns: Sequence[str] = ()
    ) -> str:
        """The histories as a MARK .inp file, written to `path` if one is given.

        `group` names the column whose values become MARK's groups; by default it is `group`, if there is one.
        `columns` names numeric covariates to write, each of which must be known and constant for every animal.
        """
        if len(self.seasons) > 1:
            raise InputError(
                f"An .inp file holds one season, not {len(self.seasons)}. Read one with {option('where')}."
            )
        group = group or find_name("group", self.animal_columns)
        groups = self.animal_column(group, categorical=True) if group else None
        states = self.animal_column(STATE, categorical=True) if self.has_states else None
        text = inp_text(self._with_dots(), groups, [self.animal_column(name) for name in columns], states)
        if path is not None:
            with open(path, "w", encoding="utf-8") as file:
                file.write(text)
        return text

    def goodness_of_fit(self, by: str | None = None) -> GoodnessOfFit:
        """U-CARE's Tests 3.SR, 3.SM, 2.CT and 2.CL, for each level of `by`: by default the site, or `group`."""
        by = by or self.site_column or find_name("group", self.animal_columns)
        tests = goodness_of_fit(self.seasons, self.animal_column(by, categorical=True) if by else None)
        if self.has_states:
            tests["notes"].append(
                "The tests ignore the states, so they may also fail because survival or capture differs by state. "
                "A fit's checks use the states."
            )
        return tests

    def totals(self) -> dict[str, int]:
        """Animals, occasions, captures and losses summed over the seasons, and the number of seasons."""
        return {
            "animals": sum(len(season.ids) for season in self.seasons),
            "occasions": sum(len(season.occasions) for season in self.seasons),
            "captures": sum(len(season.animal) for season in self.seasons),
            "losses": sum(int(season.lost.sum()) for season in self.seasons),
            "seasons": len(self.seasons),
        }

    def __repr__(self) -> str:
        return "\n  ".join([*self._overview(), *(f"- {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        title, *details = map(escape, self._overview())
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"<div><strong>{title}</strong>{''.join(f'<br>{line}' for line in details)}<ul>{notes}</ul></div>"

    def _with_dots(self) -> Season:
        """The first season, with a dot wherever an animal's site was not sampled."""
        season, visits = self.seasons[0], self.site_visits
        if visits is None or self.moves_between_sites:
            return season
        sites = self.animal_column(visits.name, categorical=True)
        site = sites.values[0][season.is_first]
        unsampled = ~visits.sampled(sites.levels or ())[0][np.nan_to_num(site).astype(int)]
        return replace(season, dots=np.argwhere(unsampled & ~np.isnan(site)[:, None]))

    def _overview(self) -> list[str]:
        lines = ["Captures: " + ", ".join(f"{name} {total:,}" for name, total in self.totals().items())]
        lines.append(f"Unit of time: {self.time_unit}")
        for table, names in (("captures", self.animal_columns), ("occasions", self.occasion_columns)):
            if names:
                lines.append(f"Covariates of the {table}: {', '.join(names)}")
        return lines


def frame_by_occasion(data: Captures) -> pd.DataFrame:
    """A row per occasion. Where the effort is by site, a cell lists the values of the sites that were sampled."""
    frame, visits = data.occasions_frame(), data.site_visits
    if visits is None:
        return frame

    def listed(values: pd.Series) -> object:
        return values.iloc[0] if values.nunique(dropna=False) == 1 else ", ".join(map(str, values))

    return frame.groupby(visits.occasion).agg(listed)


def only_seasons(data: Captures, kept: np.ndarray) -> Captures:
    """`kept` is a mask, (season,)."""
    return replace(
        data,
        seasons=tuple(data.seasons[s] for s in np.flatnonzero(kept)),
        animal_covariates=data.animal_covariates.keep(kept.repeat([len(season.animal) for season in data.seasons])),
        occasion_covariates=data.occasion_covariates.keep(kept.repeat([len(each.occasions) for each in data.seasons])),
    )


def _spelling(name: str, known: tuple[str, ...], table: str) -> str:
    found = find_name(name, known)
    if found is None:
        raise InputError(f"The {table} have no covariate {quote(name)}. {suggest(name, known)}")
    return found


def _season_until(season: Season, stop: int) -> Season:
    kept = season.occasion < stop
    seen = kept[season.is_first]
    renumbered = np.cumsum(seen) - 1
    later = np.arange(len(season.occasions)) >= stop
    dots = season.dots[seen[season.dots[:, 0]] & (season.dots[:, 1] < stop)]
    return replace(
        season,
        kinds=np.where(later, int(Kind.NONE), season.kinds),
        planned=season.kinds if season.planned is None else season.planned,
        unmarked=np.where(later, np.nan, season.unmarked),
        ids=season.ids[seen],
        lost=(season.lost & kept[season.is_last])[seen],
        animal=renumbered[season.animal[kept]],
        occasion=season.occasion[kept],
        scans=season.scans[season.scans[:, 0] < stop],
        dots=np.column_stack([renumbered[dots[:, 0]], dots[:, 1]]),
    )
