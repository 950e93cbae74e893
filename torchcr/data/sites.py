"""Sites, or other groups of animals, that were sampled on different occasions.

The occasions' covariates then have a row for each occasion and each site that was sampled on it, and one of their
columns names the site. The captures have a column of the same name, with one value for each animal unless the sites are
the states of multistate data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchcr.data.covariates import Column, Covariates, loosely
from torchcr.data.season import Season


@dataclass(frozen=True, eq=False)
class SiteVisits:
    """The k pairs of an occasion and a site that was sampled on it, in order of occasion."""

    name: str  # of the column of sites
    seasons: Sequence[Season]
    covariates: Covariates  # of the occasions

    @property
    def occasion(self) -> np.ndarray:
        """(k,) each visit's occasion, counted through all the seasons."""
        return self.covariates.target

    @property
    def by_visit(self) -> Covariates:
        """The covariates with a target for each visit."""
        return replace(self.covariates, target=np.arange(len(self.occasion)))

    def column(self, name: str, *, categorical: bool = False) -> Column:
        """A covariate, as one array, (k,)."""
        return self.by_visit.column(name, [len(self.occasion)], categorical=categorical or name == self.name)

    def varies(self, name: str, *, categorical: bool = False) -> bool:
        """Whether a covariate differs between the sites on some occasion."""
        values = self.column(name, categorical=categorical).values[0]
        known = ~np.isnan(values)
        return bool(((np.diff(self.occasion[known]) == 0) & (np.diff(values[known]) != 0)).any())

    def spread(self, values: np.ndarray, levels: Sequence[str]) -> list[np.ndarray]:
        """Values of the visits as (site, occasion) in each season, for these sites; NaN where there was no visit."""
        sites = self.column(self.name)
        position = {loosely(level): index for index, level in enumerate(levels)}
        site = np.array([position.get(loosely(text), -1) for text in sites.levels or ()])[sites.values[0].astype(int)]
        ends = np.cumsum([len(season.occasions) for season in self.seasons])
        table = np.full((len(levels), ends[-1]), np.nan)
        table[site[site >= 0], self.occasion[site >= 0]] = values[site >= 0]
        return np.split(table, ends[:-1], axis=1)

    def sampled(self, levels: Sequence[str]) -> list[np.ndarray]:
        """(site, occasion) bool for each season."""
        return [table == 1 for table in self.spread(np.ones(len(self.occasion)), levels)]
