"""Robust designs as a user meets them: simulated, fitted, read, compared and refused."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.special import logit

import torchcr as cr
from torchcr.cli.main import main
from torchcr.run.fitting import build_model

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")

YEARS = range(2011, 2017)
QUICK = {"chains": 4, "draws": 40, "seed": 1, "progress": False}
PLAIN = {
    "N_total": 900,
    "between_survival[Intercept]": logit(0.7),
    "capture[Intercept]": 0.0,
    "recruitment[first]": 1.0,
}
BY_SEX = PLAIN | {
    "between_survival[sex=M]": -1.0,
    "sex_share[F]": 0.5,
    "sex_share[M]": 0.5,
    "emigration[Intercept]": -1.2,
}
SEXES = cr.RobustDesign(cr.Closed(), between_survival="~ sex", emigration="~ 1", recruitment="~ first")
MARK = "0,1,0,1,0,0,0,1,0,0,0,0,1,0"


def occasions(days=3, **columns):
    return pd.DataFrame({"year": np.repeat(YEARS, days), "time": np.tile(range(days), len(YEARS))}).assign(**columns)


def simulated(model, parameters, design=None):
    return cr.simulate(model, occasions() if design is None else design, parameters, season="year", seed=1)


def assert_recovers(fit, truth, rows):
    summary = fit.summary().loc[rows]
    assert ((summary["mean"] - truth[rows]).abs() < 3.5 * summary["sd"]).all(), summary.assign(truth=truth)


@pytest.fixture(scope="module")
def sexes(tmp_path_factory):
    data, truth = simulated(SEXES, BY_SEX)
    folder = tmp_path_factory.mktemp("linked")
    return cr.fit(SEXES, data, out=folder, **QUICK), truth, folder


def test_a_simulated_study_is_recovered_without_a_warning_about_the_model(sexes):
    fit, truth, _ = sexes
    rows = ["N_total", "N[2013]", "N[2013,sex=M]", "alive[2014]", "recruits[2015]", "growth[2012]"]
    assert_recovers(fit, truth, [*rows, "between_survival_probability[sex=M]", "emigration_probability[all]"])
    assert [warning for warning in fit.warnings if "converged" not in warning] == []
    assert (fit.posterior["recruits"].sum("season") == fit.posterior["N_total"]).all()
    assert (fit.posterior["alive"] >= fit.posterior["N"]).all()


def test_each_animal_has_its_chances_in_every_season(sexes):
    fit = sexes[0]
    table = fit.animals()
    assert len(table) == len(YEARS) * fit.data.to_frame()["id"].nunique()
    assert (table.loc[table["detections"] > 0, ["alive", "attending"]] == 1).all(axis=None)
    seen = table.pivot(index="id", columns="season", values="detections") > 0
    between = seen.cummax(axis=1) & seen.iloc[:, ::-1].cummax(axis=1) & ~seen
    alive, attending = (
        table.pivot(index="id", columns="season", values=name)[between].stack().dropna()
        for name in ("alive", "attending")
    )
    assert len(alive) and np.allclose(alive, 1) and attending.between(0.1, 0.6).all()


def test_the_report_leads_with_survival_and_the_run_goes_on(sexes):
    fit, _, folder = sexes
    page = (folder / "report.html").read_text()
    assert "Apparent survival from year to year was" in page and "could not be drawn" not in page
    assert f"model of {fit.data.to_frame()['id'].nunique():,} animals, seen" in page
    assert "robust design" in fit.methods() and "Apparent survival between seasons" in fit.table()
    assert cr.load(folder).model == SEXES
    longer = cr.resume(folder, draws=43, progress=False)
    assert longer.posterior["alive"].isel(draw=slice(40)).equals(fit.posterior["alive"])


def test_predictions_comparison_and_averages(sexes):
    fit = sexes[0]
    rows = [f"between_survival_probability[sex={sex}]" for sex in "FM"]
    np.testing.assert_allclose(fit.predict("between_survival")["mean"], fit.summary().loc[rows, "mean"])
    by_year = cr.fit(replace(SEXES, between_survival="~ season"), fit.data, **QUICK)
    row = "between_survival_probability[2013]"
    assert by_year.predict("between_survival", season=2013)["mean"][0] == pytest.approx(
        by_year.summary().loc[row, "mean"]
    )
    with pytest.raises(cr.InputError, match="applies to no season '2016'"):
        by_year.predict("between_survival", season=2016)
    assert cr.compare({"sex": fit, "year": by_year})["verdict"].to_dict() == {"sex": "best", "year": "worse"}
    assert "between_survival_probability[2013,sex=M]" in cr.average([fit, by_year]).index
    with pytest.raises(cr.InputError, match="only one links the seasons"):
        cr.compare([fit, cr.fit(cr.Closed(), fit.data, **QUICK)])


def test_everything_within_a_stopover_season_still_works():
    within = cr.JollySeber(arrival="~ first", survival="~ mass", capture="~ s(time, k=3)")
    model = cr.RobustDesign(within, between_survival="~ (1|season)", recruitment="~ first")
    named = PLAIN | {"N_total": 500, "arrival[first]": 1, "survival[Intercept]": -1, "survival[mass]": 0.5}
    named |= {
        "capture[time]": 0,
        "capture_sd[s(time)]": 0.01,
        "resight[Intercept]": 0.5,
        "between_survival_sd[1|season]": 0.2,
    }
    named |= {
        "mass[mean]": 5,
        "mass[rate]": 0.3,
        "mass[variance]": 0.5,
        "mass[initial_mean]": 5,
        "mass[initial_variance]": 1,
    }
    kind = np.tile(["capture", "resight", "capture", "capture", "capture"], len(YEARS))
    data, truth = simulated(model, named, occasions(5, kind=kind, unmarked=np.where(kind == "resight", 0, np.nan)))
    assert any(season.kinds[season.occasion[season.is_first]].max() == 2 for season in data.seasons)
    fit = cr.fit(model, data, **QUICK)
    assert_recovers(fit, truth, ["N_total", "N[2014]", "stay[2014,all]", "survival[mass]", "resight[Intercept]"])
    assert not fit.check()["flagged"].any()
    with pytest.raises(cr.InputError, match="by a mark from an earlier season"):
        cr.fit(within, data)


def test_an_unsampled_season_age_classes_and_fixed_values():
    within = cr.Closed(covariates={"stage": cr.AgeClass(["J", "A"])})
    fixed = {"between_survival_probability[2012,stage=A]": 0.9}
    model = cr.RobustDesign(within, between_survival="~ stage", recruitment="~ first", fixed=fixed)
    named = PLAIN | {"between_survival[Intercept]": -0.5, "between_survival[stage=A]": 1.5}
    design = occasions(kind=lambda table: np.where(table["year"] == 2014, "none", "capture"))
    data, truth = simulated(model, named | {"stage_share[J]": 0.7, "stage_share[A]": 0.3}, design)
    fit = cr.fit(model, data, **QUICK)
    assert_recovers(fit, truth, ["N[2014]", "N[2015,stage=J]", "between_survival[stage=A]", "stage_share[J]"])
    assert fit.summary().loc[next(iter(fixed)), "mean"] == pytest.approx(0.9)
    assert fit.animals().query("season == '2014'")["attending"].between(0, 1).all()
    assert not fit.check()["flagged"].any()


def test_sites_that_change_between_seasons(tmp_path):
    within = cr.Closed(capture="~ site", covariates={"site": cr.MarkovChain()})
    model = cr.RobustDesign(within, between_survival="~ site", recruitment="~ first")
    named = PLAIN | {"between_survival[site=B]": -0.7, "capture[site=B]": 0.6, "site_transition[A,B]": 0.3}
    data, truth = simulated(model, named | {"site_transition[B,A]": 0.15, "site_share[A]": 0.6, "site_share[B]": 0.4})
    rows = ["site_transition[A,B]", "site_transition[B,A]", "between_survival[site=B]", "N[2014,site=B]"]
    fit = cr.fit(model, data, out=tmp_path, **QUICK)
    huggins = cr.fit(replace(model, within=replace(within, conditional=True), recruitment="~ season"), data, **QUICK)
    for each in (fit, huggins):
        assert_recovers(each, truth, rows)
        checks = each.check()
        assert "m-array by state" in checks.index and not checks["flagged"].any()
    page, animals = (tmp_path / "report.html").read_text(), cr.load(tmp_path).animals()
    assert "From one season to the next, an animal that survived" in page and "could not be drawn" not in page
    np.testing.assert_allclose(animals["P(site=A)"] + animals["P(site=B)"], animals["alive"], atol=1e-9)
    assert fit.m_array()["released"].sum() == sum(len(season.ids) for season in data.seasons[:-1])


def test_a_state_that_changes_within_seasons_says_so():
    data = captures(TINY.replace("a 1 2 F", "a 1 2 M"))
    with pytest.warns(cr.FitWarning, match="moves within seasons and starts afresh in each"):
        assert build_model(cr.RobustDesign(cr.Closed(covariates={"x": "markov"})), data, "cpu").chain
    with pytest.raises(cr.InputError, match="a formula between seasons cannot use it"):
        build_model(cr.RobustDesign(cr.Closed(covariates={"x": "markov"}), "~ x"), data, "cpu")
    assert build_model(cr.RobustDesign(cr.Closed(covariates={"x": "markov:between"}), "~ x"), data, "cpu").between.chain
    with pytest.raises(cr.InputError, match="between seasons only in a RobustDesign"):
        build_model(cr.Closed(covariates={"x": "markov:between"}), data, "cpu")


def test_a_state_that_moves_within_stopover_seasons():
    within = cr.JollySeber(arrival="~ first", capture="~ site", covariates={"site": "markov:within"})
    model = cr.RobustDesign(within, recruitment="~ first")
    named = PLAIN | {"arrival[first]": 1, "survival[Intercept]": 1, "capture[site=B]": -0.8}
    named |= {"site_transition[A,B]": 0.3, "site_transition[B,A]": 0.15, "site_share[A]": 0.6, "site_share[B]": 0.4}
    data, truth = simulated(model, named, occasions(4))
    fit = cr.fit(model, data, **QUICK)
    assert_recovers(fit, truth, ["N_total", "N[2014]", "site_transition[A,B]", "between_survival[Intercept]"])
    assert not fit.check()["flagged"].any()


def test_transients_between_seasons_are_warned_of():
    true = cr.RobustDesign(cr.Closed(), between_survival="~ I(age > 1)", recruitment="~ first")
    data, _ = simulated(true, PLAIN | {"between_survival[Intercept]": -0.7, "between_survival[age > 1]": 2.2})
    fit = cr.fit(replace(true, between_survival="~ 1"), data, **QUICK)
    assert any("'transients between seasons' fails" in warning for warning in fit.warnings)
    assert fit.plot.check("m-array between seasons").png()


def test_the_confounded_end_and_the_ridge_are_warned_of():
    true = cr.RobustDesign(cr.Closed(), emigration="~ 1", stay_absent="~ 1", recruitment="~ first")
    data, _ = simulated(true, PLAIN | {"emigration[Intercept]": -1.0, "stay_absent[Intercept]": 2.5})
    assert any("cannot be told well from death" in warning for warning in cr.fit(true, data, **QUICK).warnings)
    by_year = replace(true, between_survival="~ season", emigration="~ season", stay_absent=None)
    assert any(
        "2015 and emigration in the last season" in warning for warning in cr.fit(by_year, data, **QUICK).warnings
    )


def captures(text):
    rows = [line.split() for line in text.split(";")]
    return cr.read_captures(pd.DataFrame(rows[1:], columns=rows[0]), season="year")


TINY = "id year time x; a 1 1 F; a 1 2 F; a 2 1 M; b 1 1 M; b 2 2 F; c 2 1 F; c 3 2 M; c 3 1 M"


def test_an_unlinked_model_says_that_it_could_be_linked(sexes):
    assert any(
        "3 animals seen in more than one season" in note
        for note in build_model(cr.Closed(), captures(TINY), "cpu").notes
    )
    apart, _ = simulated(cr.Closed(), {"N": 30, "capture[Intercept]": 0})
    assert not any("RobustDesign" in note for note in build_model(cr.Closed(), apart, "cpu").notes)


def test_a_category_that_differs_between_seasons_is_warned_of():
    for model, words in (
        (cr.RobustDesign(cr.Closed(capture="~ x")), "drawn afresh in each season"),
        (cr.RobustDesign(cr.Closed(), between_survival="~ x"), "keeps its first recorded value for life"),
    ):
        with pytest.warns(cr.FitWarning, match=words):
            build_model(model, captures(TINY), "cpu")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: cr.RobustDesign(cr.CormackJollySeber()), "needs Closed() or JollySeber()"),
        (lambda: cr.RobustDesign(cr.JollySeber(arrival=cr.NormalMixture())), "NormalMixture cannot be used"),
        (lambda: cr.RobustDesign(cr.JollySeber(arrival=cr.GammaProcess())), "GammaProcess cannot be used"),
        (lambda: cr.RobustDesign(cr.Closed(capture="~ mixture()")), "as in mixture(2)"),
        (lambda: cr.RobustDesign(cr.Closed(), stay_absent="~ 1"), "needs emigration"),
        (lambda: cr.RobustDesign(cr.Closed(separate_seasons=True)), "cannot be separate"),
        (lambda: cr.smc(cr.RobustDesign(cr.Closed()), captures(TINY)), "cannot link them"),
        (lambda: cr.fit(cr.RobustDesign(cr.Closed()), captures(TINY), collapse=False), "cannot link seasons"),
        (lambda: cr.fit(cr.RobustDesign(cr.Closed()), captures("id year time; a 1 1; a 1 2")), "the data have one"),
        (lambda: cr.fit(cr.RobustDesign(cr.Closed(), recruitment="~ age"), captures(TINY)), "has been recruited"),
        (
            lambda: cr.fit(cr.RobustDesign(cr.Closed(), fixed={"between_survival_probability": 0}), captures(TINY)),
            "'a' was seen after occasion 1, when its survival is fixed at 0",
        ),
        (
            lambda: cr.fit(cr.RobustDesign(cr.Closed()), captures("id year time lost; a 1 1 1; a 2 1 0; b 2 2 0")),
            "'a' is lost in season 1 but detected again in 2",
        ),
        (
            lambda: cr.fit(
                cr.RobustDesign(cr.Closed(covariates={"x": "ou"}), "~ x"),
                captures(TINY.replace("F", "2").replace("M", "3")),
            ),
            "'x' changes, so it has no value in a season that an animal misses",
        ),
    ],
)
def test_refused(attempt, message):
    with pytest.raises(cr.InputError, match=re.escape(message)):
        attempt()


def test_the_command_gives_marks_estimates(shared, tmp_path):
    arguments = [shared / "data/robust-design/robust.inp", "--intervals", MARK, "--model", "closed", "--conditional"]
    result = CliRunner().invoke(
        main, ["fit", *map(str, arguments), "--emigration", "~ 1", "--seed", "1", "--out", str(tmp_path)]
    )
    assert result.exit_code == 0, result.output
    means = cr.load(tmp_path).summary()["mean"]
    for role, (estimate, error) in {
        "between_survival": (0.83125, 0.008),
        "emigration": (0.1336, 0.011),
        "capture": (0.60641, 0.0059),
    }.items():
        assert means[f"{role}_probability[all]"] == pytest.approx(estimate, abs=error / 2)
    np.testing.assert_allclose(means[[f"N[{s}]" for s in range(1, 6)]], [1057.4, 810.1, 686.0, 507.3, 343.8], rtol=0.02)


@pytest.mark.long
def test_the_weekly_hummingbirds(shared):
    data = cr.read_captures(shared / "data/robust-design/hummingbirds-weekly.csv", season="year")
    fit = cr.fit(cr.RobustDesign(cr.JollySeber(arrival="~ season * (time + I(time**2))")), data, seed=1, progress=False)
    rows = [f"{role}_probability[all]" for role in ("between_survival", "survival", "capture")]
    np.testing.assert_allclose(fit.summary().loc[rows, "mean"], [0.4114, 0.7349, 0.2673], atol=0.003)
