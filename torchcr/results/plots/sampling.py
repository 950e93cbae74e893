"""Whether the chains agree, and how far the data moved the prior."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from torchcr.errors import InputError, suggest
from torchcr.results.plots import canvas
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.prior import prior_rows
from torchcr.results.record import FitData
from torchcr.results.text.main_rows import main_rows

_TRACED_POINTS, _TRACED_CHAINS = 300, 3
_BAND = "#d4d4d4"


def traces(fit: FitData, rows: list[str] | None) -> Picture:
    """By default the first of the main rows, and of the others the two quantities that mixed worst."""
    if rows is None:
        main = fit.summary.loc[main_rows(fit)].dropna()
        worst = main["ess_bulk"].sort_values().index
        worst = worst[~pd.Index([row.partition("[")[0] for row in worst]).duplicated()]
        rows = list(dict.fromkeys([*main.index[:1], *worst]))[:3]
    figure, every = panels("Traces, and each chain's ranks among all draws", len(rows), 2, height=0.75, left=0.6)
    for row, trace, ranks in zip(rows, every[::2], every[1::2], strict=True):
        draws = fit.draws(row)
        length = draws.shape[1]
        kept = np.arange(0, length, -(-length // _TRACED_POINTS))
        traced = len(draws) if len(draws) <= _TRACED_CHAINS + 1 else _TRACED_CHAINS
        lines = np.stack(np.broadcast_arrays(kept + 1, draws[:traced, kept]), -1)
        trace.add_collection(LineCollection(list(lines), colors=canvas.COLOURS[:traced], linewidths=0.5))
        if len(rest := draws[traced:, kept]):
            band = trace.fill_between(kept + 1, rest.min(0), rest.max(0), color=_BAND, linewidth=0, zorder=0)
        trace.autoscale_view()
        canvas.label(trace, f"{row}, by draw" if len(row) < 20 else row, x_letters=30)

        canvas.scores(ranks, _rank_scores(draws))
        ranks.set(xticks=[], yticks=[])
        ranks.spines[:].set(visible=True, color=canvas.GREY)
        ess, r_hat = fit.summary.loc[row, ["ess_bulk", "r_hat"]]
        canvas.label(ranks, f"ESS {ess:,.0f}, R-hat {r_hat:.3f}")
    entries: list[tuple[Any, str]] = [(Line2D([], [], color=canvas.BLUE, linewidth=0.8), "one chain")]
    entries += [(band, f"the other {len(rest)}")] if len(rest) else []
    entries += [(Patch(color=canvas.RED), "chain too often at a rank"), (Patch(color=canvas.BLUE), "too seldom")]
    canvas.legend(figure, entries)
    return figure


def _rank_scores(draws: np.ndarray) -> np.ndarray:
    """Each chain's count in each bin of ranks, as a standard score for independent draws, (chain, bin)."""
    chains, length = draws.shape
    # Ties are broken at random, or a count's ranks would clump even where the chains agree.
    order = np.lexsort((np.random.default_rng(0).random(draws.size), draws.ravel()))
    bins = int(np.clip(length // 20, 2, 10))
    counts = np.bincount(order // length * bins + np.arange(draws.size) * bins // draws.size, minlength=chains * bins)
    return (counts.reshape(chains, bins) - length / bins) / np.sqrt(length / bins)


def prior_posterior(fit: FitData, rows: list[str] | None) -> Picture:
    """By default the first four parameters, with those that have a prior of their own first."""
    prior = prior_rows(fit.built)
    if rows is None:
        own = {label for site in fit.built.space.sites.values() for label in site.labels} | set(fit.details["priors"])
        usable = [row for row in fit.headline.dropna().index if row in prior]
        rows = sorted(usable, key=lambda row: row not in own)[:4]
    for row in rows:
        if row not in prior:
            raise InputError(f"'{row}' is not a parameter with a proper prior. {suggest(row, prior.columns)}")
    columns = min(2, len(rows))
    figure, every = panels("Prior and posterior", -(-len(rows) // columns), columns, height=1.0, left=0.3)
    for axes, row in zip(every, rows, strict=False):
        draws = pd.Series(fit.draws(row).ravel()).dropna()
        low, high = draws.quantile([0.001, 0.999])
        reach = prior[row].quantile([0.001, 0.999]).clip(2 * low - high, 2 * high - low)
        span = (min(low, reach.iloc[0]), max(high, reach.iloc[1]))
        before = canvas.histogram(axes, prior[row].to_numpy(), canvas.GREY, span)
        after = canvas.histogram(axes, draws.to_numpy(), span=span)
        canvas.without_y(axes)
        canvas.label(axes, row, x_letters=60 // columns)
    for spare in every[len(rows) :]:
        spare.remove()
    canvas.legend(figure, [(before, "prior"), (after, "posterior")])
    return figure
