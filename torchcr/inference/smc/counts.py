"""How many animals are present on the latest occasion, have arrived so far, and will have come in all."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.formulas.predictor import Covariates
from torchcr.design.sites import Values
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.memory import batch_size, in_batches
from torchcr.likelihood.likelihood import Likelihood
from torchcr.model.model import UNMARKED, Model
from torchcr.ops.random import multinomial_counts, uniform_like
from torchcr.population.horvitz_thompson import with_unseen

_CERTAIN = 60.0  # a logit
_LEVELS = {"q2.5": 0.025, "q5": 0.05, "q50": 0.5, "q95": 0.95, "q97.5": 0.975}


def draw_counts(collapsed: Collapsed, occasion: int, values: Values, generator: torch.Generator) -> dict[str, Tensor]:
    """In the last season, a draw for each particle of "present", "arrived" and "N", as far as the model has them.

    A drawn population gives the same, at the cost of every animal's arrival and departure to the end of the season.
    """
    likelihood, model = collapsed.likelihood, collapsed.model
    if model.conditional:
        population = with_unseen(model, values, collapsed.population(values, generator), generator)
        return {"N": (population.seen.total() + population.unseen.total())[:, -1]}
    inspected = None if model.closed else Likelihood(_Inspected(model, occasion), likelihood.resolution)
    size = min(
        collapsed.batch,
        batch_size(8 * len(likelihood.profiles.option_pattern) + 8 * model.histories.size, model.device),
    )
    batches = [_counts(likelihood, inspected, occasion, some, generator) for some in in_batches(values, size)]
    return {name: torch.cat([counts[name] for counts in batches]) for name in batches[0]}


def summary_of(draws: Tensor) -> dict[str, float]:
    """Its quantiles are whole numbers of animals."""
    counts = draws.cpu().numpy()
    quantiles = np.quantile(counts, list(_LEVELS.values()), method="inverted_cdf").tolist()
    return {"mean": float(counts.mean()), "sd": float(counts.std(ddof=1)), **dict(zip(_LEVELS, quantiles, strict=True))}


class _Inspected(Model):
    """The same model, had every animal present on one occasion of the last season been detected.

    A history that ended earlier then has the probability of that history and of the animal having left.
    """

    _inspected: Tensor

    def __init__(self, model: Model, occasion: int) -> None:
        inspected = model.calendar.by_occasion(model.calendar.within & False)
        inspected[0, -1, 0, occasion] = True
        vars(self).update(vars(model), _inspected=inspected)

    def detection_logits(self, values: Values, covariates: Covariates) -> dict[int, Tensor]:
        logits = super().detection_logits(values, covariates)
        return {table: torch.where(self._inspected, _CERTAIN, logit) for table, logit in logits.items()}


def _counts(
    likelihood: Likelihood, inspected: Likelihood | None, occasion: int, values: Values, generator: torch.Generator
) -> dict[str, Tensor]:
    model, tabulator, counts = likelihood.model, likelihood.tabulator, {}
    seen, here, rescaled = int(model.histories.seen[-1]), model.calendar.tensor(0.0), model.calendar.tensor(0.0)
    tables = tabulator(values)
    if model.abundance:
        ever_seen, shape = tabulator.ever_seen(tables), tables.backward.shape
        missed = tabulator.population_sum(tables, tables.forward * tables.log_missed[UNMARKED].exp())[:, -1, occasion]
        arrived = tabulator.population_sum(tables, tables.entry.expand(shape))[:, -1, : occasion + 1].sum(1)
        shares = torch.stack([missed, arrived - ever_seen[:, -1] - missed, 1 - arrived], 1).clamp(min=0)
        unseen = model.abundance.draw_unseen(values, ever_seen, generator)[:, -1]
        here, gone, _ = multinomial_counts(unseen, shares, generator).unbind(1)
        counts = {"N": seen + unseen} if model.closed else {"arrived": seen + here + gone, "N": seen + unseen}
        # `by_animal` is given that the animal was seen, which the inspection makes likelier by this much.
        rescaled = (missed / ever_seen[:, -1]).log1p()[:, None]
    if inspected is None:
        return counts
    left = ((inspected.by_animal(values) - likelihood.by_animal(values, tables))[:, -seen:] + rescaled).exp()
    stayed = model.calendar.tensor(model.histories.last[-seen:] == occasion) | (uniform_like(left, generator) >= left)
    return {"present": here + stayed.sum(1).double()} | counts
