"""A model's parts, built for one study."""

from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcr.data.captures import Captures, Kind
from torchcr.data.wording import counted, quote
from torchcr.design.calendar import Calendar
from torchcr.design.formulas.cases import SinceArrival
from torchcr.design.formulas.formula import Formula
from torchcr.design.formulas.predictor import Covariates, Predictor
from torchcr.design.histories import Histories
from torchcr.design.links import Links, returned
from torchcr.design.priors import Priors
from torchcr.design.quantities import Quantity
from torchcr.design.sites import ParameterSpace, Values
from torchcr.errors import InputError
from torchcr.model.abundance import Abundance
from torchcr.model.arrival.arrival import Arrival, ArrivalProcess, FixedArrival, FormulaArrival
from torchcr.model.arrival.gamma_process import GammaProcess
from torchcr.model.contradictions import refuse_contradictions
from torchcr.model.covariates.changing import ChangingCovariate
from torchcr.model.covariates.constant import ARRIVAL
from torchcr.model.covariates.individuals import Individuals
from torchcr.model.detection import Detection
from torchcr.model.families import Closed, CormackJollySeber, Family, JollySeber, RobustDesign
from torchcr.model.linear import Linear
from torchcr.model.linked.between_seasons import BetweenSeasons
from torchcr.model.mixture import MixturePart
from torchcr.model.part import LOG_ZERO, Part, Study
from torchcr.model.scans import MarkedShare
from torchcr.model.site_effort import covariate_models
from torchcr.model.states.chain import StateChain
from torchcr.model.survival import FormulaSurvival, Survival

UNMARKED, JUST_SEEN, MARKED = range(3)
"""What detection can depend on: never detected so far, detected on the occasion before, or detected earlier."""


class Rates(NamedTuple):
    """Each broadcasts over (chain, season, animal, occasion, node)."""

    covariates: Covariates
    log_entry: Tensor
    log_survival: Tensor


class Model:
    """A family's parts, built for one study. It is immutable.

    `family` is the model within a season, and `between` links the seasons of a robust design.
    To be `simulated`, it gives a law even to the covariates that its family takes as given.
    """

    def __init__(self, spec: Family, data: Captures, device: torch.device, simulated: bool = False) -> None:
        self.spec, self.data, self.device = spec, data, device
        links = Links(data, device) if isinstance(spec, RobustDesign) else None
        between_formulas = spec.formulas() if links else {}
        spec = self.family = spec.of_one_season
        self.closed, self.given_first_capture = isinstance(spec, Closed), isinstance(spec, CormackJollySeber)
        self.conditional = isinstance(spec, Closed) and spec.conditional and not simulated  # Huggins's likelihood
        self.calendar, self.histories = Calendar(data, device, spec.separate_seasons), Histories(data)
        self.priors = Priors(spec.priors, device, spec.fixed)
        study = Study(self.calendar, self.histories, self.priors, links)
        self._refuse_unusable_data(links is not None)
        if links:
            self.histories.lost = links.lost
        formulas = spec.formulas()
        has_scans = any(len(season.scans) for season in data.seasons)
        if not has_scans:
            formulas.pop("marked", None)
        models = covariate_models(spec, data, links is not None)
        self.individuals = Individuals(formulas | between_formulas, models, spec, study, conditions=not simulated)
        self.traits, self.changing = self.individuals.traits, self.individuals.changing
        chain = self.chain = self.individuals.chain  # of a multistate model
        self._refuse_misplaced_names(formulas)

        variables = self.individuals.variables
        self.arrival = self._arrival(formulas, study)
        self.survival = Survival(study) if self.closed else FormulaSurvival(formulas["survival"], variables, study)
        states = chain.records if chain else None
        self.detection = Detection(formulas, variables, study, self.given_first_capture, states)
        has_total = not (self.given_first_capture or self.conditional)
        self.between = (
            BetweenSeasons(between_formulas, self.individuals, study, links, self.conditional) if links else None
        )
        self.abundance = self._abundance(study) if has_total else None
        self.marked_share = MarkedShare(formulas["marked"], variables, study) if "marked" in formulas else None
        optional = (chain and chain.transitions, chain, self.abundance, self.marked_share)
        self.parts: list[Part] = [*self.between.parts] if self.between else []
        self.parts += [self.survival, *self.detection.parts.values(), self.arrival]
        self.parts += [*self.traits, *self.individuals.samples, *self.changing, *(part for part in optional if part)]
        self.mixtures = [part.mixture for part in self.parts if isinstance(part, MixturePart)]
        self.individuals.link_groups([part for part in self.parts if isinstance(part, Linear)])
        self.priors.refuse_unused()
        observed = {trait.name: trait.observed for trait in self.traits if trait.name not in self.individuals.ageing}
        observed |= {chain.name: self.histories.by_occasion(chain.recorded)} if chain else {}
        refuse_contradictions(
            {role: each for role, each in self.predictors.items() if role not in between_formulas},
            observed,
            self.calendar,
            self.histories,
            self.given_first_capture,
            self.detection.effort,
        )
        if not any(part.sites for part in self.parts):
            if not self.abundance:
                raise InputError("Every parameter of this model is fixed, so there is nothing to estimate.")
            self.abundance.stop_summing_out(self.between.study if self.between else study)
        sites = [site for part in self.parts for site in part.sites]
        self.space = ParameterSpace(self.between.sites(sites) if self.between else sites, device)
        self.notes = [*self.individuals.notes, *(note for part in self.parts for note in part.notes)]
        self.warnings = self.individuals.warnings  # about the data, so known before sampling
        if self.between:
            self.notes += self.between.notes
        elif self.calendar.seasons > 1 and (again := returned(data)):
            self.notes.append(
                f"{counted(again, 'animal')} seen in more than one season count afresh in each. RobustDesign "
                '(--between-survival "~ 1") would link the seasons, and estimate survival from one to the next.'
            )
        if has_scans and not self.marked_share:
            self.notes.append("The scans are not used: only a Jolly–Seber model estimates the passage population.")
        if not has_total and np.isfinite(self.calendar.unmarked).any():
            self.notes.append("The counts of unmarked animals are not used: this likelihood has no N.")

        # States that detection cannot tell apart share one table.
        uses = self.detection.individual
        differs = "caught_before" in uses or "resight" in self.detection.parts or self.given_first_capture
        marked = MARKED if differs else UNMARKED
        self.table_of_state = (UNMARKED, JUST_SEEN if "caught_last" in uses else marked, marked)
        self._flags = self.calendar.tensor([0.0, 1.0]).reshape(2, 1, 1, 1, 1, 1)
        self._occasion = torch.arange(self.calendar.occasions, device=device)[:, None]
        self._is_built = True

    def __setattr__(self, name: str, value: object) -> None:
        if "_is_built" in vars(self):
            raise AttributeError(f"A Model is immutable, so its {name} cannot be set.")
        super().__setattr__(name, value)

    @property
    def latent(self) -> ChangingCovariate:
        """The covariate that the collapsed likelihood carries as its latent state, in a model with just one."""
        (covariate,) = self.changing
        return covariate

    @property
    def state_chain(self) -> StateChain | None:
        """The Markov chain of a multistate model, whether it moves between occasions or between seasons."""
        return self.chain or (self.between.chain if self.between else None)

    @property
    def atoms(self) -> int:
        return self.arrival.atoms

    def truncated(self, atoms: int) -> "Model":
        """The same model with its gamma process cut at so many atoms. Zero leaves it as it is."""
        if atoms in (0, self.atoms):
            return self
        arrival = self.arrival.truncated(atoms)
        parts = [arrival if part is self.arrival else part for part in self.parts]
        space = ParameterSpace([site for part in parts for site in part.sites], self.device)
        return self.replaced(arrival=arrival, parts=parts, space=space)

    def replaced(self, **members: Any) -> "Model":
        """A copy with other members, which the caller must keep consistent with the rest."""
        model = copy(self)
        vars(model).update(members)
        return model

    @property
    def predictors(self) -> dict[str, Predictor]:
        return {part.predictor.role: part.predictor for part in self.parts if isinstance(part, Linear)}

    @property
    def has_quadrature(self) -> bool:
        """Whether a covariate is summed over nodes, which are laid for plausible values of the parameters alone."""
        return bool(self.changing) or not all(trait.finite for trait in self.traits)

    @property
    def structures(self) -> set[str]:
        return {part.structure for part in self.parts if part.structure}

    def complete(self, values: Values) -> Values:
        """The sites' values, with each formula's coefficients on the user's scale added."""
        values = dict(values)
        for part in self.parts:
            part.complete(values)
        return values

    def values_at(self, position: Tensor) -> Values:
        """Completed, from (chain, dimension)."""
        return self.complete(self.space.constrain(position))

    def given(self, named: Mapping[str, Any], generator: torch.Generator) -> Values:
        """Completed values for one chain, from parameters named as in the summary."""
        return {name: value for part in self.parts for name, value in part.given(named, generator).items()}

    def report(self, values: Values) -> list[Quantity]:
        return [quantity for part in self.parts for quantity in part.report(values)]

    def rates(self, values: Values, traits: Mapping[str, Tensor], changing: Covariates) -> Rates:
        """For animals with these traits, (chain, season, animal), and these values of the changing covariates."""
        covariates = self.individuals.covariates(traits) | changing
        log_survival = self.survival.log_survival(values, covariates)
        on_arrival = {name: traits[name][..., None, None] for name in self.individuals.ageing}
        log_entry = self.arrival.log_shares(values, covariates | on_arrival, log_survival)
        if ARRIVAL in traits:
            log_entry = torch.where(self._occasion == traits[ARRIVAL][..., None, None], log_entry, LOG_ZERO)
        return Rates(covariates, log_entry, log_survival)

    def detection_logits(self, values: Values, covariates: Covariates) -> dict[int, Tensor]:
        """logit p for each table in `table_of_state`."""
        flags = self._flags
        return {
            state: self.detection.logit(
                values, covariates, flags[int(state != UNMARKED)], flags[int(state == JUST_SEEN)]
            )
            for state in sorted(set(self.table_of_state))
        }

    def _arrival(self, formulas: Mapping[str, Formula], study: Study) -> Arrival:
        within = self.calendar.within
        if not isinstance(self.family, JollySeber):
            return FixedArrival(study, within if self.given_first_capture else within.cumsum(1) == 1)
        if isinstance(self.family.arrival, ArrivalProcess):
            return self.family.arrival.build(study, formulas)
        return FormulaArrival(formulas["arrival"], self.individuals.variables, study)

    def _abundance(self, study: Study) -> Abundance:
        largest = getattr(self.family, "max_N", None)
        if self.between:
            return Abundance(self.between.study, largest, "N_total", self.calendar.unmarked.reshape(1, -1))
        return Abundance(study, largest)

    def _refuse_unusable_data(self, linked: bool) -> None:
        self.data.require_fittable()
        for season in self.data.seasons if not linked else ():
            where = f"Season {season.label}" if season.label else "The study"
            if not len(season.ids):
                raise InputError(f"{where} has no animals, so it says nothing about them. Leave it out.")
            for at in np.flatnonzero(season.is_first & (season.kinds[season.occasion] == Kind.RESIGHT)):
                raise InputError(
                    f"Animal {quote(season.ids[season.animal[at]])} is resighted on "
                    f"{season.name_occasion(season.occasion[at])} by a mark from an earlier season. Link the seasons "
                    "with RobustDesign (--between-survival), or give the occasions the kind 'capture'."
                )
        if self.calendar.occasions < 2:
            raise InputError("The study has one occasion, and capture–recapture needs at least two.")

    def _refuse_misplaced_names(self, formulas: Mapping[str, Formula]) -> None:
        behaviour = dict.fromkeys(("caught_before", "caught_last"), "only detection responds to earlier captures")
        timed = [name for name, variable in self.individuals.variables.items() if isinstance(variable, SinceArrival)]
        if self.closed and "cohort" in timed:
            raise InputError("A closed population is one cohort, present from the start. Leave 'cohort' out.")
        after_arrival = (*timed, *(covariate.name for covariate in self.changing))
        if isinstance(process := getattr(self.family, "arrival", None), ArrivalProcess):
            process.refuse(formulas, (*after_arrival, *self.individuals.ageing))
            if self.chain and isinstance(process, GammaProcess):
                raise InputError(
                    "A multistate model cannot have GammaProcess arrivals. Use a formula, or NormalMixture."
                )
        reasons = {
            "arrival": behaviour | dict.fromkeys(after_arrival, "it has no value until the animal has arrived"),
            "survival": behaviour,
            "capture": {"caught_before": "every animal in this model is marked"} if self.given_first_capture else {},
        }
        for role, formula in formulas.items():
            for factor in formula.factors:
                if reason := reasons.get(role, {}).get(factor.variable):
                    raise InputError(f"The {role} formula cannot use '{factor.variable}': {reason}.")
