"""Plain words on a posterior with several modes."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from torchcr.design.quantities import Quantity
from torchcr.inference.modes.sweep import MODE
from torchcr.results.summary import side_by_side
from torchcr.results.text.wording import joined

_FELT_SHARE = 0.025  # which a 95% interval reaches
_ENOUGH_CROSSINGS = 10  # for each chain


def on_modes(quantities: list[Quantity], statistics: dict[str, Tensor]) -> Iterator[str]:
    """`statistics` are the sampler's, (chain, draw)."""
    if MODE not in statistics:
        return
    mode = statistics[MODE].numpy().astype(int)
    shares = np.bincount(mode.ravel()) / mode.size
    felt = [k for k in np.argsort(-shares) if shares[k] > _FELT_SHARE]
    if len(felt) < 2:
        return
    natural = [q for q in quantities if q.headline and q.name.endswith(("_probability", "_transition", "_share", "N"))]
    rows, draws = side_by_side(natural or quantities)
    means, sds = (np.array([statistic(draws.numpy()[mode == k], 0) for k in felt]) for statistic in (np.mean, np.std))
    row = int(np.nan_to_num(np.ptp(means, axis=0) / (sds.mean(0) + 1e-12)).argmax())
    places = joined([f"{mean:.3g}" for mean in means[:, row]])
    found = f"The posterior has {len(felt)} modes, in which {rows[row]} is about {places}."
    remedy = "Simplify the formulas, or rule out what is implausible with a prior or a fixed value."
    if (crossings := int((np.diff(mode, axis=1) != 0).sum())) < _ENOUGH_CROSSINGS * len(mode):
        yield (
            f"{found} The chains crossed between them only {crossings} times, so their shares are not known, and the "
            f"summary cannot be trusted. {remedy}"
        )
    else:
        yield (
            f"{found} The chains move between them, and give them {joined([f'{shares[k]:.0%}' for k in felt])} of the "
            f"draws, so a mean may fall where no mode is. sample_stats['{MODE}'] has each draw's. {remedy}"
        )
