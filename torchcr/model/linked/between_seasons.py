"""Recruitment, survival and temporary emigration from one season to the next."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcr.design.calendar import Calendar
from torchcr.design.distributions import UniformProbability
from torchcr.design.formulas.cases import SinceArrival, since_arrival
from torchcr.design.formulas.coefficients import Intercept
from torchcr.design.formulas.formula import FROM, TO, Formula
from torchcr.design.formulas.predictor import Covariates, Predictor
from torchcr.design.formulas.variables import Variable, built_in_variable
from torchcr.design.links import Links
from torchcr.design.sites import Site, Values
from torchcr.errors import InputError
from torchcr.model.arrival.arrival import FormulaArrival
from torchcr.model.contradictions import refuse_contradictions
from torchcr.model.covariates.constant import ARRIVAL
from torchcr.model.covariates.individuals import Individuals
from torchcr.model.covariates.measurements import Span
from torchcr.model.detection import MARKED_EARLIER
from torchcr.model.families import CormackJollySeber, JollySeber
from torchcr.model.linear import Linear
from torchcr.model.linked.season_states import SeasonState
from torchcr.model.part import Part, Study
from torchcr.model.states.chain import StateChain
from torchcr.model.survival import FormulaSurvival

_STARTING_LOGIT = -1.0  # of absence
_MOST_SHARED = 400  # parameters of single seasons that join the dense metric


class SeasonRates(NamedTuple):
    """Over (chain, animal, season), and then over the living states.

    Those are attending in each observable state, being in each unobservable one, and, if animals can be absent, being
    so in each state. A model without states has one.
    """

    recruited: Tensor  # the share that is recruited in the season, in each observable state
    moving: Tensor  # (..., from, to): surviving to the next season, and being in that state there
    dying: Tensor  # before the next season; after the last, every record ends


class BetweenSeasons:
    """The parts of a robust design. Their formulas run on `links.calendar`, whose occasions are the seasons.

    `lifelong` traits keep one value. `ageing` has each age class's table over (class on recruitment, season of
    recruitment, season). A model is `timed` if the season of recruitment matters afterwards. A `conditional` one takes
    each animal's first season as given, and has no recruitment. A `chain` moves an animal's state from season to
    season: it has so many `states`, of which the first are `observable`.
    """

    def __init__(
        self, formulas: Mapping[str, Formula], individuals: Individuals, study: Study, links: Links, conditional: bool
    ) -> None:
        self.links, calendar = links, links.calendar
        self.study = Study(calendar, links.histories, study.priors)
        columns = individuals.measurements
        self.ageing = {name: each.class_by_season for name, each in columns.items() if each.span == Span.AGEING}
        seasonal = {name for name, each in columns.items() if each.span != Span.LIFE} | {ARRIVAL, MARKED_EARLIER}
        state = individuals.season_state
        moving = [state.name] if state else []
        self.lifelong = [trait.name for trait in individuals.traits if trait.name not in (*seasonal, *moving)]
        linked = (*self.lifelong, *self.ageing, MARKED_EARLIER, *moving)
        self.linked = [trait.name for trait in individuals.traits if trait.name in linked]
        for trait in individuals.traits:
            for parent in trait.parents if trait.name in self.lifelong else ():
                if parent.name not in self.lifelong:
                    raise InputError(
                        f"'{trait.label}' is kept for life, so it cannot depend on '{parent.label}', which is not."
                    )

        variables = {
            factor.variable: _variable(role, factor.variable, individuals, study.calendar, calendar)
            for role, formula in {**formulas, **({"transition": state.model.formula()} if state else {})}.items()
            for factor in formula.factors
            if factor.variable not in (FROM, TO)
        }
        self.chain, self.states, self.observable = None, 1, 1
        if state:
            variables[state.name] = state.records.variable
            self.chain = self._state_chain(state, variables, formulas["recruitment"], conditional)
            self.states, self.observable = len(state.records.levels), state.records.observable
        self._since = [name for name, variable in variables.items() if isinstance(variable, SinceArrival)]
        self.timed = bool(self.ageing or self._since)
        self.survival = FormulaSurvival(formulas["between_survival"], variables, self.study, "between_survival")
        self.recruitment = None
        if not conditional:
            on_entry = variables | ({state.name: state.variable} if state else {})
            self.recruitment = FormulaArrival(formulas["recruitment"], on_entry, self.study, "recruitment")
        season = np.arange(calendar.occasions)[None]
        applies = {"emigration": season > 0, "stay_absent": (season > 0) & (links.steps[1:].cumsum()[season - 1] > 1)}
        if "stay_absent" in formulas and not applies["stay_absent"].any():
            raise InputError("Staying absent needs three seasons or more. Leave out stay_absent.")
        intercept = Intercept(UniformProbability(calendar.tensor(1.0)), _STARTING_LOGIT)
        self.absence = {
            role: Linear(Predictor(role, formulas[role], variables, calendar, cells, intercept, study.priors))
            for role, cells in applies.items()
            if role in formulas
        }
        self.parts: list[Part] = [self.survival, *self.absence.values(), *filter(None, [self.recruitment])]
        self.parts += [self.chain.transitions, self.chain] if self.chain else []
        self._each_state = calendar.tensor(np.arange(self.states * 1.0)).view(1, 1, 1, 1, -1)
        self.notes = list(links.notes)
        self._times = calendar.tensor(calendar.times[0])
        self._ageing = {name: calendar.tensor(table * 1.0) for name, table in self.ageing.items()}
        self._later_steps = [calendar.tensor(np.roll(links.steps, -1) > k) for k in range(1, links.steps.max())]

        roles = {"survival": self.survival} | ({"arrival": self.recruitment} if self.recruitment else {})
        first_visit = links.visit[links.histories.first_detection]
        known = {trait.name: trait.observed[first_visit] for trait in individuals.traits if trait.name in self.lifelong}
        known |= {state.name: links.histories.by_occasion(state.records.recorded)} if state else {}
        predictors = {role: part.predictor for role, part in roles.items()}
        refuse_contradictions(predictors, known, calendar, links.histories, False, None)

    @property
    def has_absence(self) -> bool:
        """Whether an animal can be alive and not attend."""
        return bool(self.absence) or self.states > self.observable

    def covariates(self, traits: Mapping[str, Tensor], recruited: Tensor | None = None) -> Covariates:
        """What the formulas see of animals with these traits on recruitment, and this season of it.

        Those are (chain, animal), and the results broadcast over (chain, 1, animal, season, state).
        """
        covariates = {name: value[:, None, :, None, None] for name, value in traits.items()}
        covariates |= {self.chain.name: self._each_state} if self.chain else {}
        if recruited is None:
            return covariates
        for name, table in self._ageing.items():
            covariates[name] = table[traits[name].long(), recruited][:, None, ..., None]
        elapsed = (self._times - self._times[recruited][..., None]).clamp(min=0)[:, None, ..., None]
        since = {
            "age": elapsed + self.links.calendar.typical_interval,
            "cohort": recruited[:, None, :, None, None] * 1.0,
        }
        return covariates | {name: since[name].to(elapsed) for name in self._since}

    def shares(self, values: Values, on_recruitment: Covariates) -> Tensor:
        """Of the recruits in each season and state, (chain, animal, season, state); ones in a conditional model."""
        if self.recruitment is None:
            return torch.ones_like(self._times)[None, None, :, None].expand(-1, -1, -1, self.observable)
        if self.chain is None:
            return self.recruitment.log_shares(values, on_recruitment)[:, 0].exp()
        on_recruitment = on_recruitment | {self.chain.name: self._each_state[..., : self.observable]}
        by_season = self.recruitment.log_shares(values, on_recruitment).exp()
        return (by_season * self.chain.shares(values)[..., : self.observable])[:, 0]

    def rates(self, values: Values, on_recruitment: Covariates, covariates: Covariates) -> SeasonRates:
        """Both come from `covariates`, the first without the season of recruitment.

        An animal survives according to the state that it leaves, moves, and is absent according to the one reached.
        """
        log_survival = self.survival.log_survival(values, covariates)[:, 0].expand(-1, -1, -1, self.states)
        moving, dying = log_survival.exp()[..., None], -log_survival.expm1()
        if self.chain:
            moving = moving * self.chain.transitions.matrices(values, covariates).by_occasion()[:, 0]
        if self.absence:  # (..., absent before, state before, absent after, state after)
            moving = moving[:, :, :, None, :, None] * self._attendance(values, covariates)[:, :, :, :, None]
            moving, dying = moving.flatten(5).flatten(3, 4), torch.cat([dying, dying], 3)
        return SeasonRates(self.shares(values, on_recruitment), moving, dying)

    def sites(self, sites: list[Site]) -> list[Site]:
        """The model's sites, with the seasons that each affects made true.

        Every season's chance of being seen bears on all the others. Only where their own parameters are too many for
        a dense metric do they keep one in blocks, which then costs some mixing and no accuracy.
        """
        own = {site.name for part in self.parts for site in part.sites}
        sizes = [site.start.numel() for site in sites if site.seasons and not site.scale_site]
        is_shared = sum(sizes) <= _MOST_SHARED
        return [
            replace(site, seasons=None) if site.name in own or (is_shared and not site.scale_site) else site
            for site in sites
        ]

    def _attendance(self, values: Values, covariates: Covariates) -> Tensor:
        """[[1 − γ″, γ″], [1 − γ′, γ′]] of the next season, to the power of its steps: (..., from, to, state)."""
        logits = [part.predictor(values, covariates)[:, 0] for part in self.absence.values()]
        logits = [torch.cat([logit[:, :, 1:], logit[:, :, :1]], 2) for logit in logits]
        logit = torch.stack(torch.broadcast_tensors(logits[0], logits[-1]), 3)
        power = step = torch.stack([-logit, logit], 4).sigmoid()
        for takes in self._later_steps if len(logits) > 1 else ():
            product = (power[:, :, :, :, :, None] * step[:, :, :, None]).sum(4)
            power = torch.where(takes[:, None, None, None], product, power)
        return power

    def _state_chain(
        self, state: SeasonState, variables: Mapping[str, Variable], recruitment: Formula, conditional: bool
    ) -> StateChain:
        """The seasons are the occasions of an open model, whose arrivals are the recruits."""
        if state.model.by_season:
            raise InputError(f"For shares of '{state.label}' by season, use recruitment=\"~ season * {state.label}\".")
        family = CormackJollySeber() if conditional else JollySeber(arrival=recruitment.text)
        return StateChain(state.records, state.model, variables, family, self.study, True)


def _variable(role: str, name: str, individuals: Individuals, within: Calendar, between: Calendar) -> Variable:
    """A name's meaning between seasons, where `time` and `age` are on that scale too."""
    refusal = f"The {role} formula cannot use '{name.strip('`')}':"
    if name in ("caught_before", "caught_last"):
        raise InputError(f"{refusal} only detection responds to earlier captures.")
    if name == "age" or (name == "cohort" and name not in (*within.data.animal_columns, *within.data.occasion_columns)):
        if role == "recruitment":
            raise InputError(f"{refusal} it has no value until the animal has been recruited.")
        return since_arrival(name, between, False)
    if name in ("season", "occasion", "time", "first"):
        return replace(built_in_variable("occasion" if name == "season" else name, between), name=name)
    variable = individuals.variables[name]
    if variable.individual:
        return replace(variable, seasons=None)
    values = [np.unique(row[used & ~np.isnan(row)]) for row, used in zip(variable.values, within.within, strict=True)]
    for season, own in zip(within.data.seasons, values, strict=True):
        if len(own) > 1:
            raise InputError(
                f"{refusal} it varies within season {season.label}. Give a column with one value for each season."
            )
    return replace(variable, values=np.array([[own[0] if len(own) else np.nan for own in values]]))
