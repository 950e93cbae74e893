import numpy as np
import pytest
from matplotlib import dates

import torchcr as cr
from tests.results.legibility import assert_legible

FIGURES = {
    "stopover": "abundance total arrivals stays survival capture spline histories path check traces prior_posterior",
    "pooled": "abundance total arrivals stays survival capture histories check trends",
    "separate": "survival prior_posterior",
    "from_marking": "stays survival capture",
    "grouped": "groups group_shares",
    "in_waves": "arrivals stays",
    "under_way": "in_season abundance",
}


@pytest.mark.parametrize(("fit", "name"), [(fit, name) for fit, names in FIGURES.items() for name in names.split()])
def test_each_figure_is_legible(fit, name, request):
    assert_legible(getattr(request.getfixturevalue(fit).plot, name)())


def test_names_are_not_read_as_mathematics(hostile):
    plot = hostile[0].plot
    for figure in (plot.capture(), plot.capture("<script>"), plot.posterior("capture"), plot.traces("capture[$x_$]")):
        assert_legible(figure)


def test_numbers_present_are_the_posteriors_on_the_users_dates(stopover, tmp_path):
    figure = stopover.plot.abundance()
    median, seen = figure.axes[0].lines
    season = stopover.data.seasons[0]
    np.testing.assert_allclose(median.get_xdata(), dates.date2num(season.dates))
    np.testing.assert_allclose(median.get_ydata(), stopover.posterior["present"].median(("chain", "draw")))
    np.testing.assert_array_equal(seen.get_ydata(), np.bincount(season.occasion))
    figure.savefig(tmp_path / "present.pdf")
    assert (tmp_path / "present.pdf").read_bytes().startswith(b"%PDF")


def test_one_season_can_be_chosen(pooled):
    median = pooled.plot.abundance(2021).axes[0].lines[0]
    np.testing.assert_allclose(median.get_ydata(), pooled.summary().filter(like="present[2021,", axis=0)["q50"])


def test_the_curve_of_stays_has_the_mean_stay_under_it(stopover):
    x, y = stopover.plot.stays().axes[0].lines[0].get_data()
    mean, sd = stopover.summary().loc["stay[seen]", ["mean", "sd"]]
    assert abs(np.diff(x) @ np.array(y[:-1]) - mean) < sd


def test_the_groups_are_drawn_where_they_were_simulated(grouped):
    for line, chance in zip(grouped.plot.group_shares(number=2).axes[0].lines, (0.15, 0.7), strict=True):
        assert abs(line.get_xdata().mean() - chance) < 3 * line.get_xdata().std() < 0.15
        assert abs(line.get_ydata().mean() - 0.5) < 3 * line.get_ydata().std()
    prior, posterior = ([bar.get_height() for bar in bars] for bars in grouped.plot.groups().axes[0].containers)
    assert prior[0] == pytest.approx(np.exp(-1), abs=0.001) and posterior[0] == 0
    assert (
        f"capture groups is {np.argmax(posterior) + 1}, with probability {max(posterior):.2f}" in grouped._repr_html_()
    )
    assert np.arange(1, 7) @ posterior == pytest.approx(grouped.summary().loc["capture_groups", "mean"])


def test_a_path_passes_through_the_measurements(stopover):
    median, measured = stopover.plot.path().axes[0].lines
    np.testing.assert_allclose(np.interp(measured.get_xdata(), *median.get_data()), measured.get_ydata())


@pytest.mark.parametrize(
    ("fit", "name", "arguments", "message"),
    [
        ("from_marking", "abundance", (), "does not estimate numbers"),
        ("from_marking", "path", (), "no covariate that changes"),
        ("from_marking", "spline", (), "has no spline"),
        ("stopover", "groups", (), "no unknown number"),
        ("stopover", "group_shares", (), "has no mixture"),
        ("grouped", "group_shares", ("capture", 9), "No saved draw has 9"),
        ("stopover", "trends", (), "several seasons"),
        ("stopover", "in_season", (), "sequential Monte Carlo"),
        ("stopover", "path", ("nobody",), "No animal has the id"),
        ("stopover", "survival", ("wind",), "does not use 'wind'"),
        ("stopover", "check", ("transient",), "transients"),
        ("stopover", "posterior", ("n",), "no row 'n'"),
        ("pooled", "abundance", (1999,), "no season '1999'"),
    ],
)
def test_a_figure_that_does_not_apply_says_why(fit, name, arguments, message, request):
    with pytest.raises(cr.InputError, match=message):
        getattr(request.getfixturevalue(fit).plot, name)(*arguments)
