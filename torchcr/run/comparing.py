"""Compare and average several fits of the same data."""

from collections.abc import Mapping, Sequence

import pandas as pd

from torchcr.errors import InputError
from torchcr.results.model_sets.averaging import averaged_table
from torchcr.results.model_sets.comparison import comparison_table
from torchcr.results.record import FitData
from torchcr.run.fit import Fit


def compare(*fits: Fit | Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Rank fits of the same data by how well each predicts an observation that was left out (PSIS-LOO).

    Give the fits one after another, or in a dictionary by name. `verdict` says whether each can be told from the best,
    and `weight` is its stacking weight. `preferred` marks one model, or none where the data do not choose. Fits by
    `smc` also get their log Bayes factor against the one with most evidence.
    """
    return comparison_table(_records(fits))


def average(
    *fits: Fit | Mapping[str, Fit] | Sequence[Fit], weights: Mapping[str, float] | Sequence[float] | None = None
) -> pd.DataFrame:
    """The summary of a mixture of the fits' posteriors, by default with the stacking weights of `compare`.

    Its rows are the probabilities, for each class and occasion that any model tells apart, and whatever else all the
    fits report, such as N. Coefficients are left out. `attrs["weights"]` has the weights.
    """
    return averaged_table(_records(fits), weights)


def _records(fits: Sequence[object]) -> dict[str, FitData]:
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    pairs = (
        list(given.items()) if isinstance(given, Mapping) else [(f"model {k}", fit) for k, fit in enumerate(given, 1)]
    )
    for name, fit in pairs:
        if not isinstance(fit, Fit):
            raise InputError(
                f"Only fits can be compared, and {name} is a {type(fit).__name__}. load opens a saved run."
            )
    named = {str(name): fit.record for name, fit in pairs if isinstance(fit, Fit)}
    if len(named) < max(2, len(pairs)):
        raise InputError("A comparison needs two or more fits, each with a name of its own.")
    return named
