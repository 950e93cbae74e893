"""Each animal's site, where the occasions table or the dots in the histories say that sites were sampled apart."""

from dataclasses import replace

import numpy as np

from torchcr.data.captures import STATE, Captures
from torchcr.data.covariates import Covariates, decode_levels
from torchcr.data.names import is_site_name
from torchcr.data.numbers import is_mostly_numbers
from torchcr.data.season import Season
from torchcr.data.table import Cells, Table
from torchcr.data.wording import counted, listing, option, quote
from torchcr.errors import InputError

MOST_GROUPS = 200
_GROUP_COLUMN = "sampling_group"


def with_listed_sites(data: Captures, *, required: bool) -> Captures | None:
    """The study with each animal at the site of its first capture, checked against the sites' effort.

    Unless `required`, the sites may only say where each occasion was: then None, if animals move between them.
    """
    name, visits = str(data.site_column), data.site_visits
    assert visits is not None
    column = data.animal_column(name, categorical=True)
    levels = column.levels or ()
    homes = [_first_known(values, season) for values, season in zip(column.values, data.seasons, strict=True)]
    home = np.concatenate([own[season.animal] for own, season in zip(homes, data.seasons, strict=True)])
    moved = np.abs(np.concatenate(column.values) - home) > 0
    try:
        if not levels:
            raise InputError(f"No capture has a {quote(name)}, and the occasions are listed by it. Fill it in.")
        start = 0
        for season, own, sampled in zip(data.seasons, homes, visits.sampled(levels), strict=True):
            _check_against_effort(data, season, own, sampled, levels, start)
            start += len(season.animal)
    except InputError:
        if required:
            raise
        return None
    notes = [f"The occasions are listed by {quote(name)}: an animal can be detected only when its own was sampled."]
    if moved.any():
        notes.append(
            f"{_place(data, int(moved.argmax()))}: the animal was first caught at another {quote(name)}, and is kept "
            f"there ({counted(int(moved.sum()), 'such capture')}). Movement between them is not modelled "
            f"without {option('states')}."
        )
    return replace(_with_sites(data, name, decode_levels(home, levels)), notes=(*data.notes, *notes))


def with_listed_states(data: Captures) -> Captures:
    """The study whose states are sites, with each capture checked against the effort where it was made."""
    column, visits, start = data.animal_column(STATE, categorical=True), data.site_visits, 0
    assert visits is not None and column.levels is not None
    for season, states, sampled in zip(data.seasons, column.values, visits.sampled(column.levels), strict=True):
        unsampled = ~np.isnan(states) & ~sampled[np.nan_to_num(states).astype(int), season.occasion]
        if unsampled.any():
            at = int(unsampled.argmax())
            raise InputError(
                f"{_place(data, start + at)}: animal {quote(season.ids[season.animal[at]])} is detected in "
                f"{quote(column.levels[int(states[at])])} on {season.name_occasion(season.occasion[at])}, when the "
                "occasions table has no effort there. Add that row, or correct the record."
            )
        if len(season.dots):
            raise InputError("The occasions table says where each occasion was sampled. Write 0 for the dots.")
        start += len(states)
    note = "The occasions are listed by state: an animal can be detected only when the one that it is in was sampled."
    return replace(data, notes=(*data.notes, note))


def with_sites_from_dots(data: Captures) -> Captures:
    """The study with a group for each set of occasions that the dots leave, or by a column that already tells them."""
    patterns = [np.unique(_dotted(season), axis=0, return_inverse=True) for season in data.seasons]
    if max(len(distinct) for distinct, _ in patterns) > MOST_GROUPS:
        note = f"The dots make more than {MOST_GROUPS} sets of occasions, so these data cannot be fitted as they are."
        return replace(data, notes=(*data.notes, note))
    pattern_of = [inverse.ravel() for _, inverse in patterns]
    name, levels, groups = _column_behind(data, pattern_of) or _numbered_groups(data, pattern_of)
    sampled = []
    for (distinct, _), pattern, group in zip(patterns, pattern_of, groups, strict=True):
        sampled.append(np.ones((len(levels), distinct.shape[1]), dtype=bool))
        sampled[-1][group] = ~distinct[pattern]
    occasion, site = np.nonzero(np.hstack(sampled).T)
    listed, labels = data.occasion_covariates, np.array(levels, dtype=object)
    table = listed.table.take(listed.row[occasion]) if len(listed.row) else Table.of({}, "dots, occasion", occasion + 1)
    table = table.with_columns({name: Cells.of(labels[site], is_factor=True)})
    by_detection = np.concatenate([group[season.animal] for group, season in zip(groups, data.seasons, strict=True)])
    note = (
        f"A dot means that the animal could not be detected then. The animals of each {quote(name)} "
        f"({listing(levels, 4)}) have the same dots, and so will the unseen ones among them."
    )
    return replace(
        _with_sites(data, name, labels[by_detection]),
        occasion_covariates=Covariates(table, np.arange(len(occasion)), occasion),
        site_column=name,
        notes=(*data.notes, note),
    )


def _first_known(values: np.ndarray, season: Season) -> np.ndarray:
    """(n,) each animal's first value; NaN if it has none."""
    known = np.flatnonzero(~np.isnan(values))
    animals, first = np.unique(season.animal[known], return_index=True)
    result = np.full(len(season.ids), np.nan)
    result[animals] = values[known[first]]
    return result


def _check_against_effort(
    data: Captures, season: Season, home: np.ndarray, sampled: np.ndarray, levels: tuple[str, ...], start: int
) -> None:
    name = quote(data.site_column)
    site = np.nan_to_num(home).astype(int)
    unsampled = ~np.isnan(home)[season.animal] & ~sampled[site[season.animal], season.occasion]
    if unsampled.any():
        at = int(unsampled.argmax())
        animal = season.animal[at]
        raise InputError(
            f"{_place(data, start + at)}: animal {quote(season.ids[animal])}, first caught at {name} "
            f"{quote(levels[site[animal]])}, is detected on {season.name_occasion(season.occasion[at])}, when the "
            "occasions table has no effort there. Add that row, or correct the record. If animals move between "
            f"them, use {option('states')}, give these one name, or take one at a time with {option('where')}."
        )
    animal, occasion = season.dots.T
    if (unexplained := np.isnan(home)[animal] | sampled[site[animal], occasion]).any():
        at = int(unexplained.argmax())
        raise InputError(
            f"Animal {quote(season.ids[animal[at]])} has a dot on {season.name_occasion(occasion[at])}, but the "
            f"occasions table does not give its {name} as unsampled then. Write 0, or correct the table."
        )


def _place(data: Captures, detection: int) -> str:
    covariates = data.animal_covariates
    return covariates.table.place(covariates.row[(covariates.target == detection).argmax()])


def _with_sites(data: Captures, name: str, by_detection: np.ndarray) -> Captures:
    """The study with these texts, (c,), as a category of the captures."""
    covariates = data.animal_covariates
    texts = np.full(len(covariates.table), None, dtype=object)
    texts[covariates.row] = by_detection[covariates.target]
    table = covariates.table.with_columns({name: Cells.of(texts, is_factor=True)})
    return replace(data, animal_covariates=replace(covariates, table=table))


def _dotted(season: Season) -> np.ndarray:
    dotted = np.zeros((len(season.ids), len(season.occasions)), dtype=bool)
    dotted[season.dots[:, 0], season.dots[:, 1]] = True
    return dotted


_Groups = tuple[str, tuple[str, ...], list[np.ndarray]]  # a name, its levels, and each season's (n,) codes


def _column_behind(data: Captures, patterns: list[np.ndarray]) -> _Groups | None:
    """A category, such as the site, within whose levels all animals have the same dots."""
    table, found = data.animal_covariates.table, []
    for name, cells in table.columns.items():
        is_category = is_site_name(name) or cells.is_factor or not is_mostly_numbers(table, name)
        if len(cells.texts) > MOST_GROUPS or not is_category or name in data.occasion_columns:
            continue
        if data.has_states and name == STATE:  # which an animal does not keep
            continue
        column = data.animal_column(name, categorical=True)
        groups = [values[season.is_first] for values, season in zip(column.values, data.seasons, strict=True)]
        levels = column.levels or ()
        if np.isnan(np.concatenate(groups)).any() or (2 * len(levels) > len(table) and not is_site_name(name)):
            continue
        pairs = zip(groups, patterns, strict=True)
        if all(len(set(zip(group, pattern, strict=True))) == len(set(group)) for group, pattern in pairs):
            found.append((name, levels, [group.astype(int) for group in groups]))
    return min(found, key=lambda each: (not is_site_name(each[0]), len(each[1])), default=None)


def _numbered_groups(data: Captures, patterns: list[np.ndarray]) -> _Groups:
    name = _GROUP_COLUMN
    while name in (*data.animal_columns, *data.occasion_columns):
        name += "_"
    return name, tuple(str(group + 1) for group in range(np.concatenate(patterns).max() + 1)), patterns
