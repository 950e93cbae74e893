"""The kinds of animal that can be present on each occasion, which `age` and `cohort` tie to the occasion."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchcr.design.calendar import Calendar
from torchcr.design.formulas.variables import Variable, built_in_variable

_MOST_LEVELS = 40  # distinct numbers that are each given their own cases
_FEWEST_CASES, _FEWEST_REPEATS, _CASES_AT_ONCE = 4096, 6, 20_000


@dataclass(frozen=True, eq=False)
class SinceArrival(Variable):
    """`age`, or `cohort`: the occasion of arrival. With `given_first_capture`, an animal arrives when it is marked."""

    given_first_capture: bool = False


def since_arrival(name: str, calendar: Calendar, given_first_capture: bool) -> SinceArrival:
    if name == "age":
        return SinceArrival(name, built_in_variable(name, calendar).values, given_first_capture=given_first_capture)
    levels = built_in_variable("occasion", calendar).levels
    return SinceArrival(name, np.arange(float(calendar.occasions)), levels, given_first_capture=given_first_capture)


@dataclass(frozen=True)
class Cases:
    """Each is a (season, occasion) cell, flattened, and a value of each of the animals' variables."""

    cell: np.ndarray
    values: dict[str, np.ndarray]

    def of(self, variable: Variable) -> np.ndarray:
        return self.values[variable.name] if variable.individual else variable.values.ravel()[self.cell]

    def select(self, which: np.ndarray | slice) -> "Cases":
        return Cases(self.cell[which], {name: values[which] for name, values in self.values.items()})

    def chunks(self) -> Iterator["Cases"]:
        return (self.select(slice(start, start + _CASES_AT_ONCE)) for start in range(0, len(self.cell), _CASES_AT_ONCE))

    def restricted(self, variable: Variable) -> Variable:
        """With a sample of only the values that occur."""
        if variable.name not in self.values:
            return variable
        occurring = self.values[variable.name]
        own = occurring if isinstance(variable, SinceArrival) else variable.values[np.isin(variable.values, occurring)]
        return replace(variable, values=own, seasons=None)


def arrival_cases(role: str, variables: Mapping[str, Variable], calendar: Calendar, applies: np.ndarray) -> Cases:
    """Each cell with each arrival that can precede it, if any of the variables counts from arrival."""
    timed = [variable for variable in variables.values() if isinstance(variable, SinceArrival)]
    if not timed:
        return Cases(np.flatnonzero(applies), {})
    arrives, given_first = calendar.within, timed[0].given_first_capture
    if given_first:
        firsts = [np.bincount(each.occasion[each.is_first], minlength=1) > 0 for each in calendar.data.seasons]
        arrives = calendar.pad(firsts, False)
    precedes = np.tri(calendar.occasions, k=-int(given_first and role not in ("survival", "transition")), dtype=bool)
    season, occasion, arrival = np.nonzero(applies[:, :, None] & arrives[:, None] & precedes)
    on_arrival = calendar.interval_before[season, 0] if calendar.separate else calendar.typical_interval
    age = calendar.times[season, occasion] - calendar.times[season, arrival] + on_arrival
    values = {variable.name: age if variable.name == "age" else arrival.astype(float) for variable in timed}
    return Cases(season * calendar.occasions + occasion, values)


def every_case(role: str, variables: Mapping[str, Variable], calendar: Calendar, applies: np.ndarray) -> Cases:
    """Those of `arrival_cases` with every level of each category, and with even quantiles of each measurement."""
    cases, measured = arrival_cases(role, variables, calendar, applies), []
    for name, variable in sorted(variables.items()):
        if variable.individual and name not in cases.values:
            levels = np.unique(variable.values)
            if variable.levels or (variable.bounded_below and len(levels) <= _MOST_LEVELS):
                cases = _repeated(cases, len(levels))
                cases.values[name] = np.resize(levels, len(cases.cell))
            else:
                measured.append(variable)
    if measured and len(cases.cell):
        cases = _repeated(cases, max(_FEWEST_REPEATS, -(-_FEWEST_CASES // len(cases.cell))))
        shares = (np.arange(len(cases.cell)) + 0.5) / len(cases.cell)
        for seed, variable in enumerate(measured):
            quantiles = np.sort(variable.values)[(shares * len(variable.values)).astype(int)]
            cases.values[variable.name] = np.random.default_rng(seed).permutation(quantiles)
    return cases


def _repeated(cases: Cases, times: int) -> Cases:
    return cases.select(np.arange(len(cases.cell)).repeat(times))
