"""Detection where the sites were sampled on different occasions.

An animal's site is a categorical covariate like any other, so the unseen animals have sites too, and every likelihood
and sampler sums or draws over them. Detection is impossible wherever the animal's site was not sampled. In a
multistate model the site may be the state instead.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchcr.data.captures import STATE, Captures, Kind
from torchcr.data.wording import option
from torchcr.design.formulas.formula import BUILT_IN_NAMES, Formula
from torchcr.design.formulas.predictor import Covariates
from torchcr.design.formulas.variables import Variable
from torchcr.errors import InputError
from torchcr.model.covariates.covariate_models import Categorical, CovariateModel, MarkovChain
from torchcr.model.families import Family
from torchcr.model.part import Study
from torchcr.ops.random import categorical


def covariate_models(spec: Family, data: Captures, linked: bool = False) -> dict[str, CovariateModel]:
    """The user's models of covariates, one for the data's states, and one for the site if the effort is by site."""
    models, visits = dict(spec.covariate_models()), data.site_visits
    if data.has_states:
        models.setdefault(STATE, MarkovChain())
    if visits is None:
        return models
    if data.moves_between_sites:
        if not isinstance(models[STATE], MarkovChain):
            raise InputError(f"The effort is given by '{STATE}', which animals move between, so it is a MarkovChain.")
        return models
    if not isinstance(models.get(visits.name, Categorical()), Categorical):
        raise InputError(
            f"The effort is given by '{visits.name}', so it is a category that an animal keeps. If animals move "
            f"between those sites, read the data with {option('states')} instead."
        )
    return {visits.name: Categorical(by_season=len(data.seasons) > 1 and not linked)} | models


class SiteEffort:
    """Tables over (1, season, site, occasion, 1), which each animal reads at its own site."""

    def __init__(self, formulas: Mapping[str, Formula], variables: Mapping[str, Variable], study: Study) -> None:
        calendar = self._calendar = study.calendar
        visits = calendar.data.site_visits
        assert visits is not None
        self.name = f"`{visits.name}`" if visits.name in BUILT_IN_NAMES else visits.name
        self.levels = variables[self.name].levels or ()
        self.is_sampled = self._padded(visits.sampled(self.levels), False)  # (season, site, occasion)
        # A site that was never sampled in a season is no part of its N. As a site where nobody was seen, it gets
        # next to no share; as one where nobody could be, its share and so N would have no bound. Linked seasons
        # know its share from the others, and animals that move go there all the same.
        never = ~self.is_sampled.any((0, 2) if study.links else 2, keepdims=True)
        self._sampled = self._table(self.is_sampled | (never & (not calendar.data.moves_between_sites)))
        self._covariates: dict[str, Tensor] = {}
        for role, formula in formulas.items():
            for variable in (variables[factor.variable] for factor in formula.factors):
                column = variable.name.strip("`")
                if not (variable.individual and column in calendar.data.occasion_columns):
                    continue
                if role not in ("capture", "resight"):
                    raise InputError(
                        f"The {role} formula cannot use '{column}', which differs by '{visits.name}' on an occasion: "
                        "only detection can."
                    )
                values = visits.column(column, categorical=variable.levels is not None).values[0]
                table = self._padded(visits.spread(values, self.levels), np.nan)
                self._covariates[variable.name] = self._table(self._filled(table, variable, role))
        self._release = self._table(self._release_shares(study))

    def sampled(self, covariates: Covariates, occasion: Tensor | None = None) -> Tensor:
        """Whether each animal's site was sampled, over (chain, season, animal, occasion, 1)."""
        return self._calendar.at(self._at_site(self._sampled, covariates), occasion)

    def with_effort(self, covariates: Covariates, occasion: Tensor | None = None) -> Covariates:
        """The covariates, and those of the occasions that differ between the sites."""
        at = self._calendar.at
        return covariates | {name: at(self._at_site(x, covariates), occasion) for name, x in self._covariates.items()}

    def release_share(self, covariates: Covariates) -> Tensor:
        """Of the animals marked at each animal's site, the share that the study marked on each occasion."""
        return self._at_site(self._release, covariates)

    def draw_releases(self, traits: Mapping[str, Tensor], generator: torch.Generator) -> Tensor:
        """(chain, season, animal) occasions of marking, for a model that conditions on them."""
        shares = self.release_share({self.name: traits[self.name][..., None, None]})
        return categorical(shares[..., 0].log(), generator)

    def _at_site(self, table: Tensor, covariates: Covariates) -> Tensor:
        return table.take_along_dim(covariates[self.name].long(), 2)

    def _table(self, values: np.ndarray) -> Tensor:
        return self._calendar.tensor(values)[None, ..., None]

    def _padded(self, by_season: list[np.ndarray], fill: float) -> np.ndarray:
        widths = [((0, 0), (0, self._calendar.occasions - table.shape[1])) for table in by_season]
        return np.stack([np.pad(*pair, constant_values=fill) for pair in zip(by_season, widths, strict=True)])

    def _filled(self, table: np.ndarray, variable: Variable, role: str) -> np.ndarray:
        """The table with a harmless value wherever it is not read."""
        kind = Kind.CAPTURE if role == "capture" else Kind.RESIGHT
        needed = self.is_sampled & (self._calendar.kinds == kind)[:, None]
        for season, site, occasion in np.argwhere(needed & np.isnan(table)):
            raise InputError(
                f"The {role} formula uses '{variable.name}', which has no value for '{self.levels[site]}' on "
                f"{self._calendar.data.seasons[season].name_occasion(occasion)}. Fill it in."
            )
        is_read = ~np.isnan(table) & (self._calendar.planned != Kind.NONE)[:, None]
        return np.where(is_read, table, variable.values[0])

    def _release_shares(self, study: Study) -> np.ndarray:
        histories = study.histories
        column = self._calendar.data.animal_column(self.name.strip("`"), categorical=True)
        site = histories.first_recorded(np.concatenate(column.values))
        known, counts = ~np.isnan(site), np.zeros(self.is_sampled.shape)
        np.add.at(counts, (histories.season[known], site[known].astype(int), histories.first[known]), 1)
        catching = (self._calendar.kinds == Kind.CAPTURE)[:, None]
        for fallback in (self.is_sampled & catching, self._calendar.within[:, None]):  # for a site with no animals
            counts = np.where(counts.any(2, keepdims=True), counts, fallback)
        return counts / counts.sum(2, keepdims=True)
