"""A column of the captures as a model uses it: which law it follows, and what each animal's value is."""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np

from torchcr.data.captures import Column
from torchcr.data.wording import counted, listing
from torchcr.design.formulas.variables import Variable
from torchcr.errors import InputError
from torchcr.model.covariates.ageing import Ageing, coded_classes
from torchcr.model.covariates.covariate_models import (
    AgeClass,
    AtMarking,
    Categorical,
    CovariateModel,
    Normal,
    OrnsteinUhlenbeck,
    Poisson,
)
from torchcr.model.covariates.outliers import far_values, far_warning
from torchcr.model.covariates.repeats import Repeats, judge_repeats
from torchcr.model.families import Closed, CormackJollySeber, Family
from torchcr.model.part import Study

_MOST_GROUPS = 4  # of a category within which the spread between animals is judged
_MOST_LEFT_OUT = 0.02  # of the animals; more than that are a kind of animal, or a code, for the user to judge


class Span(IntEnum):
    """How long a value holds in a robust design. A covariate's law may depend on those of a lower rank."""

    LIFE = 0
    AGEING = 1
    SEASON = 2


class Measurements:
    """`measured` is (c,), for each detection, and `observed` (n,), for each animal; both are NaN where unknown.

    `model` is the user's, or the one chosen from the data. `groupings` are the detections' codes in the model's
    categories.
    """

    def __init__(
        self,
        name: str,
        column: Column,
        asked: CovariateModel | None,
        spec: Family,
        study: Study,
        groupings: Sequence[np.ndarray],
    ) -> None:
        self.name, self.label, self._column, self._spec, self._study = name, column.name, column, spec, study
        self.measured, self.levels, self.notes = np.concatenate(column.values), column.levels, list(column.notes)
        self.warnings: list[str] = []
        self.ageing: Ageing | None = None
        self.span, self.class_by_season = Span.SEASON, np.zeros(0)
        self.error_sd = 0.0  # of one measurement, where a constant is measured with error
        self._conditional, histories = getattr(spec, "conditional", False), study.histories
        distinct = np.unique(self.measured[~np.isnan(self.measured)])
        if len(distinct) < (1 if column.levels else 2):
            raise InputError(f"'{column.name}' has no two different values, so it can explain nothing. Leave it out.")
        self.usual = float(distinct[-1])  # the largest value that is not far from the others
        self._binary = distinct.tolist() == [0, 1]
        if column.levels and asked and not isinstance(asked, Categorical | AtMarking | AgeClass):
            raise InputError(f"'{column.name}' is used as a category, so it cannot be {type(asked).__name__}.")

        if isinstance(asked, AgeClass) and study.links:  # it moves between seasons alone
            self.model: CovariateModel = Categorical()
            self.levels = tuple(map(str, asked.classes))
            self.observed = histories.first_recorded(coded_classes(column, self.levels))
        elif isinstance(asked, AgeClass):
            given_first_capture, closed = isinstance(spec, CormackJollySeber), isinstance(spec, Closed)
            self.ageing = Ageing(
                column, asked, study, histories.first * given_first_capture if given_first_capture or closed else None
            )
            self.model = Categorical(by_season=asked.by_season)
            self.observed, self.levels, self.notes = self.ageing.on_arrival, self.ageing.levels, self.ageing.notes
        elif spec.format_1_covariates:
            self._as_in_format_1(asked)
        elif column.levels or (self._binary and (asked is None or isinstance(asked, AtMarking))):
            self._as_category(asked)
        else:
            self._leave_out_far_values(asked, groupings)
            self._as_number(asked, groupings)

    @property
    def changes(self) -> bool:
        return isinstance(self.model, OrnsteinUhlenbeck)

    @property
    def variable(self) -> Variable:
        histories = self._study.histories
        sample, season = self.observed, histories.season
        if self.changes:
            sample, season = self.measured, season[histories.animal]
        known = ~np.isnan(sample)
        if self.levels and (self.ageing or self.span == Span.AGEING):  # a class with nobody marked is still reached
            return Variable(self.name, np.append(sample[known], np.arange(len(self.levels))), self.levels)
        if not self.levels and len(np.unique(sample[known])) < 2:
            raise InputError(f"The first '{self.label}' of every animal is the same, so it can explain nothing.")
        bounded = isinstance(self.model, Categorical | Poisson)
        return Variable(self.name, sample[known], self.levels, bounded, seasons=season[known])

    def _as_category(self, asked: CovariateModel | None) -> None:
        histories, label = self._study.histories, self.label
        self.model = Categorical(by_season=bool(asked and asked.by_season))
        self.observed = histories.first_recorded(self.measured)
        differs = np.abs(self.measured - self.observed[histories.animal]) > 0
        if isinstance(asked, AtMarking):
            if asked.mean is not None:
                raise InputError(f"'{label}' is a category, so it has no mean= to give.")
            self.notes.append(f"'{label}' is each animal's first recorded value, held constant.")
        elif differs.any():
            names = self.levels or ("0", "1")
            moves = np.column_stack([self.observed[histories.animal], self.measured])[differs].astype(int)
            kinds, counts = np.unique(moves, axis=0, return_counts=True)
            before, after = (names[code] for code in kinds[counts.argmax()])
            self.warnings.append(
                f"'{label}' changes between captures for {counted(len(np.unique(histories.animal[differs])), 'animal')}"
                f", most often from {listing([before])} to {listing([after])}. Each animal keeps its first recorded "
                f"value for life, since a later one depends on how long it lived. If these are states or sites that "
                f"animals move between, use MarkovChain (--covariate {label}=markov). If they are age classes, use "
                f"AgeClass (--covariate {label}=ageing:{before},{after}). If the value at marking is what you mean, "
                f"AtMarking (--covariate {label}=first) says so. If they are slips, correct them."
            )

    def _as_number(self, asked: CovariateModel | None, groupings: Sequence[np.ndarray]) -> None:
        histories, label = self._study.histories, self.label
        self.observed = histories.first_recorded(self.measured)
        if isinstance(asked, OrnsteinUhlenbeck):
            if self._conditional:
                raise InputError(
                    f"The conditional likelihood needs '{label}' on every occasion, so it cannot change. Use its first "
                    f"value (--covariate {label}=first), or leave out conditional."
                )
            self.model = asked
            return
        repeats = self._repeats(groupings)
        self.model = asked or Normal()
        if isinstance(asked, AtMarking):
            self.model = Normal(by_season=asked.by_season, mean=asked.mean)
            self.notes.append(f"'{label}' is each animal's first recorded value, held constant.")
        elif repeats.verdict in ("slips", "error"):
            self.error_sd = repeats.error_sd
            self.notes.append(_constant_note(label, repeats))
        elif repeats.verdict == "constant":
            pass
        elif asked is None and not self._conditional:
            self.model = OrnsteinUhlenbeck()
        elif isinstance(asked, Normal) and isinstance(self._spec, Closed):
            self.observed = histories.per_animal(replace(self._column, values=(self.measured,)))
            self.notes.append(f"'{label}' differs between an animal's captures; its mean is used.")
        else:
            follow = "Leave out conditional" if self._conditional else f"Use OrnsteinUhlenbeck (--covariate {label}=ou)"
            self.warnings.append(
                f"'{label}' changes between captures, but is held constant. Each animal keeps its first recorded "
                f"value, since later ones depend on how often it was caught. {follow} to follow the change; "
                f"AtMarking (--covariate {label}=first) says that the first value is what you mean."
            )

    def _as_in_format_1(self, asked: CovariateModel | None) -> None:
        """Any difference is change; a category takes its last value, and a number held constant its mean."""
        column = self._column
        is_category = column.levels or (self._binary and not column.changes)
        self.model = asked or (Categorical() if is_category else OrnsteinUhlenbeck() if column.changes else Normal())
        self.observed = self._study.histories.per_animal(column)
        if column.changes and not self.changes:
            self.notes.append(f"'{self.label}' differs between an animal's captures; its mean is used.")

    def _leave_out_far_values(self, asked: CovariateModel | None, groupings: Sequence[np.ndarray]) -> None:
        """One such value sets the spread of a normal law, and the chains then wander far from all the others."""
        histories, x = self._study.histories, self.measured
        far = far_values(x, [histories.season[histories.animal], *groupings], histories.animal)
        if not far.any():
            return
        few = len(np.unique(histories.animal[far])) <= max(2, _MOST_LEFT_OUT * histories.size)
        left_out = few and len(np.unique(x[~far & ~np.isnan(x)])) > 1
        left_out &= not (self._conditional or isinstance(asked, Poisson))
        self.warnings.append(far_warning(self._study.calendar.data.animal_covariates, self.label, x, far, left_out))
        self.usual = float(np.nanmax(x[~far]))
        if left_out:
            self.measured = np.where(far, np.nan, x)
            self.notes = [note for note in self.notes if "used as given" not in note]

    def _repeats(self, groupings: Sequence[np.ndarray]) -> Repeats:
        histories, season = self._study.histories, self._study.histories.season[self._study.histories.animal]
        time = self._study.calendar.times[season, histories.occasion]
        few = [histories.first_recorded(codes) for codes in groupings if np.nanmax(codes) < _MOST_GROUPS]
        cells = np.nan_to_num(np.column_stack([histories.season, *few]), nan=-1)
        group = np.unique(cells, axis=0, return_inverse=True)[1].ravel()[histories.animal]
        return judge_repeats(self.measured, histories.animal, time, group)


def _constant_note(label: str, repeats: Repeats) -> str:
    if repeats.verdict == "slips":
        evidence = f"only {repeats.differing:,} of its {repeats.pairs:,} repeats differ, which looks like slips"
    else:
        evidence = f"its {repeats.pairs:,} repeats differ as measurement error of sd {repeats.error_sd:.2g} would"
    return (
        f"'{label}' is taken as constant, at each animal's first recorded value: {evidence}. If it really changes, "
        f"choose OrnsteinUhlenbeck (--covariate {label}=ou)."
    )
