"""Figures say what is so: kinds told apart, intervals drawn, failures visible, and the papers' own outputs."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex

import torchcr as cr
from tests.results.checks.test_checks import with_counts
from tests.results.legibility import assert_legible
from tests.results.studies import captures, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.FitWarning")


def with_sex(table):
    return table.assign(sex=np.where(table["id"].astype(int) % 3, "F", "M"))


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_number_seen_has_a_colour_of_its_own():
    table = pd.concat([with_sex(captures(year, animals=150, occasions=4)[0]).assign(year=year) for year in (1, 2)])
    fit = quick_fit(cr.JollySeber(arrival="~ 1", capture="~ sex"), cr.read_captures(table, season="year"))
    figure = fit.plot.total()
    assert legend_of(figure) == ["all", "sex=F", "sex=M", "seen"]
    assert len({to_hex(line.get_color()) for line in figure.axes[0].lines}) == 4


def test_numbers_present_have_their_intervals_in_every_season(pooled):
    drawn = [each.get_segments() for each in pooled.plot.abundance().axes[0].collections[:3]]
    intervals = pooled.summary().filter(regex=r"^present\[", axis=0)[["q2.5", "q97.5"]]
    np.testing.assert_allclose(np.concatenate(drawn)[..., 1], intervals)


def test_arrivals_by_group_are_shares_of_each_group(stopover):
    fit = quick_fit(cr.JollySeber(arrival="~ sex:time"), with_sex(captures(animals=200, occasions=5)[0]))
    axes = fit.plot.arrivals().axes[0]
    assert axes.get_ylabel() == "Share of each group"
    assert [line.get_ydata().sum() for line in axes.lines[:2]] == pytest.approx([1, 1], abs=0.05)
    assert stopover.plot.arrivals().axes[0].get_ylabel() == "Share of all animals"


def test_among_32_chains_a_stray_one_stands_out():
    fit = quick_fit(cr.CormackJollySeber(), captures(animals=200)[0], chains=32, draws=100)
    fit.posterior["survival"].values[20] += 1
    figure = fit.plot.traces("survival[Intercept]")
    assert_legible(figure)
    trace, ranks = figure.axes
    assert len(trace.collections[0].get_segments()) == 3 and "the other 29" in legend_of(figure)
    scores = np.abs(ranks.images[0].get_array()).max(1)
    assert scores[20] > 2 * np.delete(scores, 20).max()


def test_the_figure_of_a_failed_m_array_shows_where_it_fails():
    table = captures(animals=1500, survival=lambda t, **_: 0.3 if t == 3 else 0.85)[0]
    fit = quick_fit(cr.CormackJollySeber(), table)
    assert fit.check().at["m-array", "flagged"]
    cells, total = fit.plot.check("m-array").axes
    never_seen_again = cells.images[0].get_array()[-1]
    assert never_seen_again.argmax() == 3 and never_seen_again.max() > 3
    assert total.lines[0].get_xdata()[0] == pytest.approx(fit.check().at["m-array", "observed"])


def test_n_given_the_number_of_groups(grouped):
    figure = grouped.plot.total_given_groups()
    assert_legible(figure)
    total, groups = (grouped.posterior[name].to_numpy() for name in ("N", "capture_groups"))
    drawn = dict(zip(figure.axes[0].get_yticklabels(), figure.axes[0].lines[0].get_xdata(), strict=True))
    drawn = {label.get_text(): median for label, median in drawn.items()}
    assert drawn["any"] == np.median(total)
    assert drawn[f"2 ({(groups == 2).mean():.0%})"] == np.median(total[groups == 2])


def test_the_log_likelihood_check_includes_the_counts(tmp_path):
    model = cr.JollySeber(arrival="~ 1")
    sound = quick_fit(model, with_counts(1)).check().loc["log-likelihood"]
    fit = quick_fit(model, with_counts(np.array([1, 2, 1, 0.1, 1, 2, 1, 0.1])), out=tmp_path)
    noisy = fit.check().loc["log-likelihood"]
    assert noisy["statistic"] == "mean with the counts" and noisy["flagged"] and not sound["flagged"]
    assert "4 counts of unmarked animals" in fit.methods() and "were marked." in repr(fit)
    assert 'alt="Check: log-likelihood"' in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_arrival_density_has_single_draws(in_waves):
    figure = in_waves.plot.arrivals()
    (single,) = [each for each in figure.axes[0].collections if isinstance(each, LineCollection)]
    draws = in_waves.posterior["arrival_density"].to_numpy()
    np.testing.assert_allclose(np.array(single.get_segments())[..., 1], draws.reshape(-1, draws.shape[-1]))
    assert "single draws" in legend_of(figure)
