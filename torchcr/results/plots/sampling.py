"""Whether the chains agree, and how far the data moved the prior."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from torchcr.errors import InputError, suggest
from torchcr.results.plots import canvas
from torchcr.results.plots.canvas import Picture, panels
from torchcr.results.prior import prior_rows
from torchcr.results.record import FitData

_TRACED_POINTS = 300


def traces(fit: FitData, rows: list[str] | None) -> Picture:
    """By default the first row of the summary and the two that mixed worst."""
    if rows is None:
        headline = fit.headline.dropna()
        rows = list(dict.fromkeys([*headline.index[:1], *headline["ess_bulk"].nsmallest(3).index]))[:3]
    figure, every = panels("Traces, and each chain's ranks among all draws", len(rows), 2, height=0.75, left=0.6)
    for row, trace, ranks in zip(rows, every[::2], every[1::2], strict=True):
        draws = fit.draws(row)
        chains, length = draws.shape
        colours = [canvas.COLOURS[chain % len(canvas.COLOURS)] for chain in range(chains)]
        kept = np.arange(0, length, -(-length // _TRACED_POINTS))
        lines = np.stack(np.broadcast_arrays(kept + 1, draws[:, kept]), -1)
        trace.add_collection(LineCollection(list(lines), colors=colours, linewidths=0.4, alpha=0.7))
        trace.autoscale_view()
        canvas.label(trace, f"{row}, by draw" if len(row) < 20 else row, x_letters=30)

        # Ties are broken at random, or a count's ranks would clump even where the chains agree.
        order = np.lexsort((np.random.default_rng(0).random(draws.size), draws.ravel()))
        bins = int(np.clip(length // 20, 2, 12))
        counts = np.bincount(
            order // length * bins + np.arange(draws.size) * bins // draws.size, minlength=chains * bins
        )
        shares = counts.reshape(chains, bins) * bins / length
        steps = np.broadcast_arrays(np.arange(bins + 1).repeat(2)[1:-1], shares.repeat(2, 1))
        ranks.add_collection(LineCollection(list(np.stack(steps, -1)), colors=colours, linewidths=0.9))
        ranks.set(xlim=(0, bins), ylim=(0, max(2.0, 1.05 * shares.max())), xticks=[])
        canvas.without_y(ranks)
        ess, r_hat = fit.summary.loc[row, ["ess_bulk", "r_hat"]]
        canvas.label(ranks, f"ESS {ess:,.0f}, R-hat {r_hat:.3f}")
    return figure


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
