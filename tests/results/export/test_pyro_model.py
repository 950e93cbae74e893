import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoLaplaceApproximation, AutoNormal
from pyro.infer.mcmc.util import initialize_model

import torchcr as cr
from tests.results.studies import captures, closed_captures
from tests.support.monte_carlo import assert_same_posterior
from tests.support.tiny_studies import STUDIES
from torchcr.design.quantities import Axis, Quantity
from torchcr.results.summary import summarise
from torchcr.run.device_check.studies import STUDIES as CHECKED

pytestmark = pytest.mark.filterwarnings("ignore::torchcr.errors.FitWarning")
MODELS = Path(__file__).parents[3] / "models"


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng([]), pyro.get_param_store().scope():
        torch.manual_seed(1)
        yield


@pytest.fixture(scope="module")
def closed():
    return cr.read_captures(closed_captures(animals=60, capture=lambda **_: 0.12))


def summary_of(model, samples):
    """As `fit.summary()`, from Predictive's deterministic sites."""
    sites = Predictive(model, samples, return_sites=list(model.labels), parallel=True)()
    return summarise(
        [
            Quantity(name, sites[name].reshape(1, len(sites[name]), -1), tuple(map(Axis, axes, axes.values())))
            for name, axes in model.labels.items()
        ]
    )


def by_nuts(model, draws, warm_up):
    mcmc = MCMC(NUTS(model), draws, warm_up, disable_progbar=True)
    mcmc.run()
    return summary_of(model, mcmc.get_samples())


def two_years():
    tables = [captures(seed, animals=80, occasions=5, mass_sd=1)[0].assign(year=2020 + seed) for seed in range(2)]
    table = pd.concat(tables)
    return cr.read_captures(table.assign(mass=table.groupby(["year", "id"])["mass"].transform("first")), season="year")


CASES = {name: (STUDIES[name].spec, lambda name=name: STUDIES[name].likelihood(0)[0].model.data) for name in (
    "open, with heavier males", "closed, with group size and sex", "recaptures only, with the changing covariate"
)} | {
    "effects and a limit on N": (cr.JollySeber(capture="~ s(time, k=3)", max_N=500), two_years),
    "separate seasons": (cr.JollySeber(survival="~ mass", separate_seasons=True), two_years),
    "ordered groups": (cr.Closed(capture="~ mixture(2)"), two_years),
    "two flocks": (cr.JollySeber(arrival=cr.NormalMixture(2)), two_years),
    "conditional": (cr.Closed(capture="~ mass", conditional=True), two_years),
    **{name: (CHECKED[name].model, CHECKED[name].data) for name in ("multistate", "robust design")},
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_its_density_is_the_one_that_fit_samples(name):
    """In Pyro's unconstrained coordinates, against ours with the Jacobian between the two taken by autograd."""
    spec, data = CASES[name]
    model = cr.pyro_model(spec, data())
    start, potential, transforms, _ = initialize_model(model)
    names = [name for name in start if name not in ("N standardised", "N_total standardised")]

    def unflattened(z):
        pieces = z.split([start[name].numel() for name in names])
        return start | {name: piece.view(start[name].shape) for name, piece in zip(names, pieces, strict=True)}

    def position(z):
        given = {name: transforms[name].inv(x) for name, x in unflattened(z).items()}
        return model._model.space.unconstrain(poutine.condition(model._sampled, given)()[1])[0]

    differences = []
    for z in torch.randn(3, model._model.space.size, dtype=torch.float64):
        log_jacobian = torch.autograd.functional.jacobian(position, z, vectorize=True).slogdet()[1]
        ours = model._likelihood.log_posterior(position(z)[None])[0] + log_jacobian
        differences.append(float(ours + potential(unflattened(z))))
    assert np.ptp(differences) < 1e-7


def test_stock_nuts_gives_our_posterior_and_n(closed):
    ours = cr.fit(cr.Closed(), closed, seed=1, progress=False).summary()
    theirs = by_nuts(cr.pyro_model(cr.Closed(), closed), 400, 60)
    assert_same_posterior(theirs, ours, ["N", "capture_probability[all]", "capture[Intercept]"])


def test_svi_runs_with_vectorised_particles(closed):
    model = cr.pyro_model(cr.Closed(), closed)
    guide = AutoNormal(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO(16, vectorize_particles=True))
    for _ in range(120):
        svi.step()
    found = Predictive(model, guide=guide, num_samples=500, parallel=True)()["capture_probability"]
    ours = cr.fit(cr.Closed(), closed, seed=1, progress=False).summary().loc["capture_probability[all]"]
    assert abs(found.mean() - ours["mean"]) < 0.3 * ours["sd"] and abs(found.std() / ours["sd"] - 1) < 0.25


def test_predictive_draws_the_prior_in_the_shapes_of_the_posterior():
    spec, data = cr.JollySeber(survival="~ mass", capture="~ 1"), two_years()
    drawn = Predictive(cr.pyro_model(spec, data), num_samples=2000, parallel=True)()
    posterior = cr.fit(spec, data, seed=1, chains=2, draws=4, progress=False).posterior
    shared = [name for name in drawn if name in posterior]
    assert {"N", "survival", "survival_probability", "arrival_share", "arrival_effect", "mass"} <= set(shared)
    assert all(drawn[name].shape[1:] == posterior[name].shape[2:] for name in shared)
    uniform = drawn["capture_probability"]
    assert abs(uniform.mean() - 0.5) < 0.03 and abs(uniform.var() - 1 / 12) < 0.007


def test_a_larger_model_supplies_a_parameter_and_builds_on_the_results():
    model = cr.pyro_model(cr.JollySeber(arrival="~ 1", survival="~ mass"), two_years())
    logit = torch.tensor(0.3, requires_grad=True)
    trace = poutine.trace(poutine.condition(model, {"capture[Intercept]": logit, "survival[mass]": torch.tensor(0.25)}))
    results = trace()
    assert results["survival"][1].item() == pytest.approx(0.25)
    assert results["capture_probability"].item() == pytest.approx(logit.sigmoid().item())
    slope = torch.autograd.grad(results["capture_probability"].sum(), logit, retain_graph=True)[0]
    assert slope.item() == pytest.approx((logit.sigmoid() * (-logit).sigmoid()).item())
    assert torch.autograd.grad(results["N"].sum(), logit, retain_graph=True)[0] < 0
    assert torch.autograd.grad(trace.trace.log_prob_sum(), logit)[0].abs() > 0


@pytest.mark.parametrize("name", ["survival[Intercept]", "survival_probability", "N"])
def test_what_follows_from_the_parameters_cannot_be_supplied(name):
    model = cr.pyro_model(cr.JollySeber(arrival="~ 1", survival="~ mass"), two_years())
    with pytest.raises(cr.InputError, match=r"follows from the parameters.*survival\[mass\]"):
        poutine.condition(model, {name: torch.tensor(0.5)})()


def test_a_coefficient_with_a_prior_of_its_own_is_a_site():
    spec = cr.JollySeber(arrival="~ 1", survival="~ mass", priors={"survival[Intercept]": dist.Normal(0.0, 9.0)})
    assert "survival[Intercept]" in cr.pyro_model(spec, two_years()).parameters


def test_second_derivatives_are_refused_and_not_taken_for_zero(closed):
    guide = AutoLaplaceApproximation(cr.pyro_model(cr.Closed(), closed))
    guide()
    with pytest.raises(NotImplementedError, match="second derivatives"):
        guide.laplace_approximation()


@pytest.mark.parametrize(
    ("spec", "named"),
    [
        (cr.JollySeber(arrival=cr.NormalMixture()), r"NormalMixture\(\)"),
        (cr.JollySeber(arrival=cr.GammaProcess()), r"GammaProcess\(\)"),
        (cr.Closed(capture="~ mixture()"), r"mixture\(\) in the capture formula"),
    ],
)
def test_structures_of_unknown_size_are_refused_by_name(closed, spec, named):
    with pytest.raises(cr.InputError, match=f"{named} has an unknown number"):
        cr.pyro_model(spec, closed)


@pytest.mark.long
@pytest.mark.parametrize("study", ["dippers", "voles", "stopover", "multistate", "robust design"])
def test_stock_nuts_on_real_studies_and_each_kind_of_state(study, request, monkeypatch):
    if study in CHECKED:
        spec, data = CHECKED[study].model, CHECKED[study].data()
    elif study == "stopover":
        spec = cr.JollySeber(arrival="~ time", survival="~ mass")
        data = cr.read_captures(captures(animals=250, occasions=8, mass_sd=1)[0])
    elif study == "dippers":
        spec, path = cr.JollySeber(), request.getfixturevalue("shared") / "data/dipper/dipper.inp"
        data = cr.read_captures(path, groups=["Male", "Female"])
    else:
        monkeypatch.syspath_prepend(MODELS)
        spec = runpy.run_path(str(MODELS / "voles.py"))["MODEL"]
        data = cr.read_captures(request.getfixturevalue("shared") / "data/voles/microtus.csv")
    theirs = by_nuts(cr.pyro_model(spec, data), 800, 200)
    ours = cr.fit(spec, data, seed=1, ess=3000, progress=False).summary()
    print(study, len(theirs), ((theirs["mean"] - ours["mean"]) / ours["sd"]).abs().max(), theirs["ess_bulk"].min())
    assert_same_posterior(theirs, ours, theirs.index)


@pytest.mark.long
def test_the_integrated_population_model_recovers_its_truth(monkeypatch):
    monkeypatch.syspath_prepend(MODELS)
    monkeypatch.setattr(sys, "argv", ["integrated_population.py", "--draws", "200"])
    table = runpy.run_path(str(MODELS / "integrated_population.py"))["table"]
    assert ((table["mean"] - table["simulated_truth"]).abs() < 3.5 * table["sd"]).all()
