"""A short cut through the likelihood, for animals that differ only in how long they stay."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchcr.design.sites import Values
from torchcr.inference.reversible_jump.evaluation import Evaluation, LikelihoodEvaluator
from torchcr.likelihood.likelihood import Likelihood
from torchcr.model.covariates.constant import ARRIVAL, STAYERS
from torchcr.model.model import MARKED, UNMARKED, Model
from torchcr.ops.precision import SMALLEST


class StayEvaluator(LikelihoodEvaluator):
    """The groups are summed out first, into one law of departure d given arrival b. Then, as in the paper,

        P(h) = Σ_{b ≤ f} Σ_{d ≥ l} β_b P(d | b) · missed(b → f) · detections(f → l) · missed(l → d),

    which is two matrix products for all histories at once. The general tables carry every group and arrival through
    each history, at several times the cost. Matrices are (chain, season, occasion, earlier occasion).
    """

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        model = self.model
        calendar, histories, occasion = model.calendar, model.histories, np.arange(model.calendar.occasions)
        assert model.individuals.arrival_occasion is not None
        tensor = calendar.tensor
        self._age = model.individuals.arrival_occasion.age(tensor(occasion)[None, None]).transpose(2, 4).contiguous()
        self._arrived = tensor(np.tri(calendar.occasions))
        self._groups = next((trait for trait in model.traits if trait.name == STAYERS), None)
        self._slots = tensor(self._groups.nodes(0) if self._groups else [0.0])[None, None]
        first, last = (ends[self.example][..., None] for ends in (histories.first, histories.last))
        between = (occasion > first) & (occasion <= last)
        again = between & (histories.detection(self.example[..., None], occasion) >= 0)
        self._detections = tensor(np.concatenate([occasion == first, between, again], 2) * 1.0)
        self._any_lost = bool(histories.lost.any())
        cell = (histories.lost[self.example] * calendar.occasions + last[..., 0]) * calendar.occasions + first[..., 0]
        self._cell = tensor(cell)[None]
        self.response_numbers = 4 * calendar.within.size * calendar.occasions * self._slots.numel()

    @staticmethod
    def suits(model: Model) -> bool:
        names = {trait.name for trait in model.traits}
        in_arrival = "arrival" in model.predictors and model.predictors["arrival"].individual
        simple = model.arrival.covers_everyone and not (
            model.changing or model.chain or model.given_first_capture or in_arrival
        )
        simple &= "cohort" not in model.individuals.variables
        return simple and names - {STAYERS} == {ARRIVAL} and model.detection.individual <= {"caught_before"}

    def __call__(self, values: Values) -> Evaluation:
        model, staying = self.model, self._staying(values)
        logits = model.detection_logits(values, {})
        logit, marked_logit = (logits[model.table_of_state[state]][:, :, 0, :, 0] for state in (UNMARKED, MARKED))
        log_missed = logsigmoid(-logit)
        shares = model.arrival.log_shares(values, {}, staying)[:, :, :, :, 0].exp()
        arriving = self._missed_between(log_missed.cumsum(2) - log_missed) * shares
        unmarked = (arriving * staying[:, :, :-1]).sum(3)
        caught = unmarked * logit.sigmoid()
        counted = unmarked * self._chance_counted(values) if self.has_counts else None

        def histories() -> Tensor:
            marked_missed = logsigmoid(-marked_logit)
            ending = self._missed_between(marked_missed.cumsum(2)).mT @ -staying.diff(dim=2)
            ending = torch.cat([ending, staying[:, :, :-1]], 2) if self._any_lost else ending
            ends = (ending @ arriving.mT).flatten(2).take_along_dim(self._cell, 2)
            terms = torch.cat([log_missed + logit, marked_missed, marked_logit], 2)
            return ends.clamp(min=SMALLEST).log() + torch.einsum("csk,spk->csp", terms, self._detections)

        def log_likelihood(values: Values) -> Tensor:
            assert model.abundance is not None
            total = (histories() * self.count).sum(2) + model.abundance.log_factor(values, caught.sum(2), counted)
            return total.sum(1) + model.marked_share.log_likelihood(values) if model.marked_share else total.sum(1)

        return Evaluation(caught, counted, histories, log_likelihood)

    def response(self, values: Values) -> Tensor:
        logit = self.model.detection_logits(values, {})[UNMARKED][:, :, 0, :, 0]
        log_missed, chance = (
            logsigmoid(-logit),
            logit.sigmoid() + (self._chance_counted(values) if self.has_counts else 0),
        )
        unmarked = self._missed_between(log_missed.cumsum(2) - log_missed) * self._staying(values)[:, :, :-1]
        return (unmarked * chance[..., None]).mT

    def _staying(self, values: Values) -> Tensor:
        """P(d ≥ t | b), for t up to one past the last occasion. It is one where t ≤ b."""
        covariates, share = {"age": self._age}, self._slots + 1
        if self._groups:
            share = self._groups.log_density(values, self._slots).exp()
            covariates[STAYERS] = self._slots[..., None, None]
        each = (self.model.survival.log_survival(values, covariates) * self._arrived).cumsum(3).exp()
        return pad((share[:, :, None] @ each.flatten(3)).view_as(each[:, :, 0]), (0, 0, 1, 0), value=1.0)

    def _missed_between(self, cumulative: Tensor) -> Tensor:
        return ((cumulative[..., None] - cumulative[:, :, None]) * self._arrived).exp() * self._arrived

    def _chance_counted(self, values: Values) -> Tensor:
        return (self.model.detection.counted(values, {}) * self._is_counted)[:, :, 0, :, 0]
