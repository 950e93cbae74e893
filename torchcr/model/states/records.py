"""Which states a chain has, and the one recorded at each detection."""

import re
from typing import NamedTuple

import numpy as np

from torchcr.data.captures import Column
from torchcr.data.wording import listing, quote
from torchcr.design.formulas.variables import Variable
from torchcr.errors import InputError
from torchcr.model.covariates.covariate_models import MarkovChain
from torchcr.model.part import Study

MOST_STATES = 30
_COMMON = 10  # captures in one state, beside which a single one in another may be a slip


class StateRecords(NamedTuple):
    """The first `observable` levels are those in the data. No animal is ever detected in the others."""

    name: str  # in the formulas
    levels: tuple[str, ...]
    observable: int
    recorded: np.ndarray  # (c,), NaN where a detection has no state
    notes: tuple[str, ...]

    @classmethod
    def of(cls, name: str, column: Column, model: MarkovChain, study: Study) -> "StateRecords":
        seen, recorded = column.levels or (), np.concatenate(column.values)
        if np.isnan(recorded).all():
            raise InputError(f"'{column.name}' has no value at any capture, so it cannot be a Markov chain.")
        for level in set(seen) & set(model.unobservable):
            raise InputError(f"The state {quote(level)} is named as unobservable, but animals were recorded in it.")
        hidden = [*map(str, model.unobservable), *_fixed_as_unobservable(column.name, seen, study)]
        hidden = list(dict.fromkeys(hidden))
        if len(seen) + len(hidden) > MOST_STATES:
            raise InputError(
                f"'{column.name}' has {len(seen) + len(hidden)} states ({listing(seen, 4)}), and a Markov chain may "
                f"have {MOST_STATES}. Merge some of them; a measurement is better as OrnsteinUhlenbeck."
            )
        notes = [note for note in column.notes if "The value changes for" not in note]
        notes += [column.conflict] if column.conflict else []
        notes.append(f"'{column.name}' is a Markov chain over the states {listing([*seen, *hidden], MOST_STATES)}.")
        uses = np.bincount(recorded[~np.isnan(recorded)].astype(int), minlength=len(seen))
        if uses.max() >= _COMMON and (once := [level for level, count in zip(seen, uses, strict=True) if count == 1]):
            notes.append(
                f"Only one capture is in {listing(once)}. If that is a slip, correct it: each state adds moves."
            )
        if hidden:
            notes.append(f"No animal can be detected while it is in {listing(hidden)}.")
        if unrecorded := int(np.isnan(recorded).sum()):
            notes.append(
                f"'{column.name}' is not recorded at {unrecorded:,} of the captures, and is summed over there. "
                "That assumes that all states are equally likely to go unrecorded."
            )
        return cls(name, (*seen, *hidden), len(seen), recorded, tuple(notes))

    @property
    def variable(self) -> Variable:
        return Variable(self.name, np.arange(float(len(self.levels))), self.levels)

    @property
    def detectable(self) -> Variable:
        """As the formulas of detection see it, with no coefficient for an unobservable state."""
        return Variable(self.name, np.arange(float(self.observable)), self.levels)


def _fixed_as_unobservable(label: str, seen: tuple[str, ...], study: Study) -> list[str]:
    """As in MARK, a state that is in no history is declared by fixing its capture probability at 0."""
    pattern = re.compile(rf"(?:capture|resight)_probability\[{re.escape(label)}=([^,]+)\]")

    def level(name: str, value: float) -> str | None:
        found = pattern.fullmatch(name)
        return found[1] if found and value == 0 and found[1] not in seen else None

    return [str(level(name, 0)) for name in study.priors.withdraw(level)]
