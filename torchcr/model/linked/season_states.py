"""A state that holds for a season and moves between seasons, as in MARK's multistate robust design."""

import numpy as np
from torch import Tensor

from torchcr.data.captures import Column
from torchcr.data.wording import counted
from torchcr.design.sites import Values
from torchcr.errors import InputError
from torchcr.model.covariates.constant import CategoricalTrait
from torchcr.model.covariates.covariate_models import MarkovChain
from torchcr.model.part import Study
from torchcr.model.states.records import StateRecords

_MOST_SLIPS = 0.02  # of the visits with two recorded states


def moves_between_seasons(column: Column, model: MarkovChain, study: Study) -> bool:
    """As the user asks, or else if next to no animal of a robust design changes its state within a season."""
    if study.links is None or model.between_seasons is not None:
        return bool(study.links and model.between_seasons)
    recorded = np.concatenate(column.values)
    repeated = (np.bincount(study.histories.animal, ~np.isnan(recorded)) > 1).sum()
    return bool(_changing_visits(recorded, study) <= _MOST_SLIPS * repeated)


class SeasonState(CategoricalTrait):
    """An attending animal's state. Its law is that of the chain between seasons, so here each level has weight one.

    An animal in an unobservable state counts as absent, so the levels are the observable ones. `records` has all the
    states, and the one recorded at each visit in the order of `links.histories`.
    """

    def __init__(self, records: StateRecords, model: MarkovChain, study: Study, conditioned: bool) -> None:
        assert study.links is not None
        super().__init__(records.detectable, study.histories.first_recorded(records.recorded), study)
        self.model, self.records = model, records._replace(recorded=self.observed[study.links.visit])
        self.notes = [f"'{self.label}' holds for a whole season, and moves from one season to the next."]
        self.warnings, self.conditioned = [], conditioned
        if conditioned and (missing := int(np.isnan(self.observed).sum())):
            raise InputError(
                f"The conditional likelihood needs an animal's '{self.label}' in every season in which it was seen, "
                f"and {missing:,} are missing. Leave out conditional, so that they are summed over, or fill them in."
            )
        if (changing := _changing_visits(records.recorded, study)) and model.between_seasons is None:
            self.warnings.append(
                f"'{self.label}' changes within a season for {counted(changing, 'animal')}, and each keeps the state "
                f"first recorded in that season. --covariate {self.label}=markov:between says that this is what you "
                "mean, and markov:within follows the moves within seasons instead (between_seasons= in Python)."
            )

    def typical(self, values: Values) -> Tensor:
        counts = np.bincount(self.observed[~np.isnan(self.observed)].astype(int), minlength=len(self.levels))
        return self.calendar.tensor(counts / counts.sum())[None, None]

    def _add_shares(self, concentration: float) -> None:
        """The chain has the shares."""


def _changing_visits(recorded: np.ndarray, study: Study) -> int:
    animal = study.histories.animal
    return len(np.unique(animal[np.abs(recorded - study.histories.first_recorded(recorded)[animal]) > 0]))
