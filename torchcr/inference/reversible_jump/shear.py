"""The collapsed posterior in coordinates that follow the ridge which counts of unmarked animals make through N."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.reversible_jump.by_stay import StayEvaluator
from torchcr.inference.reversible_jump.evaluation import Evaluation, LikelihoodEvaluator
from torchcr.inference.target import Target


class ShearedPosterior:
    """Given the rest, the counts fix N to a fraction of a percent, so nothing else can move unless N moves with it.

    Here N's coordinate is measured from the value that the rest imply. That is a shear, whose Jacobian is one.
    Without counts the coordinates are the model's own.
    """

    def __init__(self, collapsed: Collapsed) -> None:
        model = self.model = collapsed.model
        calendar, histories = model.calendar, model.histories
        self.evaluator = (StayEvaluator if StayEvaluator.suits(model) else LikelihoodEvaluator)(collapsed.likelihood)
        self.batch = collapsed.batch
        self.log_posterior = Target(self._log_posterior, self.batch)
        self.by_season = Target(self._by_season, self.batch)
        self._implied_at = Target(lambda position: self._implied(self.evaluator(self.values(position))), self.batch)
        self.seen = calendar.tensor(histories.seen * 1.0)
        self.counts = calendar.tensor(np.nan_to_num(calendar.unmarked) * self.evaluator.has_counts)
        self.noticed = self.counts.scatter_add(1, self.evaluator.first, self.evaluator.count)  # unmarked, by occasion
        self._transform = model.space.transforms["unseen"] if self.evaluator.has_counts else None
        if self._transform:
            self._unseen = model.space.slices["unseen"]
            self._least, self._most = (self._transform(torch.full_like(self.seen, x)) for x in (-np.inf, np.inf))
            self._is_bounded = bool(self._most.isfinite().all())

    def values(self, position: Tensor) -> Values:
        """Completed, but with no meaning for N where there are counts."""
        return self.model.values_at(position)

    def upon(self, position: Tensor) -> Tensor:
        """One of the model's positions, (dimension,), with N at the value that the rest imply."""
        position = position.clone()
        if self._transform:
            position[self._unseen] = 0
        return position

    def model_position(self, position: Tensor) -> Tensor:
        if not self._transform:
            return position
        position = position.clone()
        position[:, self._unseen] += self._implied_at(position)
        return position

    def of_all_seasons(self, position: Tensor) -> Tensor:
        """(chain, 1)"""
        return self.by_season(position).sum(1, True)

    def _by_season(self, position: Tensor) -> Tensor:
        """All of the log posterior that a jump changes but the mixtures' own prior, (chain, season)."""
        values, abundance = self.values(position), self.model.abundance
        evaluation = self.evaluator(values)
        total = (evaluation.histories() * self.evaluator.count).sum(2)
        if self._transform:
            total = total + self._place(position, values, evaluation)
        return (
            total + abundance.log_factor(values, evaluation.caught.sum(2), evaluation.counted) if abundance else total
        )

    def _log_posterior(self, position: Tensor) -> Tensor:
        total, values = self.model.space.log_prior(position)
        values = self.model.complete(values)
        evaluation = self.evaluator(values)
        if self._transform:
            total = total + self._place(position, values, evaluation).sum(1)
        return total + evaluation.log_likelihood(values)

    def _place(self, position: Tensor, values: Values, evaluation: Evaluation) -> Tensor:
        """Put the true N among the values, and give the change in its site's log Jacobian."""
        assert self._transform is not None
        free, log_jacobian = position[:, self._unseen], self._transform.log_abs_det_jacobian
        before, free = log_jacobian(free, values["unseen"]), free + self._implied(evaluation)
        values["unseen"] = self._transform(free)
        return log_jacobian(free, values["unseen"]) - before

    def _implied(self, evaluation: Evaluation) -> Tensor:
        """The coordinate of N = all noticed / the chance of being noticed, kept smoothly within N's bounds."""
        assert evaluation.counted is not None
        noticed = self.noticed.sum(1)
        total = noticed / (evaluation.caught + evaluation.counted).sum(2).clamp(min=1e-30)
        unseen, blur = total - self.seen, total / noticed.sqrt()
        shift = _log_positive(unseen - self._least, blur)
        return shift - _log_positive(self._most - unseen, blur) if self._is_bounded else shift


def _log_positive(x: Tensor, blur: Tensor) -> Tensor:
    """log x where x is well above `blur`, and finite everywhere."""
    return blur.log() + (x / (2 * blur)).asinh()
