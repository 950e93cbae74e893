"""The answers lead with what the model is for, and state no artefact as a finding."""

import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import linregress, t

import torchcr as cr
from tests.results.studies import captures, quick_fit
from torchcr.cli.main import main
from torchcr.results.text.answers import answers

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.FitWarning")

EVEN = cr.JollySeber(arrival="~ 1")


def numbers_in(sentence):
    return [float(text.replace(",", "")) for text in re.findall(r"-?\d[\d,]*\.?\d*", sentence)]


def yearly(sizes, last_occasions=8, first=2011):
    tables = [captures(k, animals=size)[0].assign(year=first + k) for k, size in enumerate(sizes)]
    tables[-1] = tables[-1][tables[-1]["time"] <= last_occasions]
    return quick_fit(EVEN, cr.read_captures(pd.concat(tables), season="year"))


def test_a_model_of_survival_leads_with_it(from_marking):
    first = answers(from_marking.record)[0]
    assert first.startswith("Apparent survival") and abs(numbers_in(first)[0] - 0.75) < 0.15


@pytest.mark.parametrize(("chance", "days", "name"), [(0.7, 7, "the usual interval"), (0.99, 49, "the whole study")])
def test_daily_survival_is_also_told_over_a_time_that_matters(chance, days, name):
    table = captures(survival=lambda **_: chance)[0]
    table["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * table.pop("time"), "D")
    second = answers(quick_fit(cr.CormackJollySeber(), table).record)[1]
    _, low, high, _ = numbers_in(second)
    assert second.endswith(f"over {days} days, {name}.") and low < chance ** (days / 7) < high


def test_seasons_lead_with_each_ones_total_and_three_get_no_trend(pooled):
    first, *rest = answers(pooled.record)
    for year in (2020, 2021, 2022):
        low, middle, high = pooled.summary().loc[f"N[{year}]", ["q2.5", "q50", "q97.5"]]
        assert f"{middle:,.0f} ({low:,.0f} to {high:,.0f}) in {year}" in first
    assert not re.search("trend|a year", " ".join(rest)) and "_trend" not in repr(pooled)


def test_yearly_survivals_are_in_plain_sight(tmp_path):
    table = captures(occasions=36)[0].rename(columns={"time": "year"}).assign(year=lambda rows: rows["year"] + 1980)
    quick_fit(cr.CormackJollySeber(survival="~ (1|occasion)"), table, out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    shown = page.partition("<details>")[0].replace("<wbr>", "")
    assert all(f"survival_probability[{year}]" in shown for year in range(1982, 2016))
    assert re.search(r'<img alt="Apparent survival', shown)


def test_a_season_cut_short_is_named_and_makes_no_trend():
    fit = yearly([300] * 6, last_occasions=3)
    assert fit.summary().at["stay_trend[seen]", "q97.5"] < 0, "the artefact is in the summary"
    text = " ".join(answers(fit.record))
    assert "Sampling in 2016 (2 " in text and "not comparable" in text
    assert "Over the 5 seasons of like length and dates there is no clear trend" in text and "changed by" not in text


def test_a_trend_has_the_scatter_between_seasons_in_its_interval():
    scattered = yearly([300, 900, 250, 500, 1000, 600])
    assert scattered.summary().at["N_trend", "q2.5"] > 0, "without the scatter it would be a finding"
    told = re.search(r"no clear trend in numbers, ([^;]*)", " ".join(answers(scattered.record)))
    line = linregress(range(6), [scattered.summary().at[f"N[{year}]", "q50"] for year in range(2011, 2017)])
    reach = t.ppf(0.975, 4) * line.stderr
    assert "animals a year" in told[1]
    np.testing.assert_allclose(numbers_in(told[1]), line.slope + np.array([0, -reach, reach]), atol=0.15 * reach)


def test_a_real_trend_is_stated_and_numbered_seasons_are_not_called_years():
    text = " ".join(answers(yearly(range(200, 800, 100), first=1).record))
    told = re.search(r"numbers changed by (.*?\))", text)
    assert "takes capture to be alike in all seasons" in text
    _, low, high = numbers_in(told[1])
    assert 0 < low < 100 < high and "animals a season" in told[1]


def test_a_column_of_0_and_1_is_told_as_a_contrast():
    high, low = (captures(seed, capture=lambda p=p, **_: p)[0] for seed, p in enumerate((0.7, 0.3)))
    table = pd.concat([high.assign(male=0), low.assign(male=1, id="m" + low["id"])])
    assert "Capture is lower with male=1, coefficient -1." in repr(
        quick_fit(cr.CormackJollySeber(capture="~ male"), table)
    )


def test_latent_groups_are_given_their_shares():
    table = captures(animals=800, survival=lambda **_: 0.9, capture=lambda hidden, **_: 0.2 + 0.7 * hidden)[0]
    fit = quick_fit(cr.CormackJollySeber(capture="~ mixture(2)"), table)
    (told,) = [each for each in answers(fit.record) if "unobserved" in each]
    assert numbers_in(told)[0] == pytest.approx(fit.summary().at["capture_group_share[1]", "q50"], abs=0.006)


@pytest.mark.parametrize(("hazard", "is_short"), [(2.0, True), (0.15, False)])
def test_short_stays_are_warned_of_with_the_gross_number(hazard, is_short):
    rng, times = np.random.default_rng(1), np.arange(1, 11)
    arrival = rng.uniform(1, 10, (3000, 1))
    present = (arrival <= times) & (times < arrival + rng.exponential(1 / hazard, arrival.shape))
    animal, occasion = np.nonzero(present & (rng.random(present.shape) < 0.8))
    model = cr.JollySeber(arrival="~ 1", fixed={"capture_probability": 0.8})
    fit = quick_fit(model, pd.DataFrame({"id": animal + 1, "time": times[occasion]}))
    warned = [warning for warning in fit.warnings if warning.startswith("Stays are short")]
    assert len(warned) == is_short == ("N_gross" in " ".join(answers(fit.record)))
    if is_short:
        assert "N_gross counts them" in warned[0] and "gamma-process" in warned[0]
        assert fit.summary().at["N", "q97.5"] < 1600 and abs(fit.summary().at["N_gross", "q50"] - 3000) < 400


def test_a_failed_check_reaches_the_terminal_the_warnings_and_the_page(tmp_path):
    table = captures(animals=1200, survival=lambda hidden, **_: 0.1 + 0.8 * hidden)[0]
    table.assign(time=7 * table["time"]).to_csv(tmp_path / "a.csv", index=False)
    options = ["--model", "cjs", "--seed", "1", "--chains", "4", "--draws", "30", "--out", str(tmp_path / "run")]
    result = CliRunner().invoke(main, ["fit", str(tmp_path / "a.csv"), *options])
    fit, page = cr.load(tmp_path / "run"), (tmp_path / "run/report.html").read_text(encoding="utf-8")
    checks = fit.check()
    assert checks.at["transients", "flagged"] and not checks["flagged"].all()
    for name, check in checks.iterrows():
        failure = f"The check '{name}' fails"
        assert (failure in result.stdout) == any(failure in each for each in fit.warnings) == check["flagged"]
        assert bool(re.search(f'<p class="passes">.* {name} <span.*</p>', page)) != check["flagged"]
    assert "showed lack of fit (" in fit.methods() and "transients" in fit.methods()
    # The advice suits the unit of time, and taking it mends the fault.
    advice = re.search(r'"(~ I\(age > 7\))"', " ".join(fit.data.goodness_of_fit()["notes"]))[1]
    assert not quick_fit(cr.CormackJollySeber(survival=advice), fit.data).check().at["transients", "flagged"]


def test_advice_that_was_already_taken_says_so(from_marking, pooled):
    assert 'already has "age" in survival' in from_marking.check().at["transients", "meaning"]
    taken = pooled.check()["meaning"].str.contains("already has")
    assert list(taken.index[taken]) == ["captures per occasion"]


def test_the_printed_table_has_the_median_that_the_sentences_quote(stopover):
    lines, median = repr(stopover).splitlines(), stopover.summary().at["N", "q50"]
    assert median in numbers_in(next(line for line in lines if line.startswith("N ")))
    assert lines[lines.index("As posterior medians, with 95% intervals:") + 1].startswith(f"About {median:.0f} ")
