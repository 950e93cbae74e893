"""How many animals are present on the latest occasion, have arrived so far, and will have come in all."""

import numpy as np
import torch
from torch import Tensor

from torchcr.design.sites import Values
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.memory import batch_size, in_batches

_LEVELS = {"q2.5": 0.025, "q5": 0.05, "q50": 0.5, "q95": 0.95, "q97.5": 0.975}


def draw_counts(collapsed: Collapsed, occasion: int, values: Values, generator: torch.Generator) -> dict[str, Tensor]:
    """In the last season, a draw for each particle of "present", "arrived" and "N", as far as the model has them."""
    model, batches = collapsed.model, []
    for some in in_batches(values, batch_size(collapsed.population.numbers_per_chain, model.device)):
        census, counts = collapsed.census(some, generator), {}
        cohorts = (census.seen, census.unseen)
        if not model.closed:
            seen, unseen = (c.total((c.arrival <= occasion) & (c.departure >= occasion)) for c in cohorts)
            counts["present"] = seen + unseen
        if model.abundance and not model.closed:
            counts["arrived"] = census.seen.total() + census.unseen.total(census.unseen.arrival <= occasion)
        if model.abundance:
            counts["N"] = census.seen.total() + census.unseen.total() + census.never_present
        batches.append(counts)
    return {name: torch.cat([counts[name][:, -1] for counts in batches]) for name in batches[0]}


def summary_of(draws: Tensor) -> dict[str, float]:
    """Its quantiles are whole numbers of animals."""
    counts = draws.cpu().numpy()
    quantiles = np.quantile(counts, list(_LEVELS.values()), method="inverted_cdf").tolist()
    return {"mean": float(counts.mean()), "sd": float(counts.std(ddof=1)), **dict(zip(_LEVELS, quantiles, strict=True))}
