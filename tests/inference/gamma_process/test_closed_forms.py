import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import torchcr as cr
from tests.inference.gamma_process.continuous_time import simulate_pool
from torchcr.inference.collapsed import Collapsed
from torchcr.inference.gamma_process.atoms import AtomPosterior
from torchcr.inference.gamma_process.surrogate import AtomSurrogates
from torchcr.model.arrival.gamma_process_arrival import ATOM_SITES, CONCENTRATION, DEPTH, LOG_WEIGHT
from torchcr.model.model import Model
from torchcr.ops.arrival_integral import lead_moments, log_still_there, roughly_still_there
from torchcr.population.continuous_times import ContinuousTimes

CPU = torch.device("cpu")
TIMES = np.array([0.0, 1.0, 3.0, 3.5, 6.0])
WAVES = np.array([0.3, 0.55, 0.15]), np.array([-0.5, 2.5, 6.2]), np.array([1.0, 0.6, 0.5])
NAMED_WAVES = {
    f"arrival_group_{name}[{j + 1}]": value
    for name, each in zip(("share", "mean", "sd"), WAVES, strict=True)
    for j, value in enumerate(each)
}
# opens, closes, mean, sd, hazard
ORDINARY = [(0, 1, 0.4, 0.5, 0.9), (2, 2.5, 4, 0.7, 0.1), (-1e4, 0, -3, 1, 2), (0, 7, 1, 0.05, 1e-9)]
FAR_TAILS = [
    (0, 1, 60, 0.5, 1),
    (0, 1, -60, 0.5, 1),
    (0, 1, 0.5, 3, 80),
    (-1e4, 0, 200, 0.4, 0.3),
    (-1e4, 0, -900, 1, 5),
]


def numbers(case):
    return torch.tensor(case, dtype=torch.float64).unbind()


def by_quadrature(opens, closes, mean, sd, hazard):
    """The log integral and the lead's two moments, integrating outwards from the integrand's peak."""

    def log_integrand(time):
        return stats.norm.logpdf(time, mean, sd) - hazard * (closes - time)

    peak = np.clip(mean + hazard * sd**2, opens, closes)
    width = 40 / (1 / sd + abs(peak - mean - hazard * sd**2) / sd**2)
    ends, top = (max(opens, peak - width), min(closes, peak + width)), log_integrand(peak)
    mass, first, second = (
        integrate.quad(lambda t, k=k: (closes - t) ** k * np.exp(log_integrand(t) - top), *ends, epsabs=0)[0]
        for k in range(3)
    )
    return top + np.log(mass), first / mass, second / mass


@pytest.mark.parametrize("case", ORDINARY + FAR_TAILS)
def test_the_arrival_integral_matches_quadrature(case):
    log_mass, first, second = by_quadrature(*case)
    assert float(log_still_there(*numbers(case))) == pytest.approx(log_mass, abs=1e-7)
    moments = [float(x) for x in lead_moments(*numbers(case))[1:]]
    assert moments == pytest.approx([first, second], rel=1e-6 if case in ORDINARY else 1e-2, abs=2e-6)
    arguments = torch.tensor(case, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(log_still_there(*arguments.unbind()), arguments)[0].isfinite().all()
    if case in ORDINARY:
        assert float(roughly_still_there(*numbers(case))) == pytest.approx(np.exp(log_mass), rel=1e-7)


def study(histories, **columns):
    table = pd.DataFrame({"ch": ["".join(map(str, row)) for row in histories.astype(int)], **columns})
    return cr.read_captures(table, occasions=pd.DataFrame({"time": TIMES}))


def test_the_atoms_kept_and_the_share_left_out_make_up_a_gamma_process():
    model = Model(cr.JollySeber(arrival=cr.GammaProcess(atoms=6)), study(np.eye(5)), CPU)
    values = model.space.draw(20_000, torch.Generator().manual_seed(1))
    concentration, kept = values[CONCENTRATION][:, 0].numpy(), values[LOG_WEIGHT].exp().sum(2)[:, 0].numpy()
    left_out = np.exp(-values[DEPTH][:, 0].numpy()) * np.random.default_rng(1).gamma(concentration + 1)
    assert stats.kstest(stats.gamma.cdf(kept + left_out, concentration), "uniform").pvalue > 0.001
    assert stats.kstest(stats.gamma.cdf(kept, concentration), "uniform").pvalue < 1e-9


@pytest.mark.parametrize(("occasions", "kappa"), [(14, 0.03), (22, 0.01)])
def test_the_default_base_measure_is_the_papers(occasions, kappa):
    data = cr.read_captures(pd.DataFrame({"ch": ["1" * occasions] * 2}))
    base = Model(cr.JollySeber(arrival=cr.GammaProcess()), data, CPU).arrival.base
    assert (base.shape, base.unit[0], round(base.kappa[0], 2)) == (4, 1, kappa)


def test_the_surrogates_gradient_is_that_of_its_density():
    model = Model(cr.JollySeber(arrival=cr.GammaProcess(atoms=3), survival="~ time"), study(np.eye(5)), CPU)
    values = model.given(
        NAMED_WAVES | {"survival[Intercept]": 1, "survival[time]": -0.3, "capture[Intercept]": 0}, None
    )
    target, depth = (
        AtomPosterior(model.arrival, AtomSurrogates(model, model.arrival)(values)),
        torch.full((1, 1), 1.5).double(),
    )

    def height(atoms):
        mass = atoms[0].exp()[:, None] @ target.surrogate.masses(*atoms[1:])
        return float(target.surrogate.log_likelihood(mass) + target.log_prior(atoms, depth).sum())

    atoms = torch.stack([values[name] for name in ATOM_SITES])[:, 0]
    nudges = 1e-6 * torch.eye(9).double().view(9, 3, 1, 3)
    slope = target.surrogate.grad(atoms) + target.prior_gradient(atoms, depth)
    assert slope.flatten().tolist() == pytest.approx(
        [(height(atoms + d) - height(atoms - d)) / 2e-6 for d in nudges], abs=1e-6
    )


@pytest.mark.parametrize("sexes_differ", [False, True])
def test_continuous_times_are_those_of_simulated_animals(sexes_differ):
    """At the true parameters, the errors in the animals' times have mean zero and the variance that is claimed."""
    rng, size = np.random.default_rng(2), 30_000
    male = rng.random(size) < 0.4
    hazard = np.logaddexp(0, -(0.8 - 0.25 * TIMES[:-1] + 1.5 * sexes_differ * male[:, None]))
    pool = simulate_pool(size, WAVES, TIMES, hazard, 0.5, rng)
    seen, stay = pool.caught.any(1), pool.departure - pool.arrival
    named = {"survival[Intercept]": 0.8, "survival[time]": -0.25, "capture[Intercept]": 0.0}
    named |= {"survival[sex=M]": 1.5, "sex_share[F]": 0.6, "sex_share[M]": 0.4}
    data = study(pool.caught[seen], id=np.arange(seen.sum()), sex=np.where(male[seen], "M", "F"))
    model = Model(cr.JollySeber(arrival=cr.GammaProcess(), survival="~ time" + " + sex" * sexes_differ), data, CPU)
    generator, times = torch.Generator().manual_seed(1), ContinuousTimes.of(model)
    values = model.given(named | NAMED_WAVES, generator)
    population = Collapsed(model, (0, None)).population(values, generator)
    # The census draws its own first and last occasions. Here they are the true ones.
    first, last = pool.present[seen].argmax(1), len(TIMES) - 1 - pool.present[seen, ::-1].argmax(1)
    known = type(population.seen)(
        population.seen.count, torch.tensor(first)[None, None], torch.tensor(last)[None, None], population.seen.traits
    )
    truths = {"arrival": pool.arrival, "departure": pool.departure, "stay": stay}
    for name, (mean, variance) in times.seen(values, known).items():
        score = (truths[name][seen] - mean.flatten().numpy()) / variance.flatten().sqrt().numpy()
        for moment in (score, score**2 - 1):
            assert abs(moment.mean()) < 4 * moment.std() / np.sqrt(len(score)), name

    total, passed = times.unseen(values, population, generator)
    unseen = float(population.unseen.total() + population.never_present)
    assert float(total.mean) / unseen == pytest.approx(stay[~seen].mean(), abs=5 * stay[~seen].std() / unseen**0.5)
    assert float(total.variance) / unseen < stay[~seen].var()
    never = ~pool.present.any(1)
    assert float(population.never_present) / unseen == pytest.approx(never[~seen].mean(), abs=4 * (0.5 / unseen) ** 0.5)
    if sexes_differ:
        males = float(passed.total(passed.traits["sex"]) / passed.total())
        assert males == pytest.approx(male[never].mean(), abs=4 * (0.5 / never.sum()) ** 0.5)
