"""The joint model of the covariates and the conditional likelihoods, against sums written out by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy.special import expit, gammaln, logsumexp
from scipy.stats import norm, poisson

import torchcr as cr
from tests.likelihood.test_likelihood import enumerated
from tests.support.brute_force import normal_trait
from tests.support.tiny_studies import STUDIES
from torchcr.inference.augmented.seen import Seen
from torchcr.likelihood.likelihood import Likelihood
from torchcr.likelihood.resolution import Resolution
from torchcr.model.model import Model

CPU, OCCASIONS = torch.device("cpu"), 4
CAPTURE = {"Intercept": -0.4, "sex=M": 0.5, "site=b": -0.3, "mass": 0.4, "wing": -0.3, "size": 0.1}
PARAMETERS = {f"capture[{term}]": value for term, value in CAPTURE.items()} | {
    "sex_share[F]": 0.4, "sex_share[M]": 0.6,
    "site_share_given[sex=F,a]": 0.8, "site_share_given[sex=F,b]": 0.2,
    "site_share_given[sex=M,a]": 0.3, "site_share_given[sex=M,b]": 0.7,
    "mass[mean]": 0.2, "mass[sd]": 0.9, "mass_slope[sex=M]": 1.5, "mass_slope[site=b]": -0.4,
    "wing[mean]": -0.1, "wing[sd]": 0.7, "wing_slope[sex=M]": 0.3, "wing_slope[mass]": 0.8,
    "size[rate]": 1.4, "size_slope[sex=M]": 0.5, "mass_slope[size]": 0.2,
}  # fmt: skip
FINE = np.linspace(-10, 10, 61)


def density(male, b, mass, wing=None, size=None):
    """The population has 60% males, and half of it is at site b."""
    result = np.where(male, 0.6 * np.where(b, 0.7, 0.3), 0.4 * np.where(b, 0.2, 0.8))
    mean = 0.2 + 1.5 * (male - 0.6) - 0.4 * (b - 0.5)
    if size is not None:
        result, mean = result * poisson.pmf(size, 1.4 * np.exp(0.5 * (male - 0.6))), mean + 0.2 * (size - 1.4)
        return result * norm.pdf(mass, mean, 0.9)
    return result * norm.pdf(mass, mean, 0.9) * norm.pdf(wing, -0.1 + 0.3 * (male - 0.6) + 0.8 * (mass - 0.2), 0.7)


def chance(male, b, mass, wing=0.0, size=0.0):
    return expit(-0.4 + 0.5 * male - 0.3 * b + 0.4 * mass - 0.3 * wing + 0.1 * size)


def animals(count, last="wing", blanks=0.15):
    rng = np.random.default_rng(1)
    male, b = rng.random((2, count)) < 0.55
    mass = 1.5 * male - 0.7 + 0.9 * rng.normal(size=count)
    other = 0.8 * mass + 0.7 * rng.normal(size=count) if last == "wing" else rng.poisson(1.4, count)
    table = pd.DataFrame({"male": male * 1.0, "b": b * 1.0, "mass": mass, last: other * 1.0})
    histories = [f"{code:04b}" for code in rng.integers(1, 2**OCCASIONS, count)]
    return table.mask(rng.random(table.shape) < blanks), histories


def study(table, histories):
    names = {"sex": table["male"].map({0: "F", 1: "M"}), "site": table["b"].map({0: "a", 1: "b"})}
    return cr.read_captures(table.drop(columns=["male", "b"]).assign(ch=histories, id=range(len(table)), **names))


def summed(known, function):
    """Over every value of the covariates that are not `known`."""
    every = {"male": [0, 1], "b": [0, 1], "mass": FINE, "wing": FINE, "size": np.arange(25)}
    axes = {name: every[name] if np.isnan(x) else [x] for name, x in known.items()}
    width = (FINE[1] - FINE[0]) ** sum(len(axis) == len(FINE) for axis in axes.values())
    grid = dict(zip(axes, np.meshgrid(*axes.values(), sparse=True), strict=True))
    return width * (density(**grid) * function(chance(**grid))).sum()


def built(spec, data, level):
    model = Model(spec, data, CPU)
    return Likelihood(model, Resolution(level)), model.given(PARAMETERS, torch.Generator())


@pytest.mark.parametrize(("last", "count", "level"), [("wing", 30, 3), ("size", 30, 3), ("wing", 2500, 2)])
def test_dependent_covariates_with_blanks_equal_the_sum_over_them(last, count, level):
    table, histories = animals(count, last, blanks=0.15 if count < 100 else 0.02)
    spec = cr.Closed(capture=f"~ {last} + mass + site + sex", covariates={"size": "poisson"} if last == "size" else {})
    likelihood, values = built(spec, study(table, histories), level)
    assert (likelihood.profiles.option_weight.shape[1] > 1) == (count > 100)  # the large study is interpolated
    ever_seen = summed(table.iloc[0] * np.nan, lambda p: 1 - (1 - p) ** OCCASIONS)
    times = [history.count("1") for history in histories]
    rows = zip(table.to_dict("records"), times, strict=True)
    expected = np.log([summed(row, lambda p, k=k: p**k * (1 - p) ** (OCCASIONS - k)) / ever_seen for row, k in rows])
    order = likelihood.model.data.seasons[0].ids.astype(int)
    np.testing.assert_allclose(likelihood.by_animal(values)[0], expected[order], atol=2e-4)
    assert float(likelihood(values)) == pytest.approx(expected.sum() + gammaln(count), abs=2e-5 * count)


@pytest.mark.parametrize("name", ["changing covariate, equal intervals", "changing covariate in capture too"])
def test_a_changing_covariate_shifted_by_a_number_equals_enumeration(name):
    tiny = STUDIES[name]
    process = replace(tiny.process, traits={"mass": normal_trait(0.2, 0.9)}, shift=lambda mass: 0.6 * (mass - 0.2))
    parameters = tiny.parameters | {"mass[mean]": 0.2, "mass[sd]": 0.9, "x_slope[mass]": 0.6}
    tiny = replace(tiny, spec=replace(tiny.spec, covariates={"mass": "normal"}), process=process, parameters=parameters)
    likelihood, values = tiny.likelihood(4)
    np.testing.assert_allclose(likelihood.by_animal(values)[0], enumerated(tiny), atol=2e-4)


def test_the_order_of_the_terms_changes_nothing():
    data = study(*animals(40))
    one, other = (
        built(cr.Closed(capture=f), data, 0) for f in ("~ wing + mass + site + sex", "~ sex + site + mass + wing")
    )
    assert float(one[0](one[1])) == pytest.approx(float(other[0](other[1])), abs=1e-9)
    ours, theirs = (
        {k: v for k, v in each[0].model.priors.described.items() if "capture" not in k} for each in (one, other)
    )
    assert ours == theirs


def test_the_notes_say_what_depends_on_what_and_mean_overrides_it():
    data = study(*animals(40))
    notes = " ".join(Model(cr.Closed(capture="~ wing + mass + site + sex"), data, CPU).notes)
    assert "Each combination of 'sex'" in notes and "The mean of 'wing' depends on 'sex', 'site'" in notes
    covariates = {"wing": cr.Normal(mean="~ 1"), "mass": cr.Normal(mean="~ sex * wing")}
    model = Model(cr.Closed(capture="~ wing + mass", covariates=covariates), data, CPU)
    slopes = [name for name in model.space.sites if "_slope" in name]
    assert slopes == ["mass_slope[sex=M]", "mass_slope[wing]", "mass_slope[sex=M:wing]"]


@pytest.mark.parametrize(
    ("means", "message"),
    [
        ({"mass": "~ wing", "wing": "~ mass"}, "go round in a circle"),
        ({"mass": "~ time"}, "cannot depend on 'time'"),
        ({"mass": "~ s(wing)"}, "no spline"),
        ({"mass": "~ wnig"}, "Did you mean 'wing'"),
    ],
)
def test_a_mean_that_cannot_be_is_refused(means, message):
    with pytest.raises(cr.InputError, match=message):
        covariates = {name: cr.Normal(mean=mean) for name, mean in means.items()}
        Model(cr.Closed(capture="~ mass", covariates=covariates), study(*animals(20)), CPU)


def test_simulated_animals_have_the_means_and_slopes_asked_for():
    parameters = {name: x for name, x in PARAMETERS.items() if "size" not in name}
    parameters |= {"N": 20_000, "capture[Intercept]": 20.0, "site_share[a]": 0.5, "site_share[b]": 0.5}
    data, truth = cr.simulate(cr.Closed(capture="~ sex + site + mass + wing"), 2, pd.Series(parameters), seed=1)
    table = data.to_frame().drop_duplicates("id")
    design = np.column_stack([np.ones(len(table)), table["sex"] == "M", table["mass"]])
    assert np.linalg.lstsq(design, table["wing"])[0][1:] == pytest.approx([0.3, 0.8], abs=0.04)
    assert [table["mass"].mean(), table["wing"].mean()] == pytest.approx([0.2, -0.1], abs=0.04)
    assert (table["site"][table["sex"] == "M"] == "b").mean() == pytest.approx(0.7, abs=0.02)
    assert truth["site_share[b]"] == pytest.approx(0.5)


def test_the_augmented_sampler_draws_a_missing_parent_given_its_known_child():
    table, histories = animals(30, blanks=0.0)
    table.loc[0], table.loc[1] = [np.nan, 1, 0.9, 0.2], [1, 0, np.nan, 2.0]
    likelihood, values = built(cr.Closed(capture="~ wing + mass + site + sex"), study(table, histories), 0)
    values = {name: value.expand(2000, *value.shape[1:]) for name, value in values.items()}
    seen, generator = Seen(likelihood.model), torch.Generator().manual_seed(1)
    latents = seen.propose(values, generator)
    for _ in range(8):
        latents = seen.refresh(values, latents, generator)
    traits, ids = seen.rows.traits(values, latents), list(likelihood.model.data.seasons[0].ids)
    for animal, column, trait, nodes in ((0, "male", "sex", np.array([0, 1])), (1, "mass", "mass", FINE)):
        k, row = histories[animal].count("1"), table.loc[animal].to_dict()
        weights = [summed(row | {column: x}, lambda p, k=k: p**k * (1 - p) ** (OCCASIONS - k)) for x in nodes]
        drawn = traits[trait][:, 0, ids.index(str(animal))]
        assert abs(float(drawn.mean()) - np.average(nodes, weights=weights)) < 4 * float(drawn.std()) / 2000**0.5


@pytest.mark.parametrize(
    ("latent", "count"),
    [("", 30), ("", 1500), (" + (1|animal)", 30), pytest.param(" + (1|animal)", 1500, marks=pytest.mark.long)],
)
def test_huggins_likelihood_is_each_history_over_its_own_chance_of_being_seen(latent, count):
    table, histories = animals(count, blanks=0.0)
    model = Model(
        cr.Closed(capture="~ wing + mass + site + sex" + latent, conditional=True), study(table, histories), CPU
    )
    likelihood = Likelihood(model, Resolution(2))
    values = model.given(PARAMETERS | {"capture_sd[1|animal]": 0.8}, torch.Generator())
    logit, k = -np.log(1 / chance(**table).to_numpy() - 1), np.array([history.count("1") for history in histories])
    p = expit(logit + 0.8 * FINE[:, None] * bool(latent))
    caught = (p**k * (1 - p) ** (OCCASIONS - k), 1 - (1 - p) ** OCCASIONS)
    history, ever_seen = (logsumexp(np.log(each) + norm.logpdf(FINE)[:, None], 0) for each in caught)
    order = model.data.seasons[0].ids.astype(int)
    np.testing.assert_allclose(likelihood.by_animal(values)[0], (history - ever_seen)[order], atol=2e-4)
    assert float(likelihood(values)) == pytest.approx((history - ever_seen).sum(), abs=2e-5 * count)
    if not latent:
        assert float(Seen(model).log_likelihood(values, {})) == pytest.approx((history - ever_seen).sum())


def test_huggins_refuses_what_it_cannot_use():
    with pytest.raises(cr.InputError, match=r"needs every animal's 'mass', and animal '\d+' has none"):
        Model(cr.Closed(capture="~ mass", conditional=True), study(*animals(30)), CPU)
    with pytest.raises(cr.InputError, match="has no N to limit"):
        cr.Closed(conditional=True, max_N=100)


def test_cjs_takes_known_covariates_as_given_and_models_the_rest():
    table, histories = animals(60, blanks=0.0)
    parameters = PARAMETERS | {"survival[Intercept]": 1.0, "capture[mass]": 0.0, "capture[sex=M]": 0.0}

    def log_likelihood(capture, **options):
        model = Model(cr.CormackJollySeber(capture=capture, **options), study(table, histories), CPU)
        return float(Likelihood(model, Resolution())(model.given(parameters, torch.Generator()))), model

    (plain, _), (given, model) = log_likelihood("~ 1"), log_likelihood("~ mass + sex")
    assert given == pytest.approx(plain)
    rows = [row for quantity in model.report(model.values_at(model.space.start[None])) for row in quantity.rows]
    assert {"mass[mean]", "mass[sd]", "sex_share[F]"} <= set(rows)
    modelled = norm.logpdf(table["mass"], 0.2, 0.9).sum()
    assert log_likelihood("~ mass", priors={"mass[mean]": dist.Normal(0.0, 1.0)})[0] == pytest.approx(plain + modelled)
    table.loc[0, "male"] = np.nan  # whose mass then says something of its sex
    assert not any(trait.conditioned for trait in log_likelihood("~ mass + sex")[1].traits)


@pytest.mark.parametrize(("mean", "sd", "slope"), [(-8.0, 1.0, 9.0), (-30.0, 3.0, 4.0), (-12.0, 1.5, 6.0)])
def test_a_steep_slope_and_a_distant_mean_make_no_false_maximum(mean, sd, slope):
    """The animals that get caught are then beyond six of the population's standard deviations."""
    mass = np.random.default_rng(1).normal(size=60)
    table = pd.DataFrame({"ch": ["100", "010", "001"] * 20, "mass": mass})
    model = Model(cr.Closed(capture="~ mass"), cr.read_captures(table), CPU)
    named = {"capture[Intercept]": -3.0, "capture[mass]": slope, "mass[mean]": mean, "mass[sd]": sd}
    x = np.linspace(mean - 8 * sd, 12, 20_001)
    p, own = expit(-3 + slope * x), expit(-3 + slope * mass)
    ever_seen = (norm.pdf(x, mean, sd) * -np.expm1(3 * np.log1p(-p.clip(max=1 - 1e-16)))).sum() * (x[1] - x[0])
    exact = (norm.logpdf(mass, mean, sd) + np.log(own * (1 - own) ** 2 / ever_seen)).sum() + gammaln(60)
    assert float(Likelihood(model, Resolution(0, None))(model.given(named, torch.Generator()))) < exact + 1
