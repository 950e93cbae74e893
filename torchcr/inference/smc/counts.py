"""How many animals are present on the latest occasion, have arrived so far, and will have come in all."""

import torch
from torch import Tensor

from torchcr.design.predictor import Covariates
from torchcr.design.sites import Values
from torchcr.families.likelihood import Likelihood
from torchcr.families.model import UNMARKED, Model
from torchcr.inference.memory import in_batches
from torchcr.inference.smc.stage import Stage
from torchcr.ops.random import multinomial_counts, uniform_like

_CERTAIN = 60.0  # a logit


def draw_counts(stage: Stage, season: int, occasion: int, values: Values, generator: torch.Generator) -> Values:
    """A draw of "present", "arrived" and "N" for each particle, as far as the model has them.

    A whole census would give the same, at the cost of every animal's arrival and departure.
    """
    model, likelihood = stage.model, stage.collapsed.likelihood
    seen = int(model.histories.seen[season])
    batches, counts = list(in_batches(values, stage.mover.batch)), {}
    if not model.closed:
        inspected = Likelihood(_Inspected(model, season, occasion), likelihood.resolution)
        gone = torch.cat([(_log_histories(inspected, some) - _log_histories(likelihood, some)) for some in batches])
        here = model.calendar.tensor(model.histories.last == occasion) | (uniform_like(gone, generator) >= gone.exp())
        counts["present"] = (here & model.calendar.tensor(model.histories.season == season)).sum(1).double()
    if model.abundance:
        unseen = torch.cat([_draw_unseen(likelihood, some, season, occasion, generator) for some in batches])
        if not model.closed:
            counts = {"present": counts["present"] + unseen[:, 0], "arrived": seen + unseen[:, :2].sum(1)}
        counts["N"] = seen + unseen.sum(1)
    return counts


class _Inspected(Model):
    """The same model, had every animal present on one occasion been detected.

    A history that ended earlier then has the probability of that history and of the animal having left.
    """

    def __init__(self, model: Model, season: int, occasion: int) -> None:
        vars(self).update(vars(model))
        self._inspected = model.calendar.by_occasion(model.calendar.within & False)
        self._inspected[0, season, 0, occasion] = True

    def detection_logits(self, values: Values, covariates: Covariates) -> dict[int, Tensor]:
        logits = super().detection_logits(values, covariates)
        return {table: torch.where(self._inspected, _CERTAIN, logit) for table, logit in logits.items()}


def _log_histories(likelihood: Likelihood, values: Values) -> Tensor:
    return likelihood.histories(values, likelihood.tabulator(values))


def _draw_unseen(
    likelihood: Likelihood, values: Values, season: int, occasion: int, generator: torch.Generator
) -> Tensor:
    """The animals never seen that are present, that have left, and that have not come: (particle, 3)."""
    tabulator, abundance = likelihood.tabulator, likelihood.model.abundance
    assert abundance is not None
    tables = tabulator(values)
    ever_seen, shape = tabulator.ever_seen(tables), tables.vanishing.shape
    present = tabulator.population_sum(tables, tables.unmarked * tables.log_missed[UNMARKED].exp())[:, season, occasion]
    arrived = tabulator.population_sum(tables, tables.entry.expand(shape))[:, season, : occasion + 1].sum(1)
    shares = torch.stack([present, arrived - ever_seen[:, season] - present, 1 - arrived], 1).clamp(min=0)
    return multinomial_counts(abundance.draw_unseen(values, ever_seen, generator)[:, season], shares, generator)
