"""The Pólya–Gamma block: capture coefficients and their smoothing variances, given who was present."""

import numpy as np
import torch
from torch import Tensor

from torchcr.data.captures import Kind
from torchcr.design.formulas.predictor import Predictor
from torchcr.design.priors import is_inside
from torchcr.inference.adaptation.smoothing import prior_precision
from torchcr.inference.kernels.metropolis import accepts
from torchcr.model.model import Model
from torchcr.ops.polya_gamma import polya_gamma
from torchcr.ops.random import gamma, normal_like
from torchcr.population.population import Population

_MOST_COEFFICIENTS = 200
_STAND_IN_PRECISION = 0.3  # about a logistic prior's


class PolyaGammaBlock:
    """With ω ~ PG(present, η), the binomial likelihood of the catches is normal in the coefficients.

    They are proposed under a normal surrogate for their prior, and accepted on its ratio to the true prior.
    """

    def __init__(self, model: Model) -> None:
        predictor, space, calendar, histories = (
            model.predictors["capture"],
            model.space,
            model.calendar,
            model.histories,
        )
        self.model, self.space = model, space
        every = torch.arange(space.size, device=model.device)
        self.index = torch.cat([every[space.slices[name]] for name in predictor.coefficients.site_names])
        self._penalised = [site for site in predictor.coefficients.sites if site.scale_site]
        self._cells = calendar.tensor(np.flatnonzero(predictor.fixed.free & (calendar.kinds != Kind.NONE)))
        # η = offset + design @ position. The offset, from offset() and fixed values, is η at the origin.
        points = torch.nn.functional.pad((self.index[:, None] == every).double(), (0, 0, 1, 0))
        logits = predictor(model.values_at(points), {})[:, :, 0, :, 0]
        logits = logits.expand(-1, calendar.seasons, calendar.occasions).flatten(1)[:, self._cells]
        self._offset, self._design = logits[0], (logits[1:] - logits[0]).T
        # A first capture that the model conditions on is no trial.
        self._given = calendar.tensor(histories.first_captures * model.given_first_capture).flatten()[self._cells]
        caught = calendar.tensor(histories.count(histories.animal, histories.occasion))
        self._caught = caught.flatten()[self._cells] - self._given

    @staticmethod
    def suits(model: Model) -> bool:
        """Catches must be binomial by occasion, and nothing else may depend on the coefficients."""
        predictor: Predictor | None = model.predictors.get("capture")
        if not predictor or predictor.individual or (model.abundance and model.abundance.has_counts):
            return False
        if model.detection.effort or model.detection.hiding:  # only those at sampled sites, or observable, are trials
            return False
        if model.between:  # where the stays of measured animals in the seasons they were missed are approximate
            return False
        if model.conditional:  # whose drawn population has no animals unseen
            return False
        if model.calendar.separate and model.calendar.seasons > 1:  # its one dense system would span the seasons
            return False
        unbounded = not any(model.space.transforms[name] for name in predictor.coefficients.site_names)
        return unbounded and bool(predictor.coefficients.site_names) and predictor.size <= _MOST_COEFFICIENTS

    def __call__(self, position: Tensor, population: Population, generator: torch.Generator) -> Tensor:
        occasions, space, index = self.model.calendar.occasions, self.space, self.index
        present = population.seen.present(occasions) + population.unseen.present(occasions)
        trials = present.flatten(1)[:, self._cells] - self._given
        current = position[:, index]
        weights = polya_gamma(trials, self._offset + current @ self._design.T, generator)

        precision = torch.where(space.precision > 0, space.precision, _STAND_IN_PRECISION).repeat(len(position), 1)
        for site in self._penalised:
            scale = position[:, space.slices[str(site.scale_site)]]
            precision[:, space.slices[site.name]] = prior_precision(site, space, scale)
        precision, location = precision[:, index], space.location[index]
        root = torch.linalg.cholesky_ex((self._design.T * weights[:, None]) @ self._design + precision.diag_embed()).L
        pull = (self._caught - trials / 2 - weights * self._offset) @ self._design + precision * location
        half = (
            torch.linalg.solve_triangular(root, pull[..., None], upper=False) + normal_like(pull, generator)[..., None]
        )
        drawn = torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0]
        stand_in = (precision * ((current - location).square() - (drawn - location).square())).sum(1) / 2
        position = self._accept(position, position.index_copy(1, index, drawn), -stand_in, generator)
        for site in self._penalised:
            position = self._redraw_scale(position, site.name, str(site.scale_site), generator)
        return position

    def _redraw_scale(self, position: Tensor, name: str, scale_name: str, generator: torch.Generator) -> Tensor:
        """σ² is proposed from its inverse-gamma conditional under a prior flat in log σ."""
        space = self.space
        transform, prior, at = space.transforms[scale_name], space.sites[scale_name].prior, space.slices[scale_name]
        assert transform is not None and prior is not None
        effects = position[:, space.slices[name]] * space.sites[name].unit
        old = transform(position[:, at])
        new = (effects.square().sum(1, True) / 2 / gamma(torch.full_like(old, effects.shape[1] / 2), generator)).sqrt()
        log_ratio = prior.log_prob(new) + new.log() - prior.log_prob(old) - old.log()
        allowed = is_inside(prior, new)
        accept = allowed & accepts(log_ratio, generator)
        position = position.clone()
        position[:, at] = torch.where(accept, transform.inv(new), position[:, at])
        return position

    def _accept(self, old: Tensor, new: Tensor, correction: Tensor, generator: torch.Generator) -> Tensor:
        before, after = self.space.log_prior(torch.cat([old, new]))[0].chunk(2)
        accept = accepts(after - before + correction, generator)
        return torch.where(accept[:, None], new, old)
